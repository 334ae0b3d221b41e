//! A confined process.
//!
//! A [`Sandbox`] starts a [`Program`] and gives back a [`Process`]. Nothing that the program starts outlives it, the
//! `Process`, or the caller's own process.

mod bubblewrap;
mod child_setup;
mod container;
mod job;
mod limits;
mod ports;
mod process;
mod procfs;
mod program;
#[cfg(target_os = "linux")]
mod seccomp;
mod trial;
mod unconfined;
mod view;
mod workdir;

use std::io;
use std::path::{Path, PathBuf};

use bubblewrap::Bubblewrap;
use container::Container;
pub use container::{Image, InvalidImage, PullError};
use limits::Hierarchy;
pub use limits::{Limit, Limits};
pub use ports::Ports;
pub use process::Process;
pub use program::Program;
pub use workdir::remove_workdir;

/// The sandbox does not work on this machine.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{sandbox} cannot confine jobs here: {cause}; {remedy}")]
pub struct Unavailable {
    sandbox: &'static str,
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
    #[error("{0:?} is not a GPU's UUID; `nvidia-smi -L` lists them")]
    Gpu(String),
    #[error("{0}")]
    Limits(String),
    #[error("{0}")]
    Unsupported(&'static str),
    #[error("the image {0} is not on this machine; pull it first")]
    NotPulled(Image),
    #[error("the container engine failed: {0}")]
    Engine(String),
    #[error("cannot prepare the working folder {}: {cause}", path.display())]
    Workdir { path: PathBuf, cause: io::Error },
    #[error("cannot pass in the device {}: {cause}", path.display())]
    Device { path: PathBuf, cause: io::Error },
    #[error("cannot share {} with the job: {cause}", path.display())]
    Share { path: PathBuf, cause: io::Error },
    #[error("cannot make a cgroup for the job's limits: {0}")]
    Cgroup(io::Error),
    #[error("cannot start a process: {0}")]
    Start(io::Error),
}

/// A way to run programs.
#[derive(Debug, Clone)]
pub struct Sandbox(Kind);

#[derive(Debug, Clone)]
enum Kind {
    Bubblewrap(Bubblewrap),
    Container(Container),
    None,
}

impl Sandbox {
    /// Finds bubblewrap and runs a program in it, just as a job would be run.
    pub async fn bubblewrap() -> Result<Self, Unavailable> {
        Bubblewrap::find_and_try().await.map(|found| Self(Kind::Bubblewrap(found)))
    }

    /// Finds a container engine and runs a program in it. `engine` is `podman`, `docker` or an absolute path that ends
    /// in one of them; by default the first of the two that works.
    pub async fn container(engine: Option<&str>) -> Result<Self, Unavailable> {
        Container::find_and_try(engine).await.map(|found| Self(Kind::Container(found)))
    }

    /// No confinement: the program can do whatever the caller can. It only gets a clean environment, with the
    /// caller's `PATH`, and its limits, and is cleaned up after.
    pub fn none() -> Self {
        Self(Kind::None)
    }

    pub fn name(&self) -> &'static str {
        match self.0 {
            Kind::Bubblewrap(_) => "bubblewrap",
            Kind::Container(_) => "container",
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

    /// A sentence, with the remedy, for each of `limits` that the kernel does not hold here.
    ///
    /// Under cgroup v2, the first use of limits moves this process into a new group below its own, if it is alone there.
    pub fn shortfalls(&self, limits: &Limits) -> Vec<String> {
        match &self.0 {
            Kind::Bubblewrap(_) => limits.shortfalls(bubblewrap::held(limits), Hierarchy::remedy()),
            Kind::Container(container) => container.shortfalls(limits),
            Kind::None => limits.shortfalls(limits.held_by_cgroups(), Hierarchy::remedy()),
        }
    }

    /// Fetches an image unless the engine has it, with none of the user's logins, and returns its id: `sha256:` and 64
    /// hex digits. Dropping the future stops the download.
    pub async fn pull(&self, image: &Image) -> Result<String, PullError> {
        match &self.0 {
            Kind::Container(container) => container.pull(image).await,
            _ => Err(PullError::NoEngine),
        }
    }

    /// Call it within a tokio runtime, from a thread that may block. Afterwards, delete the folder with
    /// [`remove_workdir`].
    pub fn spawn(&self, program: Program) -> Result<Process, SpawnError> {
        program.check()?;
        match &self.0 {
            Kind::Container(container) => container.spawn(&program),
            _ if program.image.is_some() => Err(SpawnError::Unsupported("an image needs Podman or Docker to run")),
            Kind::Bubblewrap(bubblewrap) => bubblewrap.spawn(&program),
            Kind::None => unconfined::spawn(&program),
        }
    }
}
