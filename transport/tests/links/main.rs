//! Real endpoints on real sockets, with a stand-in for signaling that only routes messages.

mod harness;
mod messages;
mod negotiation;
mod proofs;
