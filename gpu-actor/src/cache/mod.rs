//! Inputs, kept by digest so that a model is sent once.
//!
//! Each member has files of its own: knowing a digest neither gets another member's file nor tells whether it is here.
//! A file that is not known to be whole is the start of one, which the next transfer goes on with.

mod intake;
mod stock;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

pub(crate) use intake::Intake;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
pub(crate) use stock::Stock;
use troupe_jobs::files::BLOCK_BYTES;

use crate::turns::Turns;

/// Every file counts as this much more, which also bounds the index: 20 GB are 300,000 files at most, in 60 MB.
const FILE_OVERHEAD: u64 = 64 << 10;

pub(crate) struct Cache {
    /// Its name holds the version of its format.
    folder: PathBuf,
    cap: u64,
    index: Mutex<Index>,
    /// Whoever writes a file has its turn.
    turns: Turns,
}

#[derive(Default)]
struct Index {
    blobs: HashMap<String, Blob>,
    /// Of the blobs that are on disk.
    weight: u64,
}

#[derive(Clone, Copy)]
struct Blob {
    size: u64,
    /// It has matched its digest since the worker started, so no crash can have torn it.
    whole: bool,
    /// How many jobs are about to copy it.
    pins: u32,
    used: SystemTime,
}

impl Blob {
    fn new(used: SystemTime) -> Self {
        Self { size: 0, whole: false, pins: 0, used }
    }

    fn weight(&self) -> u64 {
        if self.size == 0 { 0 } else { self.size + FILE_OVERHEAD }
    }
}

impl Index {
    fn set(&mut self, name: &str, size: u64, whole: bool) {
        let Some(blob) = self.blobs.get_mut(name) else { return };
        self.weight -= blob.weight();
        (blob.size, blob.whole) = (size, whole);
        self.weight += blob.weight();
    }

    /// What must go. A file that is larger than the whole cache cannot stay, and so pushes no other out.
    fn surplus(&self, cap: u64, coming: u64) -> Vec<String> {
        let room = cap.saturating_sub(coming);
        if self.weight <= room {
            return Vec::new();
        }
        let passing = self.blobs.values().filter(|blob| blob.pins > 0 && blob.weight() > cap);
        let mut weight = self.weight - passing.map(Blob::weight).sum::<u64>();
        let mut unused: Vec<_> = self.blobs.iter().filter(|(_, blob)| blob.pins == 0).collect();
        unused.sort_by_key(|(_, blob)| (blob.weight() <= cap, blob.used));
        let doomed = unused.into_iter().take_while(|(_, blob)| {
            weight -= blob.weight();
            weight + blob.weight() > room
        });
        doomed.map(|(name, _)| name.clone()).collect()
    }
}

impl Cache {
    pub(crate) fn open(state: &Path, cap: u64) -> io::Result<Arc<Self>> {
        let (folder, mut index) = (state.join("cache-v1"), Index::default());
        fs::create_dir_all(&folder)?;
        for file in fs::read_dir(&folder)? {
            let file = file?;
            let (name, about) = (file.file_name().to_string_lossy().into_owned(), file.metadata()?);
            index.blobs.insert(name.clone(), Blob::new(about.modified()?));
            index.set(&name, about.len(), false);
        }
        let cache = Self { folder, cap, index: index.into(), turns: Turns::default() };
        cache.trim(0);
        Ok(cache.into())
    }

    fn blob(&self, name: &str) -> Blob {
        self.index.lock().blobs.get(name).copied().unwrap_or(Blob::new(SystemTime::UNIX_EPOCH))
    }

    fn discard(&self, name: &str) {
        let _ = fs::remove_file(self.folder.join(name));
        self.index.lock().set(name, 0, false);
    }

    /// Deletes files that no job is about to use, the longest unused first, until `coming` more bytes fit. Blocks.
    fn trim(&self, coming: u64) {
        let doomed = self.index.lock().surplus(self.cap, coming);
        for name in doomed {
            // Under the lock, so that no job pins the name between the two steps.
            let mut index = self.index.lock();
            if index.blobs.get(&name).is_some_and(|blob| blob.pins == 0) {
                let _ = fs::remove_file(self.folder.join(&name));
                index.set(&name, 0, false);
                index.blobs.remove(&name);
            }
        }
    }
}

/// The hash of all that `file` holds, and its length. Blocks.
fn hash_of(mut file: &File) -> io::Result<(Sha256, u64)> {
    let (mut hasher, mut length) = (Sha256::new(), 0);
    let mut block = vec![0; file.metadata()?.len().min(BLOCK_BYTES as u64) as usize];
    while let read @ 1.. = file.read(&mut block)? {
        hasher.update(&block[..read]);
        length += read as u64;
    }
    Ok((hasher, length))
}

#[cfg(test)]
mod tests;
