//! A running program, under a supervisor that outlives the caller just long enough to clean up.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::{Child, ChildStderr, ChildStdout, Command};

use crate::child_setup::ChildSetup;
use crate::container::Report;
use crate::job::{Job, Shape};
use crate::limits::{Cgroup, Watch, Watchdog};
use crate::procfs::{self, Proc};
use crate::{Limit, Ports, SpawnError};

/// How long a drop may block. Killing takes milliseconds unless a process is stuck in the kernel, but an engine takes
/// a good part of a second to remove a container.
const DROP_PATIENCE: Duration = Duration::from_secs(1);
const ENGINE_PATIENCE: Duration = Duration::from_secs(10);

/// A command that runs the arguments added to it under the supervisor, with an empty environment.
///
/// A parent-death signal would not do in its place: that follows the thread that spawned, reaches one process only,
/// and is set too late to cover bubblewrap's start.
pub(crate) fn supervisor(watch: &Watch, setup: &mut ChildSetup) -> Result<Command, SpawnError> {
    setup.cgroups = watch.cgroup().map(Cgroup::doors).transpose().map_err(SpawnError::Cgroup)?.unwrap_or_default();
    setup.cores = watch.cores.clone();
    setup.adopts_orphans = true;
    let mut command = Command::new("/bin/sh");
    command.args(["-c", include_str!("supervise.sh"), "troupe-supervisor", &setup.cgroups.len().to_string()]);
    command.env_clear();
    Ok(command)
}

/// A program and everything that it starts. Dropping it kills them all, and waits for that: up to a second, or ten for
/// a container.
#[derive(Debug)]
pub struct Process {
    supervisor: Child,
    /// The other end is the supervisor's standard input.
    lifeline: Arc<UnixStream>,
    job: Arc<Job>,
    watchdog: Watchdog,
    pub(crate) report: Option<Report>,
    code: Option<i32>,
}

impl Process {
    pub(crate) fn start(mut command: Command, setup: ChildSetup, shape: Shape, watch: Watch) -> io::Result<Self> {
        let (lifeline, other_end) = UnixStream::pair()?;
        command.stdin(OwnedFd::from(other_end)).stdout(Stdio::piped()).stderr(Stdio::piped());
        setup.attach_to(&mut command);
        let supervisor = command.spawn()?;
        let (lifeline, job) = (Arc::new(lifeline), Job::new(shape, id_of(&supervisor).and_then(Proc::open)));
        let (their_lifeline, their_job) = (lifeline.clone(), job.clone());
        let watchdog = watch.start(&job, Arc::new(move || kill(&their_lifeline, &their_job)));
        let watchdog = watchdog.inspect_err(|_| kill(&lifeline, &job))?;
        Ok(Self { supervisor, lifeline, job, watchdog, report: None, code: None })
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
    /// is not executable, with a line on its stderr. A container engine's own failure is an error.
    pub async fn wait(&mut self) -> io::Result<i32> {
        let group = id_of(&self.supervisor);
        let status = self.supervisor.wait().await?;
        // Something is left only if the supervisor was killed, or the system does not list a process's children.
        if let Some(group) = group {
            let _ = kill_process_group(group, Signal::KILL);
        }
        self.job.mark_ended();
        self.watchdog.finish().await;
        let code = match &mut self.report {
            Some(report) => report.exit_code(status.signal().is_some()).await?,
            None => status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default()),
        };
        Ok(*self.code.insert(code))
    }

    /// After [`wait`](Self::wait), the limit that ended or broke the program.
    ///
    /// Passing the memory or disk limit is reported whatever the exit code, since a program can end before it is
    /// caught. Being refused a process is reported only if the program then failed.
    pub fn exceeded(&self) -> Option<Limit> {
        let by_engine = self.report.as_ref().is_some_and(Report::ran_out_of_memory).then_some(Limit::Memory);
        by_engine.or(self.watchdog.exceeded(self.code != Some(0)))
    }

    /// A way to reach the servers that the program runs.
    pub fn ports(&self) -> Ports {
        Ports(self.job.clone())
    }

    /// Sends SIGTERM to the program. One that is still being started is killed, and so is an image's program that has
    /// no handler, since the first process of a container would ignore the signal.
    pub fn terminate(&self) {
        let Some(group) = id_of(&self.supervisor) else { return };
        let Some(supervisor) = self.job.supervisor.as_ref().filter(|supervisor| supervisor.lists_children()) else {
            let _ = kill_process_group(group, Signal::TERM);
            return;
        };
        let would_notice = |program: &Proc| match self.job.shape {
            Shape::Container { has_init: false, .. } => handles_sigterm(program),
            // Until it has called exec it is a copy of its parent, whose signal handler would swallow the signal.
            _ => program.read("cmdline").ok() != self.job.first().unwrap_or(supervisor).read("cmdline").ok(),
        };
        if !self.job.program().is_some_and(|program| would_notice(&program) && program.signal(Signal::TERM)) {
            self.kill();
        }
    }

    /// Kills the program and all its descendants.
    pub fn kill(&self) {
        kill(&self.lifeline, &self.job);
        // An unconfined program that stops its process group stops the supervisor too.
        if let Some(group) = id_of(&self.supervisor) {
            let _ = kill_process_group(group, Signal::CONT);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        self.job.mark_ended();
        // The supervisor's end closes when it exits. Waiting for that lets the caller delete the workdir next.
        let patience = if self.report.is_some() { ENGINE_PATIENCE } else { DROP_PATIENCE };
        if self.supervisor.id().is_some() && self.lifeline.set_read_timeout(Some(patience)).is_ok() {
            let _ = (&*self.lifeline).read_exact(&mut [0]);
        }
    }
}

fn kill(lifeline: &UnixStream, job: &Job) {
    // An error means that the supervisor has already ended.
    let _ = lifeline.shutdown(Shutdown::Write);
    // The engine will do the same, but takes its time.
    if matches!(job.shape, Shape::Container { .. })
        && !job.has_ended()
        && let Some(first) = job.first()
    {
        first.signal(Signal::KILL);
    }
}

fn handles_sigterm(process: &Proc) -> bool {
    let status = process.read("status").unwrap_or_default();
    let mask = |key| procfs::words(&status, key).next().and_then(|mask| u64::from_str_radix(mask, 16).ok());
    // One that blocks it may be waiting for it, as an init does.
    ["SigCgt:", "SigBlk:"].into_iter().filter_map(mask).any(|mask| mask & 1 << (libc::SIGTERM - 1) != 0)
}

/// `None` once it has been reaped, after which the id may be another process's.
fn id_of(child: &Child) -> Option<Pid> {
    Pid::from_raw(child.id()?.try_into().ok()?)
}
