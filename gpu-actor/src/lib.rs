//! Troupe's worker: an actor that finds GPUs, proves their speed, and runs jobs in a sandbox.

mod capacity;
pub mod devices;
mod journal;
pub mod llm;
pub mod onnx;
mod program;
pub mod prover;
mod proving;
pub mod remote;
mod service;
pub mod throttle;
mod worker;

pub use worker::{Confinement, StartError, Worker, WorkerConfig};
