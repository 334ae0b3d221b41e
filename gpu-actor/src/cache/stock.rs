//! One job's inputs in the cache, from its offer until they are copied to its folder.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use sha2::{Digest, Sha256};
use troupe_jobs::files::{self, check_room};
use troupe_jobs::wire::entry::Kind;
use troupe_jobs::wire::wanted::Part;
use troupe_jobs::wire::{Entry, entry};
use troupe_jobs::{Code, Failure};
use troupe_protocol::MemberId;

use super::intake::Awaited;
use super::{Blob, Cache, FILE_OVERHEAD, Intake, hash_of};
use crate::remote::{Fetcher, TransferError};
use crate::{blocking, disk_failure};

/// None of its files is deleted from the cache while this lives.
pub(crate) struct Stock {
    pub(super) cache: Arc<Cache>,
    owner: MemberId,
    entries: Vec<Entry>,
    /// The name of each file in the cache, and the last entry that has its content. Turns are taken in this order,
    /// so that two jobs never wait for each other.
    names: BTreeMap<String, usize>,
}

impl Stock {
    pub(crate) fn pin(cache: &Arc<Cache>, owner: MemberId, entries: Vec<Entry>) -> Arc<Self> {
        let mut stock = Self { cache: cache.clone(), owner, entries, names: BTreeMap::new() };
        let files = (0..stock.entries.len()).filter_map(|index| Some((stock.name_of(stock.file(index)?), index)));
        stock.names = files.collect();
        let (mut index, now) = (cache.index.lock(), SystemTime::now());
        for name in stock.names.keys() {
            let blob = index.blobs.entry(name.clone()).or_insert(Blob::new(now));
            (blob.pins, blob.used) = (blob.pins + 1, now);
        }
        drop(index);
        stock.into()
    }

    /// `None` unless the entry has bytes.
    fn file(&self, index: usize) -> Option<&entry::File> {
        match &self.entries[index].kind {
            Some(Kind::File(file)) if file.size > 0 || !file.url.is_empty() => Some(file),
            _ => None,
        }
    }

    fn name_of(&self, file: &entry::File) -> String {
        format!("{}-{}", self.owner, hex::encode(&file.sha256))
    }

    /// Works out what the client must send. It waits while another job is sending the same.
    pub(crate) async fn intake(self: &Arc<Self>) -> Result<(Vec<Part>, Intake), Failure> {
        let (mut parts, mut awaited, mut coming, mut staying) = (Vec::new(), Vec::new(), 0, 0);
        for (name, &index) in &self.names {
            // A URL comes after the files, and so stands for any of them that has the same content.
            let Some(file) = self.file(index).filter(|file| file.url.is_empty()) else { continue };
            let turn = self.cache.turns.take(name).await;
            if self.cache.blob(name).size >= file.size {
                if self.is_whole(name, file).await {
                    continue;
                }
                self.cache.discard(name);
            }
            let offset = self.cache.blob(name).size;
            coming += file.size - offset;
            staying += if file.size + FILE_OVERHEAD <= self.cache.cap { file.size - offset } else { 0 };
            parts.push(Part { index: index as u32, offset });
            let path = self.entries[index].path.clone();
            awaited.push(Awaited { name: name.clone(), path, file: file.clone(), offset, turn: turn.into() });
        }
        if coming > 0 {
            let (cache, copies) = (self.cache.clone(), files::total_bytes(&self.entries));
            let making_room = move || {
                cache.trim(staying);
                check_room(&cache.folder, coming + copies.min(cache.cap))
            };
            blocking(making_room).await.map_err(|error| disk_failure("hold the inputs", error))?;
        }
        Ok((parts, Intake::new(self.clone(), awaited)))
    }

    async fn is_whole(&self, name: &str, file: &entry::File) -> bool {
        let Blob { whole, size, .. } = self.cache.blob(name);
        if whole || size == 0 {
            return whole;
        }
        let path = self.cache.folder.join(name);
        let hashed = blocking(move || hash_of(&File::open(path)?)).await;
        let is_whole = hashed.is_ok_and(|(hasher, length)| length == size && hasher.finalize()[..] == file.sha256);
        self.cache.index.lock().set(name, size, is_whole);
        is_whole
    }

    /// Gets an input that has a URL, unless it is here, and returns its size.
    pub(crate) async fn download(
        &self,
        index: usize,
        (fetcher, grant): (&Fetcher, &str),
        max_bytes: u64,
        progress: impl Fn(u64) + Send + Sync,
    ) -> Result<u64, Failure> {
        let Some(file) = self.file(index) else { return Ok(0) };
        let name = self.name_of(file);
        let _turn = self.cache.turns.take(&name).await;
        if !self.is_whole(&name, file).await {
            let (path, sha256) = (self.cache.folder.join(&name), file.sha256[..].try_into().unwrap_or_default());
            // Its size is not known beforehand, so it gets what is free, less room for its copy.
            let free = rustix::fs::statvfs(&self.cache.folder).ok().filter(|disk| disk.f_blocks > 0);
            let max_bytes = free.map_or(max_bytes, |disk| {
                max_bytes.min(disk.f_bavail.saturating_mul(disk.f_frsize) / 2 + self.cache.blob(&name).size)
            });
            let mut recount = Recount { cache: &self.cache, name: &name, whole: false };
            let downloaded = fetcher.download(grant, sha256, &path, max_bytes, progress).await;
            recount.whole = downloaded.is_ok();
            downloaded.map_err(|error| {
                let code = match error {
                    TransferError::Refused(_) => Code::NotAllowed,
                    TransferError::TooLarge { .. } => Code::LimitExceeded,
                    TransferError::WrongDigest => Code::ValidationFailed,
                    _ => Code::DownloadFailed,
                };
                code.because(format_args!("cannot download {}: {error}", file.url))
            })?;
        }
        Ok(self.cache.blob(&name).size)
    }

    /// Fills an empty folder with copies, which the job may change. Blocks.
    pub(crate) fn place(&self, folder: &Path) -> Result<(), Failure> {
        for (index, entry) in self.entries.iter().enumerate() {
            let path = folder.join(&entry.path);
            let placed = match &entry.kind {
                Some(Kind::Link(target)) => symlink(target, path),
                Some(Kind::Folder(_)) | None => fs::create_dir(path),
                Some(Kind::File(file)) => self.place_file(index, file, &path),
            };
            placed.map_err(|error| match error.kind() {
                io::ErrorKind::InvalidData => mismatch(&entry.path),
                _ => disk_failure(format_args!("write the input {:?}", entry.path), error),
            })?;
        }
        Ok(())
    }

    fn place_file(&self, index: usize, file: &entry::File, path: &Path) -> io::Result<()> {
        // Names that differ in letter case alone may be one name on this disk, which must not lead through a link.
        if path.parent().is_some_and(Path::is_symlink) {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        let mode = if file.executable { 0o755 } else { 0o644 };
        let mut copy = OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
        if self.file(index).is_none() {
            return (file.sha256 == Sha256::digest("")[..]).then_some(()).ok_or(io::ErrorKind::InvalidData.into());
        }
        let name = self.name_of(file);
        let (source, mut cached) = (self.cache.folder.join(&name), self.cache.index.lock());
        // The sizes in the list are what the job was admitted by.
        let is_listed = |blob: &Blob| blob.whole && (blob.size == file.size || !file.url.is_empty());
        let blob = cached.blobs.get(&name).copied().filter(is_listed).ok_or(io::ErrorKind::InvalidData)?;
        if blob.weight() > self.cache.cap && blob.pins == 1 && self.names[&name] == index {
            fs::rename(source, path)?;
            cached.set(&name, 0, false);
            return fs::set_permissions(path, PermissionsExt::from_mode(mode));
        }
        drop(cached);
        let mut source = File::open(source).inspect_err(|_| self.cache.discard(&name))?;
        // The next start of the worker orders the cache by this.
        let _ = source.set_modified(blob.used);
        io::copy(&mut source, &mut copy).map(drop)
    }
}

pub(super) fn mismatch(path: &str) -> Failure {
    Code::ValidationFailed.because(troupe_jobs::files::FileError::Changed(path.to_owned()))
}

/// Tells the index what a download has left, however it ends.
struct Recount<'a> {
    cache: &'a Cache,
    name: &'a str,
    whole: bool,
}

impl Drop for Recount<'_> {
    fn drop(&mut self) {
        let size = self.cache.folder.join(self.name).metadata().map_or(0, |about| about.len());
        self.cache.index.lock().set(self.name, size, self.whole);
    }
}

impl Drop for Stock {
    fn drop(&mut self) {
        let mut index = self.cache.index.lock();
        for name in self.names.keys() {
            let Some(blob) = index.blobs.get_mut(name) else { continue };
            blob.pins -= 1;
            if blob.pins == 0 && blob.size == 0 {
                index.blobs.remove(name);
                let _ = fs::remove_file(self.cache.folder.join(name));
            }
        }
        let (is_over, cache) = (index.weight > self.cache.cap, self.cache.clone());
        if is_over && let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn_blocking(move || cache.trim(0));
        }
    }
}
