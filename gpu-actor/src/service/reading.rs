//! Sending a job's status, log and outputs, from wherever the client has got to.

use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use prost::Message;
use troupe_actors::{Error, ErrorKind, Result, Sender};
use troupe_jobs::files::Tree;
use troupe_jobs::wire::watch_request::Log as Start;
use troupe_jobs::wire::{FetchEvent, FetchRequest, Log, Phase, WatchEvent, WatchRequest, fetch_event, watch_event};

use crate::blocking;
use crate::job::{Job, list_outputs};
use crate::state::State;

/// A download can change the status far more often than anyone can read.
const BETWEEN_STATUSES: Duration = Duration::from_millis(200);

pub(super) fn still_running() -> Error {
    Error::new(ErrorKind::InvalidArgument, "the job has not ended")
}

fn gone() -> Error {
    Error::new(ErrorKind::NotFound, "it no longer keeps the job's outputs")
}

pub(super) async fn watch(
    state: &State,
    job: &Job,
    request: WatchRequest,
    mut reports: Sender<WatchEvent>,
) -> Result<()> {
    if request.follow {
        job.renew(request.reads_all);
    }
    let mut report = async |event| reports.send(WatchEvent { event: Some(event) }).await;
    if request.log.is_some() && job.has_ended() && !state.journal.folder(&job.name).exists() {
        report(watch_event::Event::Log(Log { skipped: u64::MAX, ..Log::default() })).await?;
    }
    let log = job.log.clone();
    let (mut from, mut skip) = match request.log {
        Some(Start::From(offset)) => (offset, 0),
        Some(Start::LastLines(lines)) => blocking(move || log.last_lines(lines)).await,
        None => (u64::MAX, 0),
    };
    let (mut changes, mut told) = (job.status.subscribe(), None);
    loop {
        // In this order, so that the log of a job that has ended is whole.
        let (status, end) = (changes.borrow_and_update().clone(), job.log.end());
        let is_last = !request.follow || status.phase() == Phase::Ended;
        if !is_last && told.as_ref() != Some(&status) {
            report(watch_event::Event::Status(status.clone())).await?;
        }
        while from < end && (is_last || !changes.has_changed().unwrap_or(false)) {
            let mut log = job.log.read(from).await;
            if let Some(first) = log.pieces.first_mut() {
                first.bytes.advance(skip.min(first.bytes.len()));
            }
            (from, skip) = (log.next, 0);
            state.throttle.pass(log.encoded_len() as u64).await;
            report(watch_event::Event::Log(log)).await?;
            if request.reads_all {
                job.log.note_sent(from);
            }
        }
        if is_last {
            return report(watch_event::Event::Status(status)).await;
        }
        let phase = status.phase;
        told = Some(status);
        tokio::select! {
            () = job.log.grows_past(from) => {}
            _ = changes.changed() => drop(tokio::time::timeout(BETWEEN_STATUSES, changes.wait_for(|now| now.phase != phase)).await),
        }
    }
}

pub(super) async fn fetch(
    state: &Arc<State>,
    job: &Job,
    request: FetchRequest,
    mut reports: Sender<FetchEvent>,
) -> Result<()> {
    if !job.has_ended() {
        return Err(still_running());
    } else if !state.journal.folder(&job.name).exists() {
        return Err(gone());
    }
    let outputs = list_outputs(state, &job.name, state.policy.max_disk_bytes)
        .await
        .map_err(|failure| Error::new(ErrorKind::Internal, failure))?;
    let mut contents =
        Tree::at(&state.journal.out(&job.name), outputs.entries.clone()).contents(request.offset, request.zstd);
    reports.send(FetchEvent { event: Some(fetch_event::Event::Outputs(outputs)) }).await?;
    while let Some(data) = contents.next().await.map_err(|_| gone())? {
        state.throttle.pass(data.bytes.len() as u64).await;
        reports.send(FetchEvent { event: Some(fetch_event::Event::Data(data)) }).await?;
    }
    Ok(())
}
