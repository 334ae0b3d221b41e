//! The signaling socket of one actor.
