//! Writing a peer's files into a folder, checking each against its digest.

use std::collections::VecDeque;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::PathBuf;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::{BLOCK_BYTES, FileError, blocking, check, total_bytes};
use crate::wire::Entry;
use crate::wire::entry::Kind;

/// Takes the bytes that follow a list of entries.
pub struct Unpacker {
    /// Away while the blocking pool has it, and gone after an error.
    writer: Option<Writer>,
    unwritten: Vec<u8>,
    missing: u64,
}

struct Writer {
    root: PathBuf,
    entries: VecDeque<Entry>,
    open: Option<OpenFile>,
}

struct OpenFile {
    file: File,
    hasher: Sha256,
    left: u64,
}

impl Unpacker {
    /// Checks the list and the free space. `root` must be a folder that holds none of the listed names.
    pub fn new(root: PathBuf, entries: Vec<Entry>) -> Result<Self, FileError> {
        check(&entries)?;
        let needed = total_bytes(&entries);
        let disk = rustix::fs::statvfs(&root).map_err(|cause| FileError::at(&root)(cause.into()))?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        // Some network file systems report no size at all.
        if needed > free && disk.f_blocks > 0 {
            return Err(FileError::NoRoom { needed, free });
        }
        Ok(Self {
            writer: Some(Writer { root, entries: entries.into(), open: None }),
            unwritten: Vec::new(),
            missing: needed,
        })
    }

    /// How many bytes are still to come.
    pub fn missing(&self) -> u64 {
        self.missing
    }

    pub async fn write(&mut self, piece: Bytes) -> Result<(), FileError> {
        self.missing = self.missing.checked_sub(piece.len() as u64).ok_or(FileError::WrongLength)?;
        self.unwritten.extend_from_slice(&piece);
        if self.unwritten.len() >= BLOCK_BYTES { self.flush().await } else { Ok(()) }
    }

    /// Succeeds only if every entry is in place and every file matched.
    pub async fn finish(mut self) -> Result<(), FileError> {
        if self.missing > 0 { Err(FileError::WrongLength) } else { self.flush().await }
    }

    async fn flush(&mut self) -> Result<(), FileError> {
        let mut writer = self.writer.take().ok_or(FileError::WrongLength)?;
        let mut block = std::mem::take(&mut self.unwritten);
        (self.writer, self.unwritten) = blocking(move || {
            writer.write(&block)?;
            block.clear();
            Ok((Some(writer), block))
        })
        .await?;
        Ok(())
    }
}

impl Writer {
    /// Nothing is ever opened or replaced, only created: names that differ in letter case alone may be one name on
    /// this disk, and that must fail rather than lead through a link.
    fn write(&mut self, mut bytes: &[u8]) -> Result<(), FileError> {
        while let Some(entry) = self.entries.front() {
            let path = self.root.join(&entry.path);
            let failed = || FileError::at(entry.path.as_ref());
            match &entry.kind {
                Some(Kind::Link(target)) => symlink(target, &path).map_err(failed())?,
                Some(Kind::Folder(_)) | None => fs::create_dir(&path).map_err(failed())?,
                Some(Kind::File(listed)) => {
                    let mut open = match self.open.take() {
                        Some(open) => open,
                        None => {
                            let mode = if listed.executable { 0o777 } else { 0o666 };
                            let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path);
                            OpenFile { file: file.map_err(failed())?, hasher: Sha256::new(), left: listed.size }
                        }
                    };
                    let own;
                    (own, bytes) = bytes.split_at(open.left.min(bytes.len() as u64) as usize);
                    open.file.write_all(own).map_err(failed())?;
                    open.hasher.update(own);
                    open.left -= own.len() as u64;
                    if open.left > 0 {
                        self.open = Some(open);
                        return Ok(());
                    }
                    if open.hasher.finalize()[..] != listed.sha256 {
                        return Err(FileError::Changed(entry.path.clone()));
                    }
                }
            }
            self.entries.pop_front();
        }
        Ok(())
    }
}
