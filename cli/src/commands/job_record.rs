//! What a home remembers of its jobs: a receipt for each that ended, and the worker of each that has not.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use serde_json::json;
use troupe_actors::ActrId;
use troupe_uplink::api::{create_private_dir, private_file, read_text};

/// The sole right to run one job id from this home.
pub(super) struct Record {
    pub(super) receipt: PathBuf,
    note: PathBuf,
    file: File,
}

impl Record {
    pub(super) fn claim(home: &Path, id: &str) -> Result<Self> {
        let [receipt, note] = ["receipts", "jobs"].map(|folder| home.join(folder).join(format!("{id}.json")));
        let file = create_private_dir(&home.join("jobs")).and_then(|()| private_file().create(true).open(&note));
        let file = file.map_err(|error| anyhow!("cannot write {}: {error}", note.display()))?;
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            bail!("job {id} is running already, from another command in this home; choose another --id");
        }
        let record = Self { receipt: std::path::absolute(receipt)?, note, file };
        if record.receipt.exists() {
            bail!("job {id} has run already, and its receipt is {}; choose another --id", record.receipt.display());
        }
        Ok(record)
    }

    /// The worker that took this id before. Only it knows whether the job started.
    pub(super) fn earlier_worker(&self) -> Option<String> {
        let note: serde_json::Value = serde_json::from_str(&read_text(&self.note).ok()?).ok()?;
        note["worker_id"].as_str().map(str::to_owned)
    }

    pub(super) fn note_worker(&self, worker: &ActrId) -> std::io::Result<()> {
        std::fs::write(&self.note, json!({ "version": 1, "worker_id": worker.to_string() }).to_string())
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        if self.receipt.exists() || self.file.metadata().is_ok_and(|note| note.len() == 0) {
            let _ = std::fs::remove_file(&self.note);
        }
    }
}
