//! Other processes, as `/proc` shows them.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::PathBuf;

use rustix::process::{Pid, Signal, kill_process};

/// One process. Once it has ended, reading fails, even if another has taken its id.
#[derive(Debug)]
pub(crate) struct Proc {
    pub(crate) id: Pid,
    folder: File,
}

impl Proc {
    pub(crate) fn open(id: Pid) -> Option<Self> {
        Some(Self { id, folder: File::open(format!("/proc/{}", id.as_raw_nonzero())).ok()? })
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        numbers_in("/proc".into()).into_iter().filter_map(|id| Self::open(Pid::from_raw(id)?))
    }

    /// Good only while `self` lives.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        path_of(self.folder.as_fd()).join(name)
    }

    /// A process chooses its own name, which need not be UTF-8.
    pub(crate) fn read(&self, name: &str) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.path(name))?).into_owned())
    }

    pub(crate) fn threads(&self) -> Vec<i32> {
        numbers_in(self.path("task"))
    }

    /// Oldest first, with adopted orphans after a thread's own. `None` if the system does not tell.
    fn child_ids(&self) -> Option<Vec<Pid>> {
        let lists = self.threads().into_iter().filter_map(|thread| self.read(&format!("task/{thread}/children")).ok());
        let list = lists.reduce(|all, more| all + " " + &more)?;
        Some(list.split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?)).collect())
    }

    pub(crate) fn lists_children(&self) -> bool {
        self.child_ids().is_some()
    }

    pub(crate) fn child(&self, index: usize) -> Option<Self> {
        let child = Self::open(*self.child_ids()?.get(index)?)?;
        // The id may have passed to another process before it was opened.
        let parent = number(&child.read("status").ok()?, "PPid:")?;
        (parent == self.id.as_raw_nonzero().get() as u64 && self.path("status").exists()).then_some(child)
    }

    /// Visits all descendants, with few descriptors open at a time.
    pub(crate) fn for_each_descendant(&self, mut visit: impl FnMut(&Self)) {
        let mut waiting = self.child_ids().unwrap_or_default();
        while let Some(id) = waiting.pop() {
            let Some(process) = Self::open(id) else { continue };
            waiting.extend(process.child_ids().unwrap_or_default());
            visit(&process);
        }
    }

    /// Whether it was there to be signalled.
    pub(crate) fn signal(&self, signal: Signal) -> bool {
        self.path("status").exists() && kill_process(self.id, signal).is_ok()
    }
}

/// A path that leads to an open file.
pub(crate) fn path_of(descriptor: BorrowedFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

/// The entries of a folder that are numbers.
pub(crate) fn numbers_in(folder: PathBuf) -> Vec<i32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// The words after `key`, on the line that begins with it.
pub(crate) fn words<'a>(text: &'a str, key: &str) -> impl Iterator<Item = &'a str> {
    let line = text.lines().map(str::split_whitespace).find_map(|mut words| (words.next()? == key).then_some(words));
    line.into_iter().flatten()
}

pub(crate) fn number(text: &str, key: &str) -> Option<u64> {
    words(text, key).next()?.parse().ok()
}

/// A line of `mountinfo`.
pub(crate) struct Mounted<'a> {
    pub(crate) device: &'a str,
    /// The folder of the file system that is mounted.
    pub(crate) root: &'a str,
    pub(crate) point: &'a str,
    pub(crate) kind: &'a str,
    pub(crate) options: &'a str,
}

pub(crate) fn mounts(mountinfo: &str) -> impl Iterator<Item = Mounted<'_>> {
    mountinfo.lines().filter_map(|line| {
        let (mount, system) = line.split_once(" - ")?;
        let (mut mount, mut system) = (mount.split(' '), system.split(' '));
        let (device, root, point) = (mount.nth(2)?, mount.next()?, mount.next()?);
        Some(Mounted { device, root, point, kind: system.next()?, options: system.nth(1)? })
    })
}
