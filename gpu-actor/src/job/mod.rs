//! A job that the worker has taken. It lives apart from any call, and callers come and go.

pub(crate) mod inference;
pub(crate) mod log;
mod program;
mod progress;
mod run;

use std::time::Duration;

use log::Log;
use parking_lot::Mutex;
pub(crate) use run::{Plan, Task, list_outputs, run};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use troupe_jobs::spec::{DEFAULT_LEASE, LEASES};
use troupe_jobs::wire::{JobStatus, Offer, Phase, Progress};
use troupe_jobs::{Code, Failure};
use troupe_sandbox::Ports;

/// A program with a full log waits this long for a reader that has gone silent, however long its lease.
const READER_PATIENCE: Duration = DEFAULT_LEASE;

pub(crate) struct Job {
    /// In the journal.
    pub(crate) name: String,
    pub(crate) status: watch::Sender<JobStatus>,
    pub(crate) log: Log,
    /// While its program runs.
    pub(crate) ports: Mutex<Option<Ports>>,
    /// Nobody will come for it any more, so nothing need wait.
    pub(crate) abandoned: CancellationToken,
    lease: watch::Sender<Lease>,
    stop: watch::Sender<Option<Failure>>,
}

#[derive(Clone, Copy)]
struct Lease {
    length: Duration,
    until: Instant,
    detached: bool,
}

impl Job {
    pub(crate) fn new(name: String, status: JobStatus, log: Log) -> Self {
        let lease = watch::Sender::new(Lease { length: Duration::ZERO, until: Instant::now(), detached: false });
        let (status, stop) = (watch::Sender::new(status), watch::Sender::new(None));
        Self { name, status, log, ports: Mutex::default(), abandoned: CancellationToken::new(), lease, stop }
    }

    pub(crate) fn status(&self) -> JobStatus {
        self.status.borrow().clone()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.status.borrow().phase() == Phase::Ended
    }

    /// Starts the lease that an offer asks for. Attaching to a detached job leaves it as it is.
    pub(crate) fn lease_by(&self, offer: &Offer) {
        if self.lease.borrow().detached && !offer.detached {
            return;
        }
        let length = Duration::from_millis(offer.lease_ms).clamp(*LEASES.start(), *LEASES.end());
        let lease = Lease { length, until: Instant::now() + length, detached: offer.detached };
        self.lease.send_replace(lease);
        self.log.wait_for_reader((!offer.detached).then(|| Instant::now() + READER_PATIENCE));
        let until = offer.detached.then(|| troupe_uplink::unix_now() + length.as_secs());
        self.status.send_modify(|status| status.detached_until = until);
    }

    pub(crate) fn renew(&self, reads_all: bool) {
        let Lease { length, detached, .. } = *self.lease.borrow();
        if !detached {
            self.lease.send_modify(|lease| lease.until = Instant::now() + length);
        }
        if reads_all {
            self.log.wait_for_reader(Some(Instant::now() + READER_PATIENCE));
        }
    }

    /// Once the job has ended, its lease only says how long a draining worker waits for the client.
    fn shorten_lease(&self) {
        self.lease.send_modify(|lease| {
            lease.length = lease.length.min(DEFAULT_LEASE);
            lease.until = lease.until.min(Instant::now() + DEFAULT_LEASE);
        });
    }

    async fn lease_expired(&self) -> Failure {
        let mut changes = self.lease.subscribe();
        loop {
            let Lease { length, until, detached } = *changes.borrow_and_update();
            if tokio::time::timeout_at(until, changes.changed()).await.is_err() {
                let length = humantime::format_duration(length);
                return Code::LeaseExpired.because(match detached {
                    true => format!(
                        "the job was stopped after the {length} that it was left for; give --detach a longer time"
                    ),
                    false => {
                        format!("the job was stopped, as its worker heard nothing of its client for {length}; see --lease and --detach")
                    }
                });
            }
        }
    }

    /// The first reason stands.
    pub(crate) fn stop(&self, why: Failure) {
        self.stop.send_modify(|stop| _ = stop.get_or_insert(why));
    }

    async fn stopped(&self) -> Failure {
        let stop = self.stop.subscribe().wait_for(Option::is_some).await.ok().and_then(|stop| stop.clone());
        stop.unwrap_or_else(|| Code::Internal.because("the job is gone"))
    }

    /// Does `work` unless the job is stopped first.
    async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        tokio::select! {
            biased;
            why = self.stopped() => Err(why),
            done = work => done,
        }
    }

    fn enter(&self, phase: Phase) {
        self.status.send_modify(|status| {
            status.set_phase(phase);
            status.readings.clear();
            if phase == Phase::Running {
                (status.started_at, status.progress) = (Some(troupe_uplink::unix_now()), None);
            }
        });
    }

    /// Tells watchers what the worker is doing for the job.
    fn tell(&self, message: String) {
        let progress = Some(Progress { fraction: None, message });
        self.status.send_if_modified(|status| std::mem::replace(&mut status.progress, progress.clone()) != progress);
    }
}
