//! Where a job's outputs land: first in a hidden folder, and only when all is checked in the user's own.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::{FileError, blocking};
use crate::wire::Entry;
use crate::wire::entry::Kind;

pub(crate) struct Landing {
    destination: PathBuf,
    staging: PathBuf,
    made_destination: bool,
    keep_staging: bool,
    /// Tells other commands that the staging folder is in use.
    _lock: Option<File>,
}

const STAGING: &str = ".troupe-";

pub(super) fn is_staging(name: &OsStr) -> bool {
    let suffix = name.to_str().and_then(|name| name.strip_prefix(STAGING));
    suffix.is_some_and(|suffix| suffix.len() == 8 && suffix.bytes().all(|digit| digit.is_ascii_hexdigit()))
}

/// Deletes what commands that were killed have left. The worker still has those outputs.
fn sweep(destination: &Path) {
    for item in fs::read_dir(destination).into_iter().flatten().flatten().filter(|item| is_staging(&item.file_name())) {
        // A folder that was made a moment ago may not be locked yet.
        let is_settled = item.metadata().is_ok_and(|about| {
            about.is_dir()
                && about.modified().is_ok_and(|changed| changed.elapsed().is_ok_and(|age| age.as_secs() >= 5))
        });
        if is_settled && File::open(item.path()).is_ok_and(|folder| folder.try_lock().is_ok()) {
            let _ = fs::remove_dir_all(item.path());
        }
    }
}

/// What became of the outputs.
#[derive(Default)]
pub(crate) struct Landed {
    /// The files and links that are in place.
    pub(crate) paths: Vec<String>,
    pub(crate) problems: Vec<FileError>,
}

impl Landing {
    /// Made before the job is sent, so that a folder that cannot be written costs no work.
    pub(crate) fn prepare(destination: &Path) -> Result<Self, FileError> {
        let made_destination = !destination.exists();
        let staging = destination.join(format!("{STAGING}{:08x}", rand::random::<u32>()));
        sweep(destination);
        fs::create_dir_all(&staging).map_err(|cause| {
            FileError::at(destination)(io::Error::other(format!(
                "{cause}; choose another folder for the outputs with --output"
            )))
        })?;
        let _lock = File::open(&staging).ok().filter(|folder| folder.try_lock().is_ok());
        Ok(Self { destination: destination.to_owned(), staging, made_destination, keep_staging: false, _lock })
    }

    pub(crate) fn destination(&self) -> &Path {
        &self.destination
    }

    pub(crate) fn staging(&self) -> &Path {
        &self.staging
    }

    /// Moves what is staged of `entries` into place. Files of the same name are replaced, and no link that was
    /// there is followed.
    pub(crate) async fn land(mut self, mut entries: Vec<Entry>) -> Result<Landed, FileError> {
        blocking(move || {
            let is_staged = |entry: &Entry| self.staging.join(&entry.path).symlink_metadata().is_ok();
            entries.retain(|entry| !matches!(entry.kind, Some(Kind::Folder(_))) && is_staged(entry));
            let mut clashes = Vec::new();
            merge(&self.staging, &self.destination, &mut clashes);
            entries.retain(|entry| !is_staged(entry));

            self.keep_staging = !clashes.is_empty();
            // Under a name that no later command sweeps away.
            let refuge = PathBuf::from(format!("{}-kept", self.staging.display()));
            if self.keep_staging && fs::rename(&self.staging, &refuge).is_ok() {
                self.staging = refuge;
            }
            let kept = |(path, cause)| FileError::Io {
                path,
                cause: io::Error::other(format!("{cause}; the output is kept in {}", self.staging.display())),
            };
            let mut landed = Landed { problems: clashes.into_iter().map(kept).collect(), ..Landed::default() };
            for entry in entries {
                match self.check_link(&entry) {
                    Ok(()) => landed.paths.push(entry.path),
                    Err(refusal) => landed.problems.push(refusal),
                }
            }
            drop(self);
            Ok(landed)
        })
        .await
    }

    /// A link that stays inside by its text may still lead out through a link that the user had there.
    fn check_link(&self, entry: &Entry) -> Result<(), FileError> {
        let Some(Kind::Link(_)) = entry.kind else { return Ok(()) };
        let link = self.destination.join(&entry.path);
        if matches!((link.canonicalize(), self.destination.canonicalize()), (Ok(end), Ok(inside)) if end.starts_with(&inside))
        {
            return Ok(());
        }
        fs::remove_file(&link).map_err(FileError::at(&link))?;
        Err(FileError::refused(&entry.path, "it is a link that leads nowhere here, or leaves its folder"))
    }
}

fn merge(from: &Path, into: &Path, clashes: &mut Vec<(PathBuf, io::Error)>) {
    let items: io::Result<Vec<_>> = fs::read_dir(from).and_then(Iterator::collect);
    for item in items.map_err(|cause| clashes.push((from.to_owned(), cause))).unwrap_or_default() {
        let (source, target) = (item.path(), into.join(item.file_name()));
        let is_folder = item.file_type().is_ok_and(|kind| kind.is_dir());
        match fs::symlink_metadata(&target) {
            Ok(present) if present.is_dir() && is_folder => merge(&source, &target, clashes),
            Ok(present) if present.is_dir() != is_folder => {
                clashes.push((
                    target,
                    io::Error::new(ErrorKind::AlreadyExists, "something else of that name is in the way"),
                ));
            }
            _ => clashes.extend(fs::rename(&source, &target).err().map(|cause| (target, cause))),
        }
    }
}

impl Drop for Landing {
    fn drop(&mut self) {
        if !self.keep_staging {
            let _ = fs::remove_dir_all(&self.staging);
        }
        if self.made_destination {
            // Fails, as it should, if anything landed.
            let _ = fs::remove_dir(&self.destination);
        }
    }
}
