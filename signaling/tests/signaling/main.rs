//! The server and its client, over real sockets and a real AIS.

mod admission;
mod bearer;
mod bench;
mod finding;
mod limits;
mod raw;
mod recovery;
mod relaying;
