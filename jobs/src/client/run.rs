//! Running one job: placing it, sending its inputs, and checking all that comes back.

use std::pin::{Pin, pin};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::FusedFuture;
use sha2::{Digest, Sha256};
use tokio::sync::mpsc;
use troupe_actors::{Connection, ErrorKind, Receiver, Sender};
use troupe_protocol::{MemberId, printable};

use super::{Error, Event, Job, JobClient, Outcome, SHORTLIST};
use crate::files::{self, Landing, Tree, Unpacker};
use crate::receipt::{Digests, Receipt};
use crate::wire::run_event::Event as Report;
use crate::wire::run_request::Step;
use crate::wire::{Accepted, Cancel, JobSpec, Outputs, RunEvent, RunRequest, SignedSpec};
use crate::{OnlineWorker, listing};

/// A worker answers an offer at once. This leaves time for the longest list of inputs on a slow link.
const OFFER_TIMEOUT: Duration = Duration::from_secs(10);
const OFFER_BYTES_PER_SEC: usize = 100_000;
/// Once the job is cancelled, a reader of its events that takes longer than this gets no more.
const STUCK_READER: Duration = Duration::from_secs(1);
/// Of the notes on outputs that did not land.
const MAX_NOTES: usize = 32;

impl JobClient {
    /// Runs `job` on the best worker that takes it. A slow reader of `events` slows the job's output.
    ///
    /// When `cancel` resolves the program is stopped, and its outputs so far and its receipt still come back.
    /// Dropping the future stops it too, and gives up both.
    pub async fn run(
        &self,
        job: Job,
        events: mpsc::Sender<Event>,
        cancel: impl Future<Output = ()>,
    ) -> Result<Outcome, Error> {
        let mut cancel = pin!(cancel.fuse());
        let (mut placed, landing, mut seen) = tokio::select! {
            sent = self.send(&job, &events) => sent?,
            () = &mut cancel => return Err(Error::Cancelled),
        };
        let outputs = placed.follow(&mut seen, cancel).await?;
        seen.outputs = files::digest(&outputs.entries);
        let unwritten = placed.download(&landing, outputs.entries.clone()).await?;
        let path = placed.connection.path().await;
        let Report::Finished(finished) = placed.next().await? else { return Err(placed.out_of_turn()) };

        let worker = &placed.worker;
        let mut receipt = Receipt::parse(&finished.receipt).map_err(|error| worker.dishonest(error))?;
        let statement = receipt.verify(&self.owner.server().root()).map_err(|error| worker.dishonest(error))?;
        let is_ours = statement.job_id == job.id
            && statement.client == MemberId::of(&self.owner.key().public())
            && statement.worker_id == worker.id.to_string();
        let gpus_stated = if statement.device == crate::CPU { 0 } else { statement.device.split(',').count() };
        let difference = statement.differs_from(&seen).or((gpus_stated != job.gpus as usize).then_some("GPUs"));
        if let Some(what) = (!is_ours).then_some("job").or(difference) {
            return Err(worker.dishonest(format_args!("its receipt does not match the {what}")));
        }
        receipt.countersign(self.owner.key());

        let landed = landing.land(outputs.entries).await?;
        let refused = outputs.refused.iter().map(|note| printable(note).chars().take(1000).collect());
        let mut notes = refused.chain(unwritten.iter().chain(&landed.problems).map(ToString::to_string));
        let mut undelivered: Vec<_> = notes.by_ref().take(MAX_NOTES).collect();
        undelivered.extend(Some(notes.count()).filter(|&more| more > 0).map(|more| format!("and {more} more")));
        Ok(Outcome { path, receipt, statement, outputs: landed.paths, undelivered })
    }

    /// Everything up to the last byte of the inputs.
    async fn send(&self, job: &Job, events: &mpsc::Sender<Event>) -> Result<(Placed, Landing, Digests), Error> {
        let tree = Tree::of_inputs(job.inputs.clone(), job.private.clone()).await?;
        let mut spec = JobSpec {
            id: job.id.clone(),
            command: job.command.clone(),
            inputs: tree.entries().to_vec(),
            gpus: job.gpus,
            min_vram: job.min_vram,
            timeout_ms: job.timeout.map_or(0, |timeout| timeout.as_millis().clamp(1, u64::MAX.into()) as u64),
        };
        // All that can fail quickly does so before the inputs are hashed.
        spec.check()?;
        let landing = Landing::prepare(&job.output)?;
        let (shortlist, ruled_out) = self.shortlist(job).await?;

        let (total, progress) = (files::total_bytes(&spec.inputs), events.clone());
        let tree = tree.hashed(move |done| drop(progress.try_send(Event::Hashing { done, total }))).await?;
        spec.inputs = tree.entries().to_vec();
        let signed = spec.sign(self.owner.key())?;
        let seen = Digests {
            spec: Sha256::digest(&signed.spec).into(),
            inputs: files::digest(&spec.inputs),
            ..Digests::default()
        };

        let mut refusals = Vec::new();
        for worker in shortlist {
            match self.offer(&worker, &signed, events).await {
                Ok(mut placed) => return placed.upload(&tree).await.map(|()| (placed, landing, seen)),
                // The job's id has been used there, and running it elsewhere would do the work twice.
                Err(cause) if cause.kind() == ErrorKind::InvalidArgument => return Err(worker.failed(cause)),
                Err(cause) => refusals.push((worker.listing.name, cause.to_string())),
            }
        }
        Err(Error::NoneFits([refusals, ruled_out].concat()))
    }

    /// The workers to ask, and the reasons against the others. Busy ones are asked too, last: only a worker
    /// itself knows whether a slot has just come free.
    async fn shortlist(&self, job: &Job) -> Result<(Vec<OnlineWorker>, Vec<(String, String)>), Error> {
        if let Some(name_or_id) = &job.worker {
            return Ok((vec![self.find(name_or_id).await?], Vec::new()));
        }
        let mut fitting = self.all_workers()?;
        if job.gpus > 0 {
            fitting = fitting.require_resource(listing::GPUS, job.gpus.into());
        }
        if job.gpus > 0 && job.min_vram > 0 {
            fitting = fitting.require_resource(listing::VRAM, job.min_vram as f64);
        }
        let found = fitting.candidates(SHORTLIST).await?;
        let ruled_out =
            found.excluded.into_iter().map(|(left, reason)| (OnlineWorker::from(left).listing.name, reason));
        match (found.ranked.is_empty(), ruled_out.collect::<Vec<_>>()) {
            (true, ruled_out) if ruled_out.is_empty() => Err(Error::NoWorker),
            (true, ruled_out) => Err(Error::NoneFits(ruled_out)),
            (false, ruled_out) => Ok((found.ranked.into_iter().map(Into::into).collect(), ruled_out)),
        }
    }

    /// The program starts only on our later `start`, so an offer that fails can safely go to another worker.
    async fn offer(
        &self,
        worker: &OnlineWorker,
        signed: &SignedSpec,
        events: &mpsc::Sender<Event>,
    ) -> Result<Placed, troupe_actors::Error> {
        let (client, connection) = self.connect(worker).await?;
        let offering = async {
            let (mut steps, mut reports) = client.run().await?;
            // If this fails, the reason is in the worker's answer.
            let _ = steps.send(RunRequest { step: Some(Step::Submit(signed.clone())) }).await;
            match reports.next().await?.and_then(|report| report.event) {
                Some(Report::Accepted(accepted)) => Ok((steps, reports, accepted)),
                _ => Err(troupe_actors::Error::new(ErrorKind::Decode, "it neither took nor refused the job")),
            }
        };
        let patience = OFFER_TIMEOUT + Duration::from_secs((signed.spec.len() / OFFER_BYTES_PER_SEC) as u64);
        let silent = |_| troupe_actors::Error::new(ErrorKind::TimedOut, "it did not answer the offer");
        let (steps, reports, Accepted { gpus, sandbox }) =
            tokio::time::timeout(patience, offering).await.map_err(silent)??;
        let accepted = Event::Accepted {
            worker: worker.listing.name.clone(),
            worker_id: worker.id.clone(),
            path: connection.path().await,
            gpus: gpus.iter().map(|uuid| printable(uuid).into_owned()).collect(),
            sandbox: printable(&sandbox).into_owned(),
        };
        let _ = events.send(accepted).await;
        Ok(Placed { worker: worker.clone(), connection, steps, reports, events: Some(events.clone()) })
    }
}

/// A job that a worker has accepted.
struct Placed {
    worker: OnlineWorker,
    connection: Connection,
    steps: Sender<RunRequest>,
    reports: Receiver<RunEvent>,
    events: Option<mpsc::Sender<Event>>,
}

impl Placed {
    async fn next(&mut self) -> Result<Report, Error> {
        loop {
            match self.reports.next().await.map_err(|cause| self.worker.failed(cause))? {
                Some(RunEvent { event: Some(report) }) => return Ok(report),
                // A kind of report that a later version added.
                Some(_) => {}
                None => return Err(self.out_of_turn()),
            }
        }
    }

    fn out_of_turn(&self) -> Error {
        self.worker.dishonest("it does not keep to the order of a job's steps")
    }

    async fn step(&mut self, step: Step) -> Result<(), Error> {
        self.steps.send(RunRequest { step: Some(step) }).await.map_err(|cause| self.worker.failed(cause))
    }

    /// Whoever listens may have left; the job goes on.
    async fn tell(&self, event: Event) {
        if let Some(events) = &self.events {
            let _ = events.send(event).await;
        }
    }

    async fn upload(&mut self, tree: &Tree) -> Result<(), Error> {
        let (mut contents, mut done, total) = (tree.contents(), 0, files::total_bytes(tree.entries()));
        while let Some(piece) = contents.next().await? {
            done += piece.len() as u64;
            self.step(Step::Data(piece)).await?;
            self.tell(Event::Sending { done, total }).await;
        }
        self.step(Step::Start(crate::wire::Start {})).await
    }

    /// Passes the logs on until the program has ended.
    async fn follow(
        &mut self,
        seen: &mut Digests,
        mut cancel: Pin<&mut impl FusedFuture<Output = ()>>,
    ) -> Result<Outputs, Error> {
        let (mut stdout, mut stderr) = (Sha256::new(), Sha256::new());
        loop {
            let report = tokio::select! {
                biased;
                () = &mut cancel, if !cancel.is_terminated() => {
                    self.cancel().await;
                    continue;
                }
                report = self.next() => report?,
            };
            let event = match report {
                Report::Started(_) => Event::Started,
                Report::Stdout(bytes) => {
                    stdout.update(&bytes);
                    Event::Stdout(bytes)
                }
                Report::Stderr(bytes) => {
                    stderr.update(&bytes);
                    Event::Stderr(bytes)
                }
                Report::Outputs(outputs) => {
                    (seen.stdout, seen.stderr) = (stdout.finalize().into(), stderr.finalize().into());
                    return Ok(outputs);
                }
                _ => return Err(self.out_of_turn()),
            };
            if !cancel.is_terminated() {
                tokio::select! {
                    biased;
                    () = self.tell(event.clone()) => continue,
                    () = &mut cancel => self.cancel().await,
                }
            }
            // The outputs and the receipt are behind the logs, which must not wait for a reader any more.
            if tokio::time::timeout(STUCK_READER, self.tell(event)).await.is_err() {
                self.events = None;
            }
        }
    }

    /// If the job has just ended, its reports say so.
    async fn cancel(&mut self) {
        let _ = self.step(Step::Cancel(Cancel {})).await;
    }

    async fn download(
        &mut self,
        landing: &Landing,
        entries: Vec<crate::wire::Entry>,
    ) -> Result<Vec<files::FileError>, Error> {
        files::check(&entries).map_err(|error| self.worker.dishonest(format_args!("its output {error}")))?;
        let mut unpacker = Unpacker::salvaging(landing.staging().to_owned(), entries)?;
        let total = unpacker.missing();
        while unpacker.missing() > 0 {
            let Report::Data(piece) = self.next().await? else { return Err(self.out_of_turn()) };
            unpacker.write(piece).await?;
            if let Some(events) = &self.events {
                let _ = events.try_send(Event::Receiving { done: total - unpacker.missing(), total });
            }
        }
        Ok(unpacker.finish().await?)
    }
}
