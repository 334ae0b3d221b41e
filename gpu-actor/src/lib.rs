//! Troupe's worker: devices, provers and the job runner.
