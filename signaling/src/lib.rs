//! Troupe's signaling server: presence, ranking and relay.

pub mod turn;
