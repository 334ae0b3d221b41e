//! A confined process.
//!
//! A [`Sandbox`] starts a [`Program`] and gives back a [`Process`]. Nothing that the program starts outlives it, the
//! `Process`, or the caller's own process.

mod bubblewrap;
mod child_setup;
mod process;
mod program;
mod view;
mod workdir;

use std::io;
use std::path::{Path, PathBuf};

use bubblewrap::Bubblewrap;
use child_setup::ChildSetup;
pub use process::Process;
pub use program::Program;
pub use workdir::remove_workdir;

/// The sandbox does not work on this machine.
#[derive(Debug, Clone, thiserror::Error)]
#[error("bubblewrap cannot confine jobs here: {cause}; {remedy}")]
pub struct Unavailable {
    cause: String,
    remedy: &'static str,
}

/// The program was not started. One that is missing or not executable is reported by its exit code instead.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SpawnError {
    #[error("the command is empty; name a program to run")]
    NoCommand,
    #[error("an argument or an environment variable holds a NUL byte, which no program can be given")]
    NulByte,
    #[error("{0:?} cannot name an environment variable; use letters, digits and _, with no digit first")]
    VariableName(String),
    #[error("cannot prepare the working folder {}: {cause}", path.display())]
    Workdir { path: PathBuf, cause: io::Error },
    #[error("cannot pass in the device {}: {cause}", path.display())]
    Device { path: PathBuf, cause: io::Error },
    #[error("cannot share {} with the job: {cause}", path.display())]
    Share { path: PathBuf, cause: io::Error },
    #[error("cannot start a process: {0}")]
    Start(io::Error),
}

/// A way to run programs.
#[derive(Debug, Clone)]
pub struct Sandbox(Kind);

#[derive(Debug, Clone)]
enum Kind {
    Bubblewrap(Bubblewrap),
    None,
}

impl Sandbox {
    /// Finds bubblewrap and runs a program in it, just as a job would be run.
    pub async fn bubblewrap() -> Result<Self, Unavailable> {
        Bubblewrap::find_and_try().await.map(|found| Self(Kind::Bubblewrap(found)))
    }

    /// No confinement: the program can do whatever the caller can. It only gets a clean environment, with the
    /// caller's `PATH`, and is cleaned up after.
    pub fn none() -> Self {
        Self(Kind::None)
    }

    pub fn name(&self) -> &'static str {
        match self.0 {
            Kind::Bubblewrap(_) => "bubblewrap",
            Kind::None => "none",
        }
    }

    /// The working folder as the program sees it.
    pub fn work_path(&self, workdir: &Path) -> PathBuf {
        match self.0 {
            Kind::None => workdir.canonicalize().unwrap_or_else(|_| workdir.to_owned()),
            _ => view::WORK.into(),
        }
    }

    /// Call it within a tokio runtime, from any thread. Afterwards, delete the folder with [`remove_workdir`].
    pub fn spawn(&self, program: Program) -> Result<Process, SpawnError> {
        program.check()?;
        match &self.0 {
            Kind::Bubblewrap(bubblewrap) => bubblewrap.spawn(&program),
            Kind::None => spawn_unconfined(&program),
        }
    }
}

fn spawn_unconfined(program: &Program) -> Result<Process, SpawnError> {
    let folders = workdir::Folders::prepare(&program.workdir).map_err(|cause| program.workdir_error(cause))?;
    let path = std::env::var_os("PATH").unwrap_or_else(|| view::PATH.into());
    let mut command = process::supervisor();
    command.args(program.command_line());
    command.envs(program.environment(&path, &folders.work, &folders.tmp)).current_dir(&folders.work);
    if let Some((variable, folder)) = &program.data {
        command.env(variable, folder.canonicalize().map_err(|cause| program.workdir_error(cause))?);
    }
    Process::start(command, ChildSetup { inherit: program.descriptors.clone(), leave_root: None }, 0)
}
