//! Authenticated WebRTC links between actors.
