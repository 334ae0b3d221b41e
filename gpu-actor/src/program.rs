//! Watching over a job's running program: its logs, its timeout and its cancellation.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use sha2::{Digest, Sha256};
use tokio::io::AsyncReadExt;
use tokio::process::{ChildStderr, ChildStdout};
use tokio_util::sync::CancellationToken;
use troupe_actors::{Receiver, Result, Sender};
use troupe_jobs::receipt::Ending;
use troupe_jobs::wire::run_event::Event;
use troupe_jobs::wire::run_request::Step;
use troupe_jobs::wire::{RunEvent, RunRequest};
use troupe_sandbox::Process;

/// Between SIGTERM and SIGKILL: time to write a small checkpoint.
const TERMINATION_GRACE: Duration = Duration::from_secs(5);
/// Without a sandbox a stray descendant may hold the pipes open. They are given up after this much silence.
const PIPE_LINGER: Duration = Duration::from_secs(1);
/// Fits one data channel frame.
const LOG_PIECE_BYTES: usize = 60_000;

pub(crate) struct Ended {
    pub(crate) ending: Ending,
    pub(crate) exit_code: i32,
    pub(crate) duration: Duration,
}

pub(crate) async fn report(reports: &mut Sender<RunEvent>, event: Event) -> Result<()> {
    reports.send(RunEvent { event: Some(event) }).await
}

/// Returns once the program and all its descendants are gone. If the client is gone first, they are killed at once.
pub(crate) async fn wait(
    process: &mut Process,
    steps: &mut Receiver<RunRequest>,
    timeout: Duration,
    stopping: &CancellationToken,
) -> Result<Ended> {
    let started = Instant::now();
    let cancelled = async {
        loop {
            match steps.next().await? {
                Some(RunRequest { step: Some(Step::Cancel(_)) }) => return Ok(Ending::Cancelled),
                Some(_) => {}
                // A client may finish its side and go on listening; if it leaves, the handler is dropped.
                None => std::future::pending().await,
            }
        }
    };
    let ending: Result<Ending> = tokio::select! {
        _ = process.wait() => Ok(Ending::Exited),
        () = tokio::time::sleep(timeout) => Ok(Ending::TimedOut),
        () = stopping.cancelled() => Ok(Ending::Cancelled),
        ending = cancelled => ending,
    };
    if ending != Ok(Ending::Exited) {
        if ending.is_ok() {
            process.terminate();
            let _ = tokio::time::timeout(TERMINATION_GRACE, process.wait()).await;
        }
        process.kill();
    }
    let exit_code = process.wait().await?;
    Ok(Ended { ending: ending?, exit_code, duration: started.elapsed() })
}

/// Sends stdout and stderr as they come, and returns their digests. A slow client slows the program.
pub(crate) async fn forward_logs(
    (mut stdout, mut stderr): (ChildStdout, ChildStderr),
    reports: &mut Sender<RunEvent>,
    exited: &CancellationToken,
) -> Result<[[u8; 32]; 2]> {
    let mut hashers = [Sha256::new(), Sha256::new()];
    let mut open = [true, true];
    let (mut out, mut err) = (BytesMut::new(), BytesMut::new());
    while open.contains(&true) {
        for buffer in [&mut out, &mut err] {
            buffer.reserve(LOG_PIECE_BYTES);
        }
        let (mut out_piece, mut err_piece) =
            ((&mut stdout).take(LOG_PIECE_BYTES as u64), (&mut stderr).take(LOG_PIECE_BYTES as u64));
        let (pipe, piece, event): (usize, _, fn(_) -> Event) = tokio::select! {
            read = out_piece.read_buf(&mut out), if open[0] => (0, read.map(|_| out.split())?, Event::Stdout),
            read = err_piece.read_buf(&mut err), if open[1] => (1, read.map(|_| err.split())?, Event::Stderr),
            () = async { exited.cancelled().await; tokio::time::sleep(PIPE_LINGER).await } => break,
        };
        open[pipe] = !piece.is_empty();
        if open[pipe] {
            hashers[pipe].update(&piece);
            report(reports, event(piece.freeze())).await?;
        }
    }
    Ok(hashers.map(|hasher| hasher.finalize().into()))
}
