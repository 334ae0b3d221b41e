//! The embedded STUN and TURN server.
