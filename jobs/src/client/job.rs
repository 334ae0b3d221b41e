//! What a job is made of, and what comes of it.

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use troupe_actors::{ActrId, Path};

use crate::receipt::{Receipt, Statement};
use crate::spec::OUTPUT_FOLDER;

/// A command to run on a worker. Start from [`Job::new`] and set what you need.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Job {
    /// Random by default. A worker runs each of a member's ids at most once.
    pub id: String,
    pub command: Vec<String>,
    /// Files and folders, each of which appears in the job's working folder under its own last name.
    pub inputs: Vec<PathBuf>,
    /// Files and folders that are left out of the inputs, wherever they lie in them.
    pub private: Vec<PathBuf>,
    /// Where what the job writes under `out/` lands.
    pub output: PathBuf,
    pub gpus: u32,
    /// In bytes, for each GPU.
    pub min_vram: u64,
    /// Counted from the start of the program. By default the worker's limit.
    pub timeout: Option<Duration>,
    /// A worker's name or id. By default the best that fits.
    pub worker: Option<String>,
}

impl Job {
    pub fn new(command: impl IntoIterator<Item: Into<String>>) -> Self {
        Self {
            id: format!("job-{:012x}", rand::random::<u64>() >> 16),
            command: command.into_iter().map(Into::into).collect(),
            inputs: Vec::new(),
            private: Vec::new(),
            output: OUTPUT_FOLDER.into(),
            gpus: 0,
            min_vram: 0,
            timeout: None,
            worker: None,
        }
    }
}

/// What happens while a job runs, in this order. Amounts are in bytes.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    Hashing {
        done: u64,
        total: u64,
    },
    /// A worker has taken the job. `gpus` are UUIDs.
    Accepted {
        worker: String,
        worker_id: ActrId,
        path: Path,
        gpus: Vec<String>,
        sandbox: String,
    },
    Sending {
        done: u64,
        total: u64,
    },
    Started,
    Stdout(Bytes),
    Stderr(Bytes),
    Receiving {
        done: u64,
        total: u64,
    },
}

/// A job that ran, whatever its exit code.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    pub path: Path,
    /// Checked against what was sent and received, and countersigned.
    pub receipt: Receipt,
    pub statement: Statement,
    /// The paths of the outputs, within the job's output folder.
    pub outputs: Vec<String>,
    /// Why some of what the job left under `out/` is not in the output folder.
    pub undelivered: Vec<String>,
}
