//! A running program, under a supervisor that outlives the caller just long enough to clean up.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::process::{Child, ChildStderr, ChildStdout, Command};

use crate::SpawnError;
use crate::child_setup::ChildSetup;

/// How long a drop may block. Killing takes milliseconds unless a process is stuck in the kernel.
const DROP_PATIENCE: Duration = Duration::from_secs(1);

/// A command that runs the arguments added to it under the supervisor, with an empty environment.
///
/// A parent-death signal would not do in its place: that follows the thread that spawned, reaches one process only,
/// and is set too late to cover bubblewrap's start.
pub(crate) fn supervisor() -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", include_str!("supervise.sh"), "troupe-supervisor"]).env_clear();
    command
}

/// A program and everything that it starts. Dropping it kills them all, and waits up to a second for that.
#[derive(Debug)]
pub struct Process {
    supervisor: Child,
    /// The other end is the supervisor's standard input.
    lifeline: UnixStream,
    /// How many processes stand between the supervisor and the program.
    wrappers: usize,
}

impl Process {
    pub(crate) fn start(mut command: Command, setup: ChildSetup, wrappers: usize) -> Result<Self, SpawnError> {
        let (lifeline, other_end) = UnixStream::pair().map_err(SpawnError::Start)?;
        command.stdin(OwnedFd::from(other_end)).stdout(Stdio::piped()).stderr(Stdio::piped());
        setup.attach_to(&mut command);
        Ok(Self { supervisor: command.spawn().map_err(SpawnError::Start)?, lifeline, wrappers })
    }

    /// The program's stdout and stderr. It stalls when one of them is not read.
    ///
    /// # Panics
    /// When called a second time.
    pub fn take_output(&mut self) -> (ChildStdout, ChildStderr) {
        self.supervisor.stdout.take().zip(self.supervisor.stderr.take()).expect("the output is taken only once")
    }

    /// Waits until the program and all its descendants are gone. Cancel-safe, and may be called again.
    ///
    /// The result is a shell's: the exit code, or 128 plus the signal; 127 if the program was not found and 126 if it
    /// is not executable, with a line on its stderr.
    pub async fn wait(&mut self) -> io::Result<i32> {
        let group = self.supervisor_id();
        let status = self.supervisor.wait().await?;
        // Something is left only if the supervisor was killed, or the system does not list a process's children.
        if let Some(group) = group {
            let _ = kill_process_group(group, Signal::KILL);
        }
        Ok(status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default()))
    }

    /// Sends SIGTERM to the program. One that is still being started is killed.
    pub fn terminate(&self) {
        let Some(supervisor) = self.supervisor_id() else { return };
        let Some(started) = children(supervisor) else {
            let _ = kill_process_group(supervisor, Signal::TERM);
            return;
        };
        // The supervisor's first child watches the lifeline. Adopted orphans come last in each list.
        let outermost = started.get(1).copied();
        let program = (0..self.wrappers).fold(outermost, |parent, _| children(parent?)?.first().copied());
        // Until it has called exec it is a copy of the supervisor, whose signal handler would swallow the signal.
        let command_line = |id: Pid| std::fs::read(format!("/proc/{}/cmdline", id.as_raw_nonzero())).ok();
        match program.filter(|&program| command_line(program) != command_line(supervisor)) {
            // An error means that it has just ended.
            Some(program) => _ = kill_process(program, Signal::TERM),
            None => self.kill(),
        }
    }

    /// Kills the program and all its descendants.
    pub fn kill(&self) {
        // An error means that the supervisor has already ended.
        let _ = self.lifeline.shutdown(Shutdown::Write);
        // An unconfined program that stops its process group stops the supervisor too.
        if let Some(group) = self.supervisor_id() {
            let _ = kill_process_group(group, Signal::CONT);
        }
    }

    /// `None` once it has been reaped, after which the id may be another process's.
    fn supervisor_id(&self) -> Option<Pid> {
        Pid::from_raw(self.supervisor.id()?.try_into().ok()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        // The supervisor's end closes when it exits. Waiting for that lets the caller delete the workdir next.
        if self.supervisor.id().is_some() && self.lifeline.set_read_timeout(Some(DROP_PATIENCE)).is_ok() {
            let _ = self.lifeline.read_exact(&mut [0]);
        }
    }
}

/// Oldest first. `None` if the system does not tell.
fn children(parent: Pid) -> Option<Vec<Pid>> {
    let list = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", parent.as_raw_nonzero())).ok()?;
    Some(list.split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?)).collect())
}
