//! What both ends of a job share: its spec, its files, proofs and receipts, and the client that runs one.

mod client;
pub mod files;
mod listing;
pub mod proof;
pub mod receipt;
pub mod remote;
pub mod spec;

pub use client::{Error, Event, HashProof, Job, JobClient, Outcome};
pub use listing::{GpuListing, Listing, OnlineWorker};

/// The messages, trait and client of `troupe/worker.proto`.
pub mod wire {
    troupe_actors::include_proto!("troupe.worker.v1");
}

/// What a challenge or a receipt calls the device when it is no GPU.
pub const CPU: &str = "cpu";
