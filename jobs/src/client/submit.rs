//! Placing a job: finding a worker that takes it, and sending the inputs that it lacks.

use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};
use troupe_actors::{ActrId, ErrorKind, Receiver, Sender};

use super::job::millis;
use super::records::{Sent, Ticket};
use super::{
    BETWEEN_TRIES, Error, Event, Events, Job, JobClient, JobHandle, MAX_LISTED, SHORTLIST, is_passing, patience,
};
use crate::files::{self, Tree};
use crate::listing::advert;
use crate::wire::submit_event::Event as Answer;
use crate::wire::submit_request::Step;
use crate::wire::{Accepted, Done, JobSpec, JobStatus, Offer, SubmitEvent, SubmitRequest, Wanted};
use crate::{CPU, Code, Failure, Listing, Money, OnlineWorker, peers_text};

/// A worker answers an offer at once. This leaves time for the longest list of inputs on a slow link.
const OFFER_TIMEOUT: Duration = Duration::from_secs(10);
const OFFER_BYTES_PER_SEC: usize = 100_000;
/// The most that S3 allows, since nobody knows when the job will end.
const GRANT_TIME: Duration = Duration::from_secs(7 * 24 * 3600);

type Refusals = Vec<(String, Failure)>;

/// Why one worker did not take the job.
enum Miss {
    /// It has not started there, so another worker may be asked.
    Refused(Failure),
    Link(troupe_actors::Error),
    /// Another command has just given the id to this worker.
    Elsewhere(Box<Ticket>),
    Fatal(Error),
}

impl<E: Into<Error>> From<E> for Miss {
    fn from(error: E) -> Self {
        match error.into() {
            Error::Network(cause) => Self::Link(cause),
            error => Self::Fatal(error),
        }
    }
}

struct Submission<'a> {
    client: &'a JobClient,
    job: &'a Job,
    events: &'a Events,
    tree: Tree,
    offer: Offer,
    sent: Sent,
    /// The worker of the job's ticket may have started it, so no other may be asked.
    may_have_started: bool,
    /// When the worker now being asked last took something.
    heard: Option<Instant>,
    link_bytes: u64,
}

impl JobClient {
    /// Hands `job` to the best worker that takes it, and returns once that has it on disk. An id that was used
    /// before leads to the first job.
    pub async fn submit(&self, job: &Job, events: &Events) -> Result<JobHandle, Error> {
        let tree = Tree::of_inputs(job.inputs.clone(), job.private.clone(), job.output.clone()).await?;
        // All that can fail quickly does so before the inputs are hashed.
        let unhashed = job.spec(tree.entries());
        unhashed.check()?;
        let mut offer = Offer { lease_ms: millis(job.lease), detached: job.detached, ..Offer::default() };
        for input in &job.url_inputs {
            offer.input_grants.push(input.url().grant_download(GRANT_TIME)?);
        }
        offer.output_grant =
            job.output_url.as_ref().map(|url| url.grant_upload(GRANT_TIME)).transpose()?.unwrap_or_default();
        let mut earlier = self.records.ticket(&job.id)?;
        if earlier.take_if(|ticket| ticket.never_ran).is_some() {
            self.records.forget(&job.id);
        }
        let shortlist = if earlier.is_none() { Some(self.shortlist(job, &unhashed).await?) } else { None };

        let (total, progress) = (files::total_bytes(tree.entries()), events.clone());
        let tree = tree.hashed(move |done| drop(progress.try_send(Event::Hashing { done, total }))).await?;
        let spec = job.spec(tree.entries());
        let signed = spec.sign(self.owner.key())?;
        let sent = Sent {
            spec: Sha256::digest(&signed.spec).into(),
            inputs: files::digest(&spec.inputs),
            gpus: job.gpus,
            max_price: job.max_price,
            output: std::path::absolute(&job.output).unwrap_or_default().to_string_lossy().into_owned(),
        };
        offer.spec = Some(signed);
        let mut submission = Submission {
            client: self,
            job,
            events,
            tree,
            offer,
            sent,
            may_have_started: false,
            heard: None,
            link_bytes: 0,
        };

        if let Some(ticket) = earlier
            && let Some(handle) = submission.return_to(ticket).await?
        {
            return Ok(handle);
        }
        match shortlist {
            Some(shortlist) => submission.ask_each(shortlist).await,
            None => submission.ask_each(self.shortlist(job, &spec).await?).await,
        }
    }

    /// The workers to ask, and the reasons against the others. Busy ones are asked too, last: only a worker
    /// itself knows whether a slot has just come free.
    async fn shortlist(&self, job: &Job, spec: &JobSpec) -> Result<(Vec<OnlineWorker>, Refusals), Error> {
        if let Some(name_or_id) = &job.worker {
            return Ok((vec![self.find(name_or_id).await?], Vec::new()));
        }
        let (mut fitting, mut ruled_out) = (Vec::new(), Vec::new());
        // The server cannot judge a model's name or a price, so the few best may all fall out here.
        for asked in [SHORTLIST, MAX_LISTED] {
            let found = advert::narrowed(self.all_workers()?, spec).candidates(asked).await?;
            let is_all = found.ranked.len() < asked as usize;
            let ranked = found.ranked.into_iter().map(|candidate| (candidate, None));
            ruled_out.clear();
            for (candidate, reason) in ranked.chain(found.excluded.into_iter().map(|(left, why)| (left, Some(why)))) {
                let worker = OnlineWorker::from(candidate);
                match worker.listing.fit(spec).err().or(reason.map(|why| Code::Unsupported.because(why))) {
                    Some(failure) => ruled_out.push((worker.listing.name, failure)),
                    None => fitting.push(worker),
                }
            }
            if is_all || !fitting.is_empty() {
                break;
            }
        }
        fitting.truncate(SHORTLIST as usize);
        ruled_out.truncate(2 * SHORTLIST as usize);
        match (fitting.is_empty(), ruled_out.is_empty()) {
            (true, true) => Err(Error::NoWorker),
            (true, false) => Err(Error::NoneFits(ruled_out)),
            (false, _) => Ok((fitting, ruled_out)),
        }
    }
}

impl Submission<'_> {
    async fn ask_each(&mut self, (workers, ruled_out): (Vec<OnlineWorker>, Refusals)) -> Result<JobHandle, Error> {
        let mut refusals = Vec::new();
        for worker in workers {
            let failure = match self.ask(&worker).await {
                Ok(handle) => return Ok(handle),
                Err(Miss::Elsewhere(ticket)) => match self.return_to(*ticket).await? {
                    Some(handle) => return Ok(handle),
                    None => continue,
                },
                Err(Miss::Refused(failure)) => failure,
                Err(Miss::Link(cause)) if self.may_have_started => return Err(self.unsure(&worker, cause)),
                Err(Miss::Link(cause)) => super::code_of(&cause).because(cause),
                Err(Miss::Fatal(error)) => return Err(error),
            };
            refusals.push((worker.listing.name, failure));
        }
        Err(Error::NoneFits([refusals, ruled_out].concat()))
    }

    /// Goes to the worker that an earlier command chose. `None` means that the job never started there.
    async fn return_to(&mut self, ticket: Ticket) -> Result<Option<JobHandle>, Error> {
        let id: ActrId = ticket.worker_id.parse().map_err(troupe_actors::Error::from)?;
        let worker = match self.client.find(&ticket.worker_id).await {
            Ok(worker) => worker,
            Err(_) => OnlineWorker { id, listing: Listing { name: ticket.worker.clone(), ..Listing::default() } },
        };
        (self.offer.attach_only, self.may_have_started) = (ticket.status.is_some(), true);
        match self.ask(&worker).await {
            Ok(handle) => Ok(Some(handle)),
            Err(Miss::Refused(failure)) if self.offer.attach_only => Err(worker.refused(failure)),
            Err(Miss::Refused(_) | Miss::Elsewhere(_)) => Ok(None),
            Err(Miss::Link(cause)) => Err(self.unsure(&worker, cause)),
            Err(Miss::Fatal(error)) => Err(error),
        }
    }

    fn unsure(&self, worker: &OnlineWorker, cause: troupe_actors::Error) -> Error {
        Error::OutOfReach { job_id: self.job.id.clone(), worker: worker.listing.name.clone(), cause }
    }

    /// Once the worker has accepted, a broken link is mended and the transfer goes on from where it was.
    async fn ask(&mut self, worker: &OnlineWorker) -> Result<JobHandle, Miss> {
        let mut broken = None;
        self.heard = None;
        let miss = loop {
            match self.hand_over(worker).await {
                Ok(status) => {
                    let ticket = self.ticket(worker);
                    return Ok(JobHandle::taken(self.client.clone(), ticket, self.job.lease, &status)?);
                }
                Err(Miss::Link(cause)) if is_passing(&cause) && self.heard.is_some() => {
                    if broken.is_none_or(|since| self.heard > Some(since)) {
                        broken = Some(Instant::now());
                        let _ = self.events.send(Event::LinkLost { worker: worker.listing.name.clone() }).await;
                    } else if broken.is_some_and(|since| since.elapsed() > patience(self.job.lease)) {
                        break Miss::Link(cause);
                    }
                    tokio::time::sleep(BETWEEN_TRIES).await;
                }
                Err(miss) => break miss,
            }
        };
        let had_ticket = self.may_have_started || self.heard.is_some();
        self.may_have_started &= self.offer.attach_only || !matches!(miss, Miss::Refused(_));
        if had_ticket && !self.may_have_started {
            self.client.records.forget(&self.job.id);
        }
        Err(miss)
    }

    fn ticket(&self, worker: &OnlineWorker) -> Ticket {
        Ticket::new(&self.job.id, &worker.listing.name, &worker.id, Some(self.sent.clone()))
    }

    async fn hand_over(&mut self, worker: &OnlineWorker) -> Result<JobStatus, Miss> {
        let (client, connection) = self.client.connect(worker).await?;
        let size = self.offer.spec.as_ref().map_or(0, |signed| signed.spec.len());
        let patience = OFFER_TIMEOUT + Duration::from_secs((size / OFFER_BYTES_PER_SEC) as u64);
        let offering = async {
            let (steps, answers) = client.submit().await?;
            let mut call = Handover { steps, answers, worker };
            call.step(Step::Offer(self.offer.clone())).await?;
            Ok::<_, Miss>((call.answer().await?, call))
        };
        let silent = |_| troupe_actors::Error::new(ErrorKind::TimedOut, "it did not answer the offer");
        let (mut answer, mut call) = tokio::time::timeout(patience, offering).await.map_err(silent)??;
        if let Answer::Waiting(_) = answer {
            answer = call.answer().await?;
        }
        let name = worker.listing.name.clone();
        let Accepted { gpus, sandbox, rate } = match answer {
            Answer::Accepted(accepted) => accepted,
            Answer::Taken(status) => {
                let _ = self.events.send(Event::Attached { worker: name }).await;
                return Ok(status);
            }
            _ => return Err(worker.out_of_turn().into()),
        };
        if let Some(least) = self.job.min_hashrate {
            self.check_speed(worker, &gpus, least).await?;
        }
        let ticket = self.ticket(worker);
        if let Some(other) = self.client.records.claim(&ticket)?.filter(|other| other.worker_id != ticket.worker_id) {
            return Err(Miss::Elsewhere(other.into()));
        }
        let (gpus, sandbox) = (gpus.iter().map(|uuid| peers_text(uuid)).collect(), peers_text(&sandbox));
        let (path, rate) = (connection.path().await, Money::from_millionths(rate));
        let news = if self.heard.is_some() {
            Event::LinkBack
        } else {
            Event::Accepted { worker: name, path, gpus, sandbox, rate }
        };
        let _ = self.events.send(news).await;
        self.heard.get_or_insert_with(Instant::now);

        let Answer::Wanted(wanted) = call.answer().await? else { return Err(worker.out_of_turn().into()) };
        self.upload(&mut call, wanted).await?;
        self.may_have_started = true;
        call.step(Step::Start(Done {})).await?;
        let Answer::Taken(status) = call.answer().await? else { return Err(worker.out_of_turn().into()) };
        let _ = self
            .events
            .send(Event::Sent { sent: self.link_bytes, total: files::total_bytes(self.tree.entries()) })
            .await;
        Ok(status)
    }

    /// The devices are held for this job by now, so the proof is of those that it will get.
    async fn check_speed(&self, worker: &OnlineWorker, gpus: &[String], least: f64) -> Result<(), Miss> {
        let devices = if gpus.is_empty() { vec![CPU.to_owned()] } else { gpus.to_vec() };
        let proofs = self.client.prove_rate(worker, &devices).await;
        for proof in proofs.map_err(|error| Miss::Refused(error.code().because(error)))? {
            let (device, proved) = (proof.device, proof.min_hashes_per_sec);
            if proved < least {
                let why = format!("{device} proved {proved:.0} hashes a second, and the job needs {least:.0}");
                return Err(Miss::Refused(Code::HashrateTooLow.because(why)));
            }
            let _ = self.events.send(Event::Proved { device, min_hashes_per_sec: proved }).await;
        }
        Ok(())
    }

    async fn upload(&mut self, call: &mut Handover<'_>, wanted: Wanted) -> Result<(), Miss> {
        let parts = wanted.parts.iter().map(|part| (part.index as usize, part.offset));
        let contents = self.tree.parts(parts, wanted.zstd);
        let mut contents = contents.ok_or_else(|| call.worker.dishonest("it asks for bytes that are no input"))?;
        let (mut done, total) = (0, contents.total());
        while let Some(data) = contents.next().await? {
            done += data.plain_len();
            self.link_bytes += data.bytes.len() as u64;
            call.step(Step::Data(data)).await?;
            self.heard = Some(Instant::now());
            let _ = self.events.send(Event::Sending { done, total }).await;
        }
        Ok(())
    }
}

/// One `Submit` call.
struct Handover<'a> {
    steps: Sender<SubmitRequest>,
    answers: Receiver<SubmitEvent>,
    worker: &'a OnlineWorker,
}

impl Handover<'_> {
    async fn step(&mut self, step: Step) -> Result<(), Miss> {
        match self.steps.send(SubmitRequest { step: Some(step) }).await {
            Ok(()) => Ok(()),
            // If the worker ended the call, its answer says why.
            Err(cause) => Err(self.answer().await.err().unwrap_or(Miss::Link(cause))),
        }
    }

    async fn answer(&mut self) -> Result<Answer, Miss> {
        loop {
            match self.answers.next().await?.ok_or_else(|| self.worker.out_of_turn())?.event {
                Some(Answer::Refused(failure)) => {
                    let failure = Failure::from(&failure);
                    // Running it elsewhere would do the work twice, or fail in the same way.
                    return Err(match failure.code {
                        Code::IdInUse | Code::InvalidJob => self.worker.refused(failure).into(),
                        _ => Miss::Refused(failure),
                    });
                }
                Some(answer) => return Ok(answer),
                // A kind of answer that a later version added.
                None => {}
            }
        }
    }
}
