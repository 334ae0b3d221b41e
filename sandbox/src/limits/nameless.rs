//! Files that a process holds but that have no name: deleted ones, and memfds.

use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rustix::fs::makedev;

use crate::procfs::{Proc, numbers_in};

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

/// Visits those that are open, with the last name that they had. One may be visited more than once.
pub(super) fn for_each_open(process: &Proc, mut visit: impl FnMut(&str, Usage)) {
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
    let mut threads = process.threads();
    threads.dedup_by(|a, b| share_descriptors(*a, *b));
    for thread in threads {
        let folder = process.path(&format!("task/{thread}/fd"));
        if fs::read_dir(&folder).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
            return borrow_descriptors(process, look);
        }
        numbers_in(folder.clone()).into_iter().for_each(|number| look(folder.join(number.to_string())));
    }
}

/// Threads nearly always do, and there may be hundreds.
#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "no library in use wraps kcmp")]
fn share_descriptors(thread: i32, other: i32) -> bool {
    const KCMP_FILES: i32 = 2;
    // SAFETY: this comparison takes no pointer and changes nothing.
    unsafe { libc::syscall(libc::SYS_kcmp, thread, other, KCMP_FILES, 0, 0) == 0 }
}

/// A process that has made itself undumpable closes its list of files, but still lends them to the owner of its user
/// namespace.
#[cfg(target_os = "linux")]
fn borrow_descriptors(process: &Proc, mut look: impl FnMut(PathBuf)) {
    use rustix::process::{PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
    let Ok(handle) = pidfd_open(process.id, PidfdFlags::empty()) else { return };
    for number in numbers_in(process.path("fdinfo")) {
        if let Ok(copy) = pidfd_getfd(&handle, number, PidfdGetfdFlags::empty()) {
            look(crate::procfs::path_of(std::os::fd::AsFd::as_fd(&copy)));
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn share_descriptors(_: i32, _: i32) -> bool {
    true
}

#[cfg(not(target_os = "linux"))]
fn borrow_descriptors(_: &Proc, _: impl FnMut(PathBuf)) {}

/// Deleted files that are mapped, and perhaps no longer open. Only root is told their size; others go by how far the
/// mapping reaches.
pub(super) fn mapped(process: &Proc) -> Vec<Usage> {
    let hex = |text| u64::from_str_radix(text, 16).ok();
    // The first thread may have ended, and then shows nothing.
    let threads = process.threads().into_iter();
    let maps = threads.filter_map(|id| process.read(&format!("task/{id}/maps")).ok()).find(|maps| !maps.is_empty());
    let maps = maps.unwrap_or_default();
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
