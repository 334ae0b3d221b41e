//! Where a job's outputs land: first in a hidden folder, and only when all is checked in the user's own.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::{FileError, blocking};

pub(crate) struct Landing {
    destination: PathBuf,
    staging: PathBuf,
    made_destination: bool,
    keep_staging: bool,
}

impl Landing {
    /// Made before the job is sent, so that a folder that cannot be written costs no work.
    pub(crate) fn prepare(destination: &Path) -> Result<Self, FileError> {
        let made_destination = !destination.exists();
        let staging = destination.join(format!(".troupe-{:08x}", rand::random::<u32>()));
        fs::create_dir_all(&staging).map_err(FileError::at(destination))?;
        Ok(Self { destination: destination.to_owned(), staging, made_destination, keep_staging: false })
    }

    pub(crate) fn staging(&self) -> &Path {
        &self.staging
    }

    /// Moves the outputs into place. Files of the same name are replaced, and no link there is followed.
    pub(crate) async fn land(mut self) -> Result<(), FileError> {
        blocking(move || {
            merge(&self.staging, &self.destination).map_err(|(path, cause)| {
                self.keep_staging = true;
                let cause = format!("{cause}; the outputs that did not land are kept in {}", self.staging.display());
                FileError::Io { path, cause: io::Error::other(cause) }
            })?;
            drop(self);
            Ok(())
        })
        .await
    }
}

fn merge(from: &Path, into: &Path) -> Result<(), (PathBuf, io::Error)> {
    let items: io::Result<Vec<_>> = fs::read_dir(from).and_then(Iterator::collect);
    for item in items.map_err(|cause| (from.to_owned(), cause))? {
        let (source, target) = (item.path(), into.join(item.file_name()));
        let is_folder = item.file_type().is_ok_and(|kind| kind.is_dir());
        let moved = match fs::symlink_metadata(&target) {
            Ok(present) if present.is_dir() && is_folder => {
                merge(&source, &target)?;
                continue;
            }
            Ok(present) if present.is_dir() != is_folder => {
                Err(io::Error::new(ErrorKind::AlreadyExists, "something else of that name is in the way"))
            }
            _ => fs::rename(&source, &target),
        };
        moved.map_err(|cause| (target, cause))?;
    }
    Ok(())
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
