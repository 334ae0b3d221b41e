//! Calling: choosing an instance, and making requests of it.

mod candidates;
mod request;
mod target;

pub use candidates::{Candidate, Candidates};
pub use request::{Opening, Reply, Request};
pub use target::{Connection, Target};
