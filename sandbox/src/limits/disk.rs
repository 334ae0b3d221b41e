//! Measures the disk space that a job holds, while the job is changing it.

use std::collections::HashSet;
use std::ffi::CStr;
use std::fs;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, Stat, fstat, openat, statat};
use rustix::io::Errno;

use super::nameless::{self, Usage};
use crate::job::Job;
use crate::procfs::path_of;

/// What even an empty file counts for, so that a job cannot use up the disk's inodes.
const LEAST_BYTES: u64 = 4096;
/// Each level holds a descriptor. What lies deeper cannot be measured, and so counts as too much.
const DEEPEST: usize = 128;

/// Whether `folders`, and the deleted files that the job still holds on their disks, come to more than `limit`.
pub(super) fn exceeds(job: &Job, folders: &[OwnedFd], limit: u64) -> bool {
    let mut tally = Tally { left: Some(limit), seen: HashSet::new() };
    for folder in folders {
        tally.enter(folder.as_fd(), 0);
    }
    let disks: Vec<_> = folders.iter().filter_map(|folder| fs::metadata(path_of(folder.as_fd())).ok()).collect();
    job.for_each_process(|process| {
        let mut add = |file: Usage| {
            if disks.iter().any(|disk| disk.dev() == file.device) {
                tally.add(&file);
            }
        };
        nameless::for_each_open(process, |_, file| add(file));
        nameless::mapped(process).into_iter().for_each(add);
    });
    tally.left.is_none()
}

struct Tally {
    /// `None` once the limit is passed.
    left: Option<u64>,
    /// A file may have several names, or be moved or deleted during the count. The limit bounds this set.
    seen: HashSet<(u64, u64)>,
}

impl Tally {
    fn add(&mut self, file: &Usage) {
        let bytes = if self.seen.insert((file.device, file.inode)) { file.bytes.max(LEAST_BYTES) } else { 0 };
        self.left = self.left.and_then(|left| left.checked_sub(bytes));
    }

    fn enter(&mut self, folder: BorrowedFd, depth: usize) {
        let Ok(mode) = fstat(folder).map(|found| Mode::from_raw_mode(found.st_mode)) else { return };
        // A job that runs as the worker's user could close a folder to it.
        if !mode.contains(Mode::RUSR | Mode::XUSR) && !rustix::process::geteuid().is_root() {
            let _ = rustix::fs::chmod(path_of(folder), mode | Mode::RUSR | Mode::XUSR);
        }
        let Ok(entries) = openat(folder, c".", OFlags::CLOEXEC, Mode::empty()).and_then(Dir::new) else { return };
        for entry in entries.map_while(Result::ok) {
            if self.left.is_none() {
                return;
            }
            let name = entry.file_name();
            if name != c"." && name != c".." {
                self.visit(folder, name, depth);
            }
        }
    }

    fn visit(&mut self, folder: BorrowedFd, name: &CStr, depth: usize) {
        let Ok(found) = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) else { return };
        self.add(&usage(&found));
        if FileType::from_raw_mode(found.st_mode).is_dir() {
            match open_folder(folder, name) {
                Ok(_) if depth == DEEPEST => self.left = None,
                Ok(inner) => self.enter(inner.as_fd(), depth + 1),
                Err(_) => {}
            }
        }
    }
}

#[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
fn usage(file: &Stat) -> Usage {
    Usage { device: file.st_dev as u64, inode: file.st_ino as u64, bytes: file.st_blocks as u64 * 512 }
}

/// Follows no link, and on Linux needs no permission on the folder itself.
pub(super) fn open_folder(parent: BorrowedFd, name: impl rustix::path::Arg) -> Result<OwnedFd, Errno> {
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    #[cfg(target_os = "linux")]
    let flags = flags | OFlags::PATH;
    openat(parent, name, flags, Mode::empty())
}
