//! The TURN server on loopback, with real sockets and a real AIS.

mod access;
mod client;
mod coturn;
mod harness;
mod other_clients;
mod relaying;
mod tunnel;
