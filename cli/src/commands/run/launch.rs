//! Starting a package's program, each time from a fresh copy.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixStream;
use tokio_util::task::AbortOnDropHandle;
use troupe_actors::hosting::{DATA_VARIABLE, SOCKET_VARIABLE};
use troupe_bundle::Verified;
use troupe_sandbox::{Process, Program, Sandbox, remove_workdir};

/// For the last output of a program that has ended, if nobody reads ours.
const OUTPUT_TIME: Duration = Duration::from_secs(2);

pub(super) struct Launcher {
    pub(super) package: Arc<Verified>,
    pub(super) sandbox: Sandbox,
    pub(super) home: PathBuf,
    /// The instance's own.
    pub(super) folder: PathBuf,
    pub(super) arguments: Vec<String>,
    /// With `--json`, the program's stdout goes to stderr.
    pub(super) stdout_is_ours: bool,
    pub(super) _lock: File,
}

pub(super) struct Running {
    pub(super) process: Process,
    output: AbortOnDropHandle<()>,
}

impl Launcher {
    pub(super) fn data_folder(&self) -> PathBuf {
        self.folder.join("data")
    }

    fn workdir(&self) -> PathBuf {
        self.folder.join("package")
    }

    pub(super) fn is_confined(&self) -> bool {
        self.sandbox.name() != Sandbox::none().name()
    }

    pub(super) async fn launch(&self) -> Result<(Running, UnixStream)> {
        let (package, workdir) = (self.package.clone(), self.workdir());
        let unpacking = tokio::task::spawn_blocking(move || {
            remove_workdir(&workdir).map_err(|error| anyhow!("cannot clear {}: {error}", workdir.display()))?;
            anyhow::Ok(package.unpack(&workdir)?)
        });
        unpacking.await??;

        let manifest = self.package.manifest();
        let argv = [format!("./{}", manifest.binary().path)].into_iter();
        let argv = argv.chain(manifest.args().iter().chain(&self.arguments).cloned()).collect();
        let mut program = Program::new(argv, &self.workdir()).hide(&self.home);
        if !self.is_confined() {
            let is_name = |name: &str| {
                !name.starts_with(|c: char| c.is_ascii_digit())
                    && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            };
            let ours =
                std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
            program =
                ours.filter(|(name, _)| is_name(name)).fold(program, |program, (name, value)| program.env(name, value));
            program = program.env("TROUPE_HOME", self.home.to_string_lossy());
        }
        // The program's end must block, as most languages expect.
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        // Python holds back what it prints to a pipe.
        let program = program.env("PYTHONUNBUFFERED", "1").data(DATA_VARIABLE, self.data_folder());
        let mut process = self.sandbox.spawn(program.inherit(SOCKET_VARIABLE, theirs)?)?;

        let (stdout, stderr) = process.take_output();
        let to: Box<dyn AsyncWrite + Send + Unpin> =
            if self.stdout_is_ours { Box::new(tokio::io::stderr()) } else { Box::new(tokio::io::stdout()) };
        let output = tokio::spawn(async {
            tokio::join!(pass_on(stdout, to), pass_on(stderr, tokio::io::stderr()));
        });
        Ok((Running { process, output: AbortOnDropHandle::new(output) }, UnixStream::from_std(ours)?))
    }
}

impl Drop for Launcher {
    fn drop(&mut self) {
        // What stays is cleared at the next start.
        let _ = remove_workdir(self.workdir());
    }
}

/// The program goes on even if our own output is closed.
async fn pass_on(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
    if tokio::io::copy(&mut from, &mut to).await.is_err() {
        let _ = tokio::io::copy(&mut from, &mut tokio::io::sink()).await;
    }
}

impl Running {
    /// Gives the program `grace` to end, and then kills it. The exit code, if it ended by itself.
    pub(super) async fn end(mut self, grace: Duration) -> Option<i32> {
        let code = tokio::time::timeout(grace, self.process.wait()).await.ok().and_then(Result::ok);
        drop(self.process);
        let _ = tokio::time::timeout(OUTPUT_TIME, self.output).await;
        code
    }
}
