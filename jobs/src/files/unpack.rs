//! Writing a peer's files into a folder, checking each against its digest.

use std::collections::{HashSet, VecDeque};
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::{BLOCK_BYTES, FileError, blocking, check, total_bytes};
use crate::wire::Entry;
use crate::wire::entry::Kind;

/// Takes the bytes that follow a list of entries.
pub(crate) struct Unpacker {
    /// Away while the blocking pool has it, and gone after an error.
    writer: Option<Writer>,
    unwritten: Vec<u8>,
    missing: u64,
}

struct Writer {
    root: PathBuf,
    entries: VecDeque<Entry>,
    open: Option<OpenFile>,
    /// What could not be written.
    skipped: Vec<FileError>,
    made_folders: HashSet<String>,
}

struct OpenFile {
    /// After an error the file's bytes are still counted and hashed.
    file: io::Result<File>,
    hasher: Sha256,
    left: u64,
}

impl Unpacker {
    /// A file that cannot be written is skipped, and costs no other. `root` must be a folder that holds none of the
    /// listed names.
    pub(crate) fn new(root: PathBuf, entries: Vec<Entry>) -> Result<Self, FileError> {
        check(&entries)?;
        let missing = total_bytes(&entries);
        let writer =
            Writer { root, entries: entries.into(), open: None, skipped: Vec::new(), made_folders: HashSet::new() };
        Ok(Self { writer: Some(writer), unwritten: Vec::new(), missing })
    }

    /// How many bytes are still to come.
    pub(crate) fn missing(&self) -> u64 {
        self.missing
    }

    pub(crate) async fn write(&mut self, piece: Bytes) -> Result<(), FileError> {
        self.missing = self.missing.checked_sub(piece.len() as u64).ok_or(FileError::WrongLength)?;
        self.unwritten.extend_from_slice(&piece);
        if self.unwritten.len() >= BLOCK_BYTES { self.flush().await } else { Ok(()) }
    }

    /// Succeeds only if every file matched. Returns why each entry that was skipped could not be written.
    pub(crate) async fn finish(mut self) -> Result<Vec<FileError>, FileError> {
        if self.missing > 0 {
            return Err(FileError::WrongLength);
        }
        self.flush().await?;
        Ok(self.writer.map(|writer| writer.skipped).unwrap_or_default())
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

/// Whether the disk of `folder` can take `needed` more bytes.
pub fn check_room(folder: &Path, needed: u64) -> io::Result<()> {
    let disk = rustix::fs::statvfs(folder)?;
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    // Some network file systems report no size at all.
    match needed <= free || disk.f_blocks == 0 {
        true => Ok(()),
        false => Err(io::Error::other(format!("it takes {needed} bytes, and the disk has {free} free; make room"))),
    }
}

impl Writer {
    /// Nothing is ever opened or replaced, only created, and only in folders that were: names that differ in letter
    /// case alone may be one name on this disk, and that must fail rather than lead through a link.
    fn place_of(&self, entry: &Entry) -> io::Result<PathBuf> {
        match entry.path.rsplit_once('/') {
            Some((folder, _)) if !self.made_folders.contains(folder) => {
                Err(io::Error::other("its folder could not be made"))
            }
            _ => Ok(self.root.join(&entry.path)),
        }
    }

    fn create(&self, entry: &Entry, size: u64, executable: bool) -> OpenFile {
        let file = self.place_of(entry).and_then(|path| {
            if size >= BLOCK_BYTES as u64 {
                check_room(&self.root, size)?;
            }
            OpenOptions::new().write(true).create_new(true).mode(if executable { 0o777 } else { 0o666 }).open(path)
        });
        OpenFile { file, hasher: Sha256::new(), left: size }
    }

    fn write(&mut self, mut bytes: &[u8]) -> Result<(), FileError> {
        while let Some(entry) = self.entries.front() {
            let written = match &entry.kind {
                Some(Kind::Link(target)) => self.place_of(entry).and_then(|path| symlink(target, path)),
                Some(Kind::Folder(_)) | None => self.place_of(entry).and_then(fs::create_dir).inspect(|()| {
                    self.made_folders.insert(entry.path.clone());
                }),
                Some(Kind::File(listed)) => {
                    let mut open =
                        self.open.take().unwrap_or_else(|| self.create(entry, listed.size, listed.executable));
                    let own;
                    (own, bytes) = bytes.split_at(open.left.min(bytes.len() as u64) as usize);
                    if let Ok(Err(cause)) = open.file.as_mut().map(|file| file.write_all(own)) {
                        let _ = fs::remove_file(self.root.join(&entry.path));
                        open.file = Err(cause);
                    }
                    open.hasher.update(own);
                    open.left -= own.len() as u64;
                    if open.left > 0 {
                        self.open = Some(open);
                        return Ok(());
                    }
                    if open.hasher.finalize()[..] != listed.sha256 {
                        return Err(FileError::Changed(entry.path.clone()));
                    }
                    open.file.map(drop)
                }
            };
            self.skipped.extend(written.map_err(FileError::at(entry.path.as_ref())).err());
            self.entries.pop_front();
        }
        Ok(())
    }
}
