//! A job's folders on the host.

use std::ffi::{CString, OsString};
use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, lchown};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, Stat, chmodat, fstat, openat, statat, unlinkat};

pub(crate) struct Folders {
    pub(crate) work: PathBuf,
    /// Beside `work`, for what the sandbox itself needs.
    pub(crate) scratch: PathBuf,
    /// Within `scratch`.
    pub(crate) tmp: PathBuf,
}

impl Folders {
    pub(crate) fn prepare(workdir: &Path) -> io::Result<Self> {
        let work = workdir.canonicalize()?;
        let scratch = scratch_of(&work).filter(|_| work.is_dir()).ok_or(io::ErrorKind::NotADirectory)?;
        let tmp = scratch.join("tmp");
        remove_tree(&scratch)?;
        for folder in [&scratch, &tmp] {
            DirBuilder::new().mode(0o700).create(folder)?;
        }
        Ok(Self { work, scratch, tmp })
    }
}

fn scratch_of(workdir: &Path) -> Option<PathBuf> {
    let name = OsString::from_iter([".".as_ref(), workdir.file_name()?, ".sandbox".as_ref()]);
    Some(workdir.with_file_name(name))
}

/// Gives a folder and all in it to the user and group `id`, following no link.
pub(crate) fn hand_over(folder: &Path, id: u32) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            hand_over(&entry.path(), id)?;
        } else {
            lchown(entry.path(), Some(id), Some(id))?;
        }
    }
    lchown(folder, Some(id), Some(id))
}

/// Deletes a job's folder and its temporary files, whatever permissions and depth the job left. It follows no link,
/// and a folder that is already gone is no error. Blocks; call it once the job's process has ended or been dropped.
pub fn remove_workdir(path: impl AsRef<Path>) -> io::Result<()> {
    // Without a trailing slash, which would make the system follow a link.
    let path: PathBuf = path.as_ref().components().collect();
    let scratch = scratch_of(&path).ok_or(io::ErrorKind::InvalidInput)?;
    remove_tree(&path).and(remove_tree(&scratch))
}

/// A folder that is being emptied.
struct Level {
    name: CString,
    identity: Stat,
    subfolders: Vec<CString>,
}

/// Holds one folder open at a time and does not recurse, so depth exhausts neither descriptors nor the stack.
fn remove_tree(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Ok(metadata) if metadata.is_dir() => {}
        Ok(_) => return fs::remove_file(path),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error),
    }
    let (mut here, mut level) = enter_and_clear(CWD, CString::new(path.as_os_str().as_bytes())?)?;
    let mut above = Vec::new();
    loop {
        if let Some(name) = level.subfolders.pop() {
            above.push(level);
            (here, level) = enter_and_clear(here.as_fd(), name)?;
        } else if let Some(parent) = above.pop() {
            here = open_folder(here.as_fd(), c"..")?;
            let reached = fstat(&here)?;
            if (reached.st_dev, reached.st_ino) != (parent.identity.st_dev, parent.identity.st_ino) {
                return Err(io::Error::other("a folder was moved while it was being deleted"));
            }
            unlinkat(&here, &level.name, AtFlags::REMOVEDIR)?;
            level = parent;
        } else {
            return fs::remove_dir(path);
        }
    }
}

/// Opens a folder and deletes all in it but its subfolders.
fn enter_and_clear(parent: BorrowedFd, name: CString) -> io::Result<(OwnedFd, Level)> {
    let identity = statat(parent, &name, AtFlags::SYMLINK_NOFOLLOW)?;
    if !Mode::from_raw_mode(identity.st_mode).contains(Mode::RWXU) {
        chmodat(parent, &name, Mode::RWXU, AtFlags::empty())?;
    }
    let folder = open_folder(parent, &name)?;
    let mut subfolders = Vec::new();
    for entry in Dir::read_from(&folder)? {
        let entry = entry?;
        let name = entry.file_name();
        if name == c"." || name == c".." {
            continue;
        }
        if FileType::from_raw_mode(statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode).is_dir() {
            subfolders.push(name.to_owned());
        } else {
            unlinkat(&folder, name, AtFlags::empty())?;
        }
    }
    Ok((folder, Level { name, identity, subfolders }))
}

fn open_folder(parent: BorrowedFd, name: &std::ffi::CStr) -> io::Result<OwnedFd> {
    Ok(openat(parent, name, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?)
}
