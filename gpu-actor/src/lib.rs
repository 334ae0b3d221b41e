//! Troupe's worker: devices, provers and the job runner.

pub mod devices;
pub mod prover;
