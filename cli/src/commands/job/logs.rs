//! `troupe job logs`

use std::path::Path;

use anyhow::{Result, bail};
use serde_json::json;
use tokio::sync::mpsc;
use troupe_jobs::{Event, LogPart};

use super::Named;
use super::view::View;
use crate::output::Output;

/// More than a worker keeps, so only `--follow` gets there.
const MAX_JSON_BYTES: usize = 128 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only the first N lines
    #[arg(long, value_name = "N", conflicts_with = "tail")]
    head: Option<usize>,
    /// Only the last N lines, and with --follow all after them
    #[arg(long, value_name = "N")]
    tail: Option<u32>,
    /// Go on until the job ends. Ctrl-C leaves it running
    #[arg(long, short)]
    follow: bool,
    #[command(flatten)]
    job: Named,
}

pub(super) async fn run(Args { mut head, tail, follow, job }: Args, home: &Path, output: &Output) -> Result<()> {
    let (mut view, mut collected) = (View::new(&job.id, output), [Vec::new(), Vec::new()]);
    job.with_job(home, async |handle| {
        let (events, mut happenings) = mpsc::channel(16);
        let reading = async move { handle.logs(tail.map_or(LogPart::All, LogPart::LastLines), follow, &events).await };
        let mut reading = std::pin::pin!(futures_util::future::maybe_done(reading));
        while head != Some(0) && !view.has_no_reader() {
            let mut event = tokio::select! {
                () = &mut reading, if reading.as_mut().output_mut().is_none() => continue,
                event = happenings.recv() => match event {
                    Some(Event::Status(_)) => continue,
                    Some(event) => event,
                    None => break,
                },
            };
            let is_stderr = matches!(event, Event::Stderr(_));
            if let Event::Stdout(bytes) | Event::Stderr(bytes) = &mut event {
                if let Some(lines) = &mut head {
                    let kept: Vec<_> = bytes.split_inclusive(|&byte| byte == b'\n').take(*lines).collect();
                    *lines -= kept.iter().filter(|line| line.ends_with(b"\n")).count();
                    bytes.truncate(kept.iter().map(|line| line.len()).sum());
                }
                if output.json {
                    collected[usize::from(is_stderr)].extend_from_slice(bytes);
                    if collected.iter().map(Vec::len).sum::<usize>() > MAX_JSON_BYTES {
                        bail!("the log is over 128 MiB; read it without --json");
                    }
                    continue;
                }
            }
            view.show(event).await;
        }
        Ok(reading.take_output().transpose().map(drop)?)
    })
    .await?;
    if let Some(error) = view.finish().lost {
        bail!("the log could not be written: {error}");
    }
    let [stdout, stderr] = collected.each_ref().map(|bytes| String::from_utf8_lossy(bytes));
    output.result(&json!({ "job_id": job.id, "stdout": stdout, "stderr": stderr }), "")
}
