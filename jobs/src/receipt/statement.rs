//! What a receipt says.

use serde::{Deserialize, Serialize};
use troupe_protocol::MemberId;

/// How a job's program came to its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Ending {
    Exited,
    TimedOut,
    Cancelled,
}

/// What the time in `units` was spent on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum UnitType {
    /// Seconds of running, times the number of GPUs held.
    GpuSeconds,
    /// Seconds of running, with no GPU.
    CpuSeconds,
}

/// The signed part of a receipt. Digests are `sha256:` and hex; times are Unix seconds by the worker's clock.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statement {
    pub(super) format: u32,
    pub receipt_id: String,
    pub job_id: String,
    /// The member that runs the worker.
    pub provider: MemberId,
    /// The member that owns the job.
    pub client: MemberId,
    /// The worker's name, and its actor id.
    pub worker: String,
    pub worker_id: String,
    /// `cpu`, or the UUIDs of the GPUs that the job held, with commas between them.
    pub device: String,
    pub sandbox: String,
    pub units: f64,
    pub unit_type: UnitType,
    pub price: f64,
    /// The model of an inference job; none for a command.
    pub model: Option<String>,
    pub started_at: u64,
    pub completed_at: u64,
    pub ending: Ending,
    pub exit_code: i32,
    pub spec_hash: String,
    pub inputs_hash: String,
    /// Of the outputs.
    pub result_hash: String,
    pub stdout_hash: String,
    pub stderr_hash: String,
}

/// What a worker saw of a job that it ran.
#[derive(Debug, Clone)]
pub struct Run {
    pub worker: String,
    /// The UUIDs of the GPUs that the job held.
    pub gpus: Vec<String>,
    pub sandbox: String,
    pub started_at: u64,
    pub duration: std::time::Duration,
    pub ending: Ending,
    pub exit_code: i32,
    pub digests: Digests,
}

/// The SHA-256 of everything that passed between the two ends, which each works out for itself.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Digests {
    pub spec: [u8; 32],
    pub inputs: [u8; 32],
    pub outputs: [u8; 32],
    pub stdout: [u8; 32],
    pub stderr: [u8; 32],
}

pub(super) fn labelled(digest: [u8; 32]) -> String {
    format!("sha256:{}", hex::encode(digest))
}

impl Statement {
    /// The name of the first thing whose digest is not the one in `seen`.
    pub(crate) fn differs_from(&self, seen: &Digests) -> Option<&'static str> {
        let pairs = [
            ("spec", &self.spec_hash, seen.spec),
            ("inputs", &self.inputs_hash, seen.inputs),
            ("outputs", &self.result_hash, seen.outputs),
            ("stdout", &self.stdout_hash, seen.stdout),
            ("stderr", &self.stderr_hash, seen.stderr),
        ];
        pairs.into_iter().find(|(_, stated, seen)| **stated != labelled(*seen)).map(|(name, ..)| name)
    }
}
