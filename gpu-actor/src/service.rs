//! A job, from its offer to its receipt.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sha2::{Digest, Sha256};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use troupe_actors::{Call, Error, ErrorKind, Receiver, Result, Sender};
use troupe_jobs::files::{self, FileError, Tree, Unpacker};
use troupe_jobs::receipt::{Digests, Receipt, Run};
use troupe_jobs::spec::OUTPUT_FOLDER;
use troupe_jobs::wire::run_event::Event;
use troupe_jobs::wire::run_request::Step;
use troupe_jobs::wire::{self, JobSpec, RunEvent, RunRequest};
use troupe_protocol::{Member, Role};
use troupe_sandbox::Program;

use crate::devices::Gpu;
use crate::journal::REMEMBERED_DAYS;
use crate::program::{self, report};
use crate::worker::State;

const LONGEST_JOB: Duration = Duration::from_secs(7 * 24 * 3600);
/// A client that holds a slot and sends nothing for this long loses it.
const CLIENT_SILENCE: Duration = Duration::from_secs(60);
/// After its job has ended, a client that reads nothing for this long loses the slot and the outputs.
const CLIENT_STALL: Duration = Duration::from_secs(600);
/// Of the notes on outputs that cannot be sent.
const MAX_NOTES: usize = 20;

pub(crate) struct Handlers(pub(crate) Arc<State>);

fn refusal(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Unavailable, why)
}

fn invalid(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidArgument, why)
}

fn internal(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Internal, why)
}

fn caller(call: &Call) -> Result<Member> {
    let member = call.caller().identity.as_ref().and_then(|identity| identity.member);
    let advice = "a worker serves members only, not holders of a realm secret; run `troupe join`";
    member.ok_or_else(|| Error::new(ErrorKind::PermissionDenied, advice))
}

impl wire::Worker for Handlers {
    async fn run(&self, mut steps: Receiver<RunRequest>, mut reports: Sender<RunEvent>, call: Call) -> Result<()> {
        let _unfinished = self.0.unfinished.token();
        let owner = caller(&call)?;
        if owner.role == Role::Worker {
            let denial = "denied: a member with the worker role may not run jobs; join with a client invite";
            return Err(Error::new(ErrorKind::PermissionDenied, denial));
        }
        let Step::Submit(signed) = next_step(&mut steps).await? else {
            return Err(invalid("a job starts with its spec"));
        };
        let (spec, signer) = signed.open().map_err(invalid)?;
        if signer != owner.key {
            return Err(Error::new(ErrorKind::PermissionDenied, "denied: the job's spec is another member's"));
        }
        let digests = Digests {
            spec: Sha256::digest(&signed.spec).into(),
            inputs: files::digest(&spec.inputs),
            ..Digests::default()
        };
        let id = spec.id.clone();
        let run = self.carry_out(spec, owner, digests, &mut steps, &mut reports).await;
        let run = run.inspect_err(|error| tracing::info!(job = id, owner = %owner.id(), %error, "job not done"))?;

        tracing::info!(job = id, exit_code = run.exit_code, ending = ?run.ending, "job done");
        let receipt = Receipt::issue_by(&call.node()?, &id, owner.id(), run).await;
        report(&mut reports, Event::Finished(wire::Finished { receipt: receipt.map_err(internal)?.to_json() })).await?;
        // A draining worker exits when this returns, and its link may still hold the last outputs.
        let _ = tokio::time::timeout(CLIENT_SILENCE, async { while let Ok(Some(_)) = steps.next().await {} }).await;
        Ok(())
    }
}

impl Handlers {
    async fn carry_out(
        &self,
        spec: JobSpec,
        owner: Member,
        mut digests: Digests,
        steps: &mut Receiver<RunRequest>,
        reports: &mut Sender<RunEvent>,
    ) -> Result<Run> {
        let state = &self.0;
        let claim = state.journal.claim(&owner.key, &spec.id)?.ok_or_else(|| {
            let id = &spec.id;
            invalid(format_args!(
                "it has had job {id} in the last {REMEMBERED_DAYS} days, and runs an id once; use another"
            ))
        })?;
        let sandbox = state.sandbox.clone().map_err(|why| {
            refusal(format_args!("it has no sandbox, and its provider did not pass `--sandbox none`: {why}"))
        })?;
        let timeout =
            Some(Duration::from_millis(spec.timeout_ms)).filter(|time| !time.is_zero()).unwrap_or(LONGEST_JOB);
        if timeout > LONGEST_JOB {
            return Err(refusal("it runs a job for at most 7 days; ask for a shorter timeout"));
        }
        let hold = Hold::take(state, &spec)?;
        let workdir = Workdir::create(state)?;
        let inputs = Unpacker::new(workdir.path.clone(), spec.inputs).map_err(refusal)?;
        let gpus: Vec<_> = hold.gpus().map(|gpu| gpu.uuid.clone()).collect();
        tracing::info!(job = spec.id, owner = %owner.id(), ?gpus, "job accepted");
        report(reports, Event::Accepted(wire::Accepted { gpus: gpus.clone(), sandbox: sandbox.name().into() })).await?;
        receive_inputs(inputs, steps).await?;
        std::fs::create_dir(workdir.path.join(OUTPUT_FOLDER))?;

        let program = Program::new(spec.command, &workdir.path)
            .hide(&state.home)
            .devices(hold.gpus().flat_map(|gpu| gpu.device_nodes.clone()).collect())
            .env("CUDA_VISIBLE_DEVICES", gpus.join(","))
            // Python holds back what it prints to a pipe, and logs are meant to be live.
            .env("PYTHONUNBUFFERED", "1")
            .env("TROUPE_JOB_ID", &spec.id);
        let sandbox_name = sandbox.name();
        let starting = spawn_blocking(move || {
            claim.record_start()?;
            sandbox.spawn(program).map_err(internal)
        });
        let mut process = starting.await.map_err(internal)??;
        let started_at = troupe_uplink::unix_now();
        report(reports, Event::Started(wire::Started {})).await?;

        let (pipes, exited) = (process.take_output(), CancellationToken::new());
        let waiting = async {
            let ended = program::wait(&mut process, steps, timeout, &state.stopping).await;
            exited.cancel();
            ended
        };
        let logging = async {
            let mut logs = std::pin::pin!(program::forward_logs(pipes, reports, &exited));
            match exited.run_until_cancelled(&mut logs).await {
                Some(digests) => digests,
                None => unless_stalled(logs).await,
            }
        };
        let (ended, logs) = tokio::join!(waiting, logging);
        let ended = ended?;
        [digests.stdout, digests.stderr] = logs?;
        digests.outputs = send_outputs(workdir.path.join(OUTPUT_FOLDER), reports).await?;
        Ok(Run {
            worker: state.listing.name.clone(),
            gpus,
            sandbox: sandbox_name.into(),
            started_at,
            duration: ended.duration,
            ending: ended.ending,
            exit_code: ended.exit_code,
            digests,
        })
    }
}

async fn next_step(steps: &mut Receiver<RunRequest>) -> Result<Step> {
    let silent = |_| Error::new(ErrorKind::TimedOut, "the client sent nothing for a minute");
    let request = tokio::time::timeout(CLIENT_SILENCE, steps.next()).await.map_err(silent)??;
    request.and_then(|request| request.step).ok_or_else(|| invalid("the client did not go on to start the job"))
}

async fn receive_inputs(mut inputs: Unpacker, steps: &mut Receiver<RunRequest>) -> Result<()> {
    let failed = |error: FileError| invalid(format_args!("the input {error}"));
    loop {
        match next_step(steps).await? {
            Step::Data(piece) => inputs.write(piece).await.map_err(failed)?,
            Step::Start(_) => return inputs.finish().await.map(drop).map_err(failed),
            Step::Submit(_) | Step::Cancel(_) => return Err(refusal("the job was cancelled before it started")),
        }
    }
}

async fn unless_stalled<T>(sending: impl Future<Output = Result<T>>) -> Result<T> {
    let stalled = |_| Error::new(ErrorKind::TimedOut, "the job had ended, and its client read nothing for ten minutes");
    tokio::time::timeout(CLIENT_STALL, sending).await.map_err(stalled)?
}

async fn send_outputs(folder: PathBuf, reports: &mut Sender<RunEvent>) -> Result<[u8; 32]> {
    let tree = Tree::of_outputs(folder).await.map_err(internal)?.hashed(drop).await.map_err(internal)?;
    let mut refused: Vec<_> = tree.refused().iter().take(MAX_NOTES).map(ToString::to_string).collect();
    if tree.refused().len() > MAX_NOTES {
        refused.push(format!("and {} more", tree.refused().len() - MAX_NOTES));
    }
    unless_stalled(report(reports, Event::Outputs(wire::Outputs { entries: tree.entries().to_vec(), refused })))
        .await?;
    let mut contents = tree.contents();
    while let Some(piece) = contents.next().await.map_err(internal)? {
        unless_stalled(report(reports, Event::Data(piece))).await?;
    }
    Ok(files::digest(tree.entries()))
}

/// A slot and its GPUs. They are held until the outputs are sent, so that a worker that is still sending, as to a
/// client that does not read, never ranks as idle.
struct Hold<'a> {
    state: &'a State,
    cards: Vec<usize>,
}

impl<'a> Hold<'a> {
    fn take(state: &'a State, spec: &JobSpec) -> Result<Self> {
        let mut cards = Ok(Vec::new());
        state.capacity.send_modify(|capacity| cards = capacity.admit(spec.gpus as usize, spec.min_vram));
        Ok(Self { state, cards: cards.map_err(refusal)? })
    }

    fn gpus(&self) -> impl Iterator<Item = &Gpu> {
        self.cards.iter().map(|&index| &self.state.devices.gpus()[index])
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.state.capacity.send_modify(|capacity| capacity.release(&self.cards));
    }
}

/// A job's working folder, deleted when this is dropped.
struct Workdir<'a> {
    state: &'a State,
    path: PathBuf,
}

impl<'a> Workdir<'a> {
    fn create(state: &'a State) -> Result<Self> {
        let path = state.workdirs.join(state.jobs_taken.fetch_add(1, Ordering::Relaxed).to_string());
        std::fs::create_dir(&path)
            .map_err(|error| refusal(format_args!("it cannot make a folder for the job: {error}")))?;
        Ok(Self { state, path })
    }
}

impl Drop for Workdir<'_> {
    fn drop(&mut self) {
        let path = std::mem::take(&mut self.path);
        let remove = move || {
            if let Err(error) = troupe_sandbox::remove_workdir(&path) {
                tracing::warn!(path = %path.display(), %error, "a job's folder stays until the next start");
            }
        };
        self.state.unfinished.spawn_blocking_on(remove, &self.state.runtime);
    }
}
