//! The client side of a Troupe server: pinned TLS, the AIS and the signaling socket.

pub mod signaling;
