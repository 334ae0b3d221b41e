//! Measures the disk space that a job holds, while the job is changing it.

use std::collections::HashSet;
use std::ffi::CStr;
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, Stat, fstat, makedev, openat, statat};
use rustix::io::Errno;

use crate::job::Job;
use crate::procfs::{Proc, numbers_in};

/// What even an empty file counts for, so that a job cannot use up the disk's inodes.
const LEAST_BYTES: u64 = 4096;
/// Each level holds a descriptor. What lies deeper cannot be measured, and so counts as too much.
const DEEPEST: usize = 128;

pub(super) struct Usage {
    pub(super) device: u64,
    pub(super) inode: u64,
    pub(super) bytes: u64,
}

impl From<Metadata> for Usage {
    fn from(file: Metadata) -> Self {
        Self { device: file.dev(), inode: file.ino(), bytes: file.blocks() * 512 }
    }
}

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
        for_each_nameless_file(process, |_, file| add(file));
        mapped_nameless_files(process).into_iter().for_each(add);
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

fn path_of(descriptor: BorrowedFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

/// Visits the open files that have no name any more, with the last that they had.
pub(super) fn for_each_nameless_file(process: &Proc, mut visit: impl FnMut(&str, Usage)) {
    let mut look = |link: PathBuf| {
        // Reading the link first keeps this from waiting on the file systems of all the other files.
        let Ok(name) = fs::read_link(&link) else { return };
        let name = name.to_string_lossy();
        if name.ends_with(" (deleted)")
            && let Ok(file) = fs::metadata(link)
            && file.nlink() == 0
        {
            visit(&name, file.into());
        }
    };
    // Threads share their descriptors, but the first may have ended.
    let Some(thread) = process.threads().pop() else { return };
    let folder = process.path(&format!("task/{thread}/fd"));
    if fs::read_dir(&folder).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
        // A process that has made itself undumpable still lends them to the owner of its user namespace.
        #[cfg(target_os = "linux")]
        if let Ok(handle) = rustix::process::pidfd_open(process.id, rustix::process::PidfdFlags::empty()) {
            let copy =
                |number| rustix::process::pidfd_getfd(&handle, number, rustix::process::PidfdGetfdFlags::empty());
            for copy in numbers_in(process.path("fdinfo")).into_iter().filter_map(|number| copy(number).ok()) {
                look(path_of(copy.as_fd()));
            }
        }
    } else {
        numbers_in(folder.clone()).into_iter().for_each(|number| look(folder.join(number.to_string())));
    }
}

/// Deleted files that are mapped, and perhaps no longer open. Only root is told their size; others go by how far the
/// mapping reaches.
fn mapped_nameless_files(process: &Proc) -> Vec<Usage> {
    let hex = |text| u64::from_str_radix(text, 16).ok();
    let maps = process.read("maps").unwrap_or_default();
    let deleted = maps.lines().filter(|line| line.ends_with(" (deleted)")).filter_map(|line| {
        let [range, _, offset, device, inode] = line.split(' ').take(5).collect::<Vec<_>>().try_into().ok()?;
        let ((start, end), (major, minor)) = (range.split_once('-')?, device.split_once(':')?);
        let (start, end) = (hex(start)?, hex(end)?);
        if let Ok(file) = fs::metadata(process.path(&format!("map_files/{start:x}-{end:x}"))) {
            return Some(file.into());
        }
        let device = makedev(hex(major)? as _, hex(minor)? as _) as _;
        Some(Usage { device, inode: inode.parse().ok()?, bytes: hex(offset)?.saturating_add(end - start) })
    });
    let mut files: Vec<Usage> = deleted.collect();
    files.sort_by_key(|file| std::cmp::Reverse(file.bytes));
    files
}
