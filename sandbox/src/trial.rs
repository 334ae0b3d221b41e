//! Finds out whether a sandbox works, by running a program in it.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::io::AsyncReadExt;

use crate::{Process, Program, SpawnError, remove_workdir, view};

/// A trial takes a second at most; this only keeps a hung one from hanging the worker's start.
const TRIAL_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("cannot make a temporary folder: {0}")]
    Folder(io::Error),
    #[error(transparent)]
    Spawn(SpawnError),
    #[error("a trial run ended with code {0} ({1})")]
    Exit(i32, String),
    #[error(transparent)]
    Wait(#[from] io::Error),
    #[error("a trial run did not end")]
    Hung,
}

/// `name` is looked for on the `PATH`, unless it is an absolute path.
pub(crate) fn find_executable(name: &str) -> Result<PathBuf, String> {
    let path = std::env::var_os("PATH").unwrap_or_else(|| view::PATH.into());
    let mut places = std::env::split_paths(&path).map(|folder| folder.join(name));
    places.find(|file| file.is_absolute() && file.is_file()).ok_or_else(|| format!("`{name}` is not on the PATH"))
}

pub(crate) async fn run(
    spawn: impl FnOnce(&Program) -> Result<Process, SpawnError> + Send + 'static,
) -> Result<(), Failure> {
    let folder = tempfile::tempdir().map_err(Failure::Folder)?;
    let outcome = tokio::time::timeout(TRIAL_TIME, run_in(folder.path(), spawn)).await;
    let _ = remove_workdir(folder.path());
    outcome.unwrap_or(Err(Failure::Hung))
}

async fn run_in(
    folder: &Path,
    spawn: impl FnOnce(&Program) -> Result<Process, SpawnError> + Send + 'static,
) -> Result<(), Failure> {
    let program = Program::new(["sh", "-c", ": >trial && : >/tmp/trial"].map(String::from).into(), folder);
    let spawned = tokio::task::spawn_blocking(move || spawn(&program)).await.map_err(io::Error::from)?;
    let mut process = spawned.map_err(Failure::Spawn)?;
    let (_, mut stderr) = process.take_output();
    let mut complaint = String::new();
    let _ = stderr.read_to_string(&mut complaint).await;
    match process.wait().await? {
        0 => Ok(()),
        code => Err(Failure::Exit(code, complaint.trim().to_owned())),
    }
}
