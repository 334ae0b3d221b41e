//! Troupe's signaling server: presence, ranking and relay.
