//! Which GPUs the provider has paused. That outlasts a restart: each has an empty file, named by its UUID.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;

const FOLDER: &str = "paused-v1";

pub(crate) fn is_paused(state: &Path, uuid: &str) -> bool {
    state.join(FOLDER).join(uuid).exists()
}

pub(crate) fn set(state: &Path, uuid: &str, paused: bool) -> io::Result<()> {
    let folder = state.join(FOLDER);
    fs::create_dir_all(&folder)?;
    match if paused { File::create(folder.join(uuid)).map(drop) } else { fs::remove_file(folder.join(uuid)) } {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => File::open(folder)?.sync_all(),
    }
}
