//! Writing what a client sends into the cache, checking each file against its digest.

use std::collections::VecDeque;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::sync::{Arc, Weak};

use sha2::{Digest, Sha256};
use troupe_jobs::files::{BLOCK_BYTES, FileError};
use troupe_jobs::wire::{Data, entry};
use troupe_jobs::{Code, Failure};

use super::stock::mismatch;
use super::{Stock, hash_of};
use crate::turns::Turn;
use crate::{blocking, disk_failure};

/// A file, of which the cache has the first `offset` bytes.
pub(super) struct Awaited {
    pub(super) name: String,
    pub(super) path: String,
    pub(super) file: entry::File,
    pub(super) offset: u64,
    pub(super) turn: Arc<Turn>,
}

pub(crate) struct Intake {
    /// Away while the blocking pool has it, so that its turns end only after its last write.
    writer: Option<Writer>,
    unwritten: Vec<u8>,
    missing: u64,
    turns: Vec<Weak<Turn>>,
}

struct Writer {
    stock: Arc<Stock>,
    awaited: VecDeque<Awaited>,
    open: Option<(File, Sha256)>,
}

fn wrong_length() -> Failure {
    Code::ValidationFailed.because(FileError::WrongLength)
}

impl Intake {
    pub(super) fn new(stock: Arc<Stock>, awaited: Vec<Awaited>) -> Self {
        let missing = awaited.iter().map(|next| next.file.size - next.offset).sum();
        let turns = awaited.iter().map(|next| Arc::downgrade(&next.turn)).collect();
        Self {
            writer: Some(Writer { stock, awaited: awaited.into(), open: None }),
            unwritten: Vec::new(),
            missing,
            turns,
        }
    }

    /// Whether another job waits to send one of these files.
    pub(crate) fn is_in_the_way(&self) -> bool {
        self.turns.iter().filter_map(Weak::upgrade).any(|turn| turn.is_wanted())
    }

    pub(crate) async fn write(&mut self, data: Data) -> Result<(), Failure> {
        self.missing = self.missing.checked_sub(data.plain_len()).ok_or_else(wrong_length)?;
        self.unwritten.extend_from_slice(&data.into_plain().map_err(|error| Code::ValidationFailed.because(error))?);
        if self.unwritten.len() >= BLOCK_BYTES || self.missing == 0 { self.flush().await } else { Ok(()) }
    }

    /// Succeeds only if every file has come and matched.
    pub(crate) fn finish(self) -> Result<(), Failure> {
        self.writer.filter(|writer| writer.awaited.is_empty()).map(drop).ok_or_else(wrong_length)
    }

    async fn flush(&mut self) -> Result<(), Failure> {
        let (mut writer, mut block) =
            (self.writer.take().ok_or_else(wrong_length)?, std::mem::take(&mut self.unwritten));
        let writing = move || {
            writer.write(&block)?;
            block.clear();
            Ok::<_, Failure>((Some(writer), block))
        };
        (self.writer, self.unwritten) = blocking(writing).await?;
        Ok(())
    }
}

impl Writer {
    fn write(&mut self, mut bytes: &[u8]) -> Result<(), Failure> {
        let cache = &self.stock.cache;
        while let Some(next) = self.awaited.front_mut().filter(|_| !bytes.is_empty()) {
            let own;
            (own, bytes) = bytes.split_at((next.file.size - next.offset).min(bytes.len() as u64) as usize);
            let mut append = || {
                let (mut file, mut hasher) = match self.open.take() {
                    Some(open) => open,
                    None => {
                        let file = OpenOptions::new()
                            .read(true)
                            .append(true)
                            .create(true)
                            .open(cache.folder.join(&next.name))?;
                        file.set_len(next.offset)?;
                        let (hasher, _) = hash_of(&file)?;
                        (file, hasher)
                    }
                };
                hasher.update(own);
                file.write_all(own)?;
                io::Result::Ok((file, hasher))
            };
            let (file, hasher) = append().map_err(|error| {
                cache.discard(&next.name);
                disk_failure(format_args!("write the input {:?}", next.path), error)
            })?;
            next.offset += own.len() as u64;
            if next.offset < next.file.size {
                cache.index.lock().set(&next.name, next.offset, false);
                self.open = Some((file, hasher));
            } else if hasher.finalize()[..] == next.file.sha256 {
                cache.index.lock().set(&next.name, next.offset, true);
                self.awaited.pop_front();
            } else {
                cache.discard(&next.name);
                return Err(mismatch(&next.path));
            }
        }
        Ok(())
    }
}
