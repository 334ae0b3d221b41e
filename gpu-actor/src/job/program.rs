//! Running a job's program, and watching over it: its log, its progress, its limits and its end.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use tokio::io::AsyncReadExt;
use tokio::process::{ChildStderr, ChildStdout};
use tokio_util::sync::CancellationToken;
use troupe_jobs::wire::{GpuReading, Phase};
use troupe_jobs::{Code, Failure};
use troupe_sandbox::{Limit, Limits, Process, Program, Sandbox};

use super::log::{LogWriter, RECORD_BYTES};
use super::run::Exit;
use super::{Job, progress};
use crate::state::State;
use crate::{blocking, disk_failure};

/// Between SIGTERM and SIGKILL: time to write a small checkpoint.
const TERMINATION_GRACE: Duration = Duration::from_secs(5);
/// Without a sandbox a stray descendant may hold the pipes open. They are given up after this much silence.
const PIPE_LINGER: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Running<'a> {
    pub(super) state: &'a Arc<State>,
    pub(super) job: &'a Job,
    pub(super) workdir: &'a Path,
    pub(super) limits: Limits,
}

impl Running<'_> {
    /// Returns once the program and all its descendants are gone. An error means that it did not start.
    pub(super) async fn run(&self, sandbox: &Sandbox, program: Program, log: &mut LogWriter) -> Result<Exit, Failure> {
        let progress_file = sandbox.work_path(self.workdir).join(progress::FILE_NAME);
        let program = program.env("TROUPE_PROGRESS", progress_file.to_string_lossy()).limits(self.limits);
        let sandbox = sandbox.clone();
        let mut process =
            blocking(move || sandbox.spawn(program)).await.map_err(|error| Code::BackendFailed.because(error))?;
        *self.job.ports.lock() = Some(process.ports());
        self.job.enter(Phase::Running);
        let started = std::time::Instant::now();

        let (pipes, exited) = (process.take_output(), CancellationToken::new());
        let waiting = async {
            let ended = self.wait(&mut process).await;
            exited.cancel();
            (ended, started.elapsed())
        };
        let logging = async {
            if let Err(error) = self.copy_log(pipes, log, &exited).await {
                self.job.stop(disk_failure("write the job's log", error));
            }
        };
        let (((code, stopped), duration), (), _) =
            tokio::join!(waiting, logging, exited.run_until_cancelled(self.report()));
        self.job.ports.lock().take();
        // A program may well get over a child that was killed or refused, but what it wrote past the limit stays.
        let failure = stopped.or_else(|| {
            process.exceeded().filter(|&limit| code != 0 || limit == Limit::Disk).map(|limit| self.over(limit))
        });
        blocking(move || drop(process)).await;
        Ok(Exit { code, failure, duration, tokens: None })
    }

    async fn wait(&self, process: &mut Process) -> (i32, Option<Failure>) {
        let stopped = tokio::select! {
            _ = process.wait() => None,
            why = self.job.stopped() => Some(why),
        };
        if stopped.is_some() {
            process.terminate();
            let grace = tokio::time::timeout(TERMINATION_GRACE, process.wait());
            self.job.abandoned.run_until_cancelled(grace).await;
            process.kill();
        }
        match process.wait().await {
            Ok(code) => (code, stopped),
            Err(error) => (1, Some(Code::BackendFailed.because(error))),
        }
    }

    fn over(&self, limit: Limit) -> Failure {
        let size = |bytes: Option<u64>| ByteSize(bytes.unwrap_or_default()).display().si();
        let Limits { memory_bytes, disk_bytes, processes, .. } = self.limits;
        match limit {
            Limit::Memory => Code::OomError
                .because(format_args!("the job ran out of memory, of which it had {}", size(memory_bytes))),
            Limit::Disk => Code::LimitExceeded
                .because(format_args!("the job ran out of disk, of which it had {}", size(disk_bytes))),
            _ => Code::LimitExceeded.because(format_args!(
                "the job reached its limit of {} processes and threads",
                processes.unwrap_or_default()
            )),
        }
    }

    async fn copy_log(
        &self,
        (mut stdout, mut stderr): (ChildStdout, ChildStderr),
        log: &mut LogWriter,
        exited: &CancellationToken,
    ) -> std::io::Result<()> {
        let (mut out, mut err, mut open) = (vec![0; RECORD_BYTES], vec![0; RECORD_BYTES], [true, true]);
        // What the pipes held at the exit is read however long that takes, but a stray writer cannot go on for ever.
        let mut reads_left = 64;
        while open.contains(&true) && reads_left > 0 {
            exited.run_until_cancelled(self.job.log.room()).await;
            reads_left -= u32::from(exited.is_cancelled());
            let (is_stderr, read) = tokio::select! {
                read = stderr.read(&mut err), if open[1] => (true, read?),
                read = stdout.read(&mut out), if open[0] => (false, read?),
                () = async { exited.cancelled().await; tokio::time::sleep(PIPE_LINGER).await } => break,
            };
            open[usize::from(is_stderr)] = read > 0;
            log.append(is_stderr, if is_stderr { &err[..read] } else { &out[..read] }).await?;
        }
        Ok(())
    }

    async fn report(&self) {
        loop {
            tokio::time::sleep(REPORT_EVERY).await;
            let (state, workdir, gpus) = (self.state.clone(), self.workdir.to_owned(), self.job.status().gpus);
            let look = move || {
                (progress::read(&workdir), gpus.iter().map(|uuid| state.reading(uuid)).collect::<Vec<GpuReading>>())
            };
            let (progress, readings) = blocking(look).await;
            self.job.status.send_if_modified(|status| {
                // A program that rewrites the file leaves it empty for a moment.
                let progress = progress.or_else(|| status.progress.clone());
                let is_news = (&progress, &readings) != (&status.progress, &status.readings);
                (status.progress, status.readings) = (progress, readings);
                is_news
            });
        }
    }
}
