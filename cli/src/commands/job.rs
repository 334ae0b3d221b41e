//! `troupe job run`

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use serde::Serialize;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use troupe_jobs::receipt::Ending;
use troupe_jobs::{HashProof, Job, JobClient, Outcome};

use super::job_record::Record;
use super::job_view;
use crate::args::NetworkArgs;
use crate::output::{Output, count, note, problem};
use crate::signals::Signals;
use crate::{INTERRUPTED, TROUPE_FAILED, Usage, values};

/// As `timeout` has it.
const TIMED_OUT: u8 = 124;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run a command on the best worker that fits, and bring back its outputs and a receipt
    Run(RunArgs),
}

#[derive(clap::Args)]
pub(crate) struct FileArgs {
    /// A file or folder, which appears in the job's working folder under its own name; . for all that is here
    #[arg(long, short, value_name = "PATH")]
    pub(super) input: Vec<PathBuf>,
    /// Where what the job writes under out/ lands, replacing files of the same name [default: out]
    #[arg(long, short, value_name = "DIR")]
    pub(super) output: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct RunArgs {
    #[command(flatten)]
    files: FileArgs,
    /// How many GPUs the job holds
    #[arg(long, default_value_t = 0, value_name = "N")]
    gpus: u32,
    /// The least memory that each of those GPUs must have, such as 12GB
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    min_vram: Option<u64>,
    /// The one worker to use, by name or id
    #[arg(long, value_name = "NAME")]
    worker: Option<String>,
    /// Stop the program after this long, such as 10m [default: 7d]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
    /// The job's name; a worker runs each of yours once [default: a random one]
    #[arg(long, value_parser = values::name)]
    id: Option<String>,
    /// The program and its arguments
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<String>,
    #[command(flatten)]
    network: NetworkArgs,
}

impl FileArgs {
    pub(super) fn job(self, command: Vec<String>, home: &Path) -> Result<Job> {
        if command.first().is_none_or(String::is_empty) {
            bail!(Usage("the job has no command; put one after `--`"));
        }
        let mut job = Job::new(command);
        // The parts too, for a user who works in the home itself.
        job.private = ["", "member.json", "troupe.toml", "server", "workers"].map(|part| home.join(part)).into();
        job.inputs = self.input;
        if let Some(folder) = self.output {
            // A folder that was asked for is there afterwards, even if nothing lands in it.
            std::fs::create_dir_all(&folder).map_err(|error| anyhow!("cannot make {}: {error}", folder.display()))?;
            job.output = folder;
        }
        Ok(job)
    }
}

pub(super) async fn run(args: RunArgs, home: &Path, output: &Output) -> Result<ExitCode> {
    if args.min_vram.is_some_and(|bytes| bytes > 0) && args.gpus == 0 {
        bail!(Usage("--min-vram is about the job's GPUs, and it asks for none; add --gpus 1"));
    }
    let mut job = args.files.job(args.command, home)?;
    job.id = args.id.unwrap_or(job.id);
    job.gpus = args.gpus;
    job.min_vram = args.min_vram.unwrap_or(0);
    job.timeout = args.timeout;
    job.worker = args.worker;

    let (node, jobs) = super::connect(home, &args.network).await?;
    let mut finished = carry_out(&jobs, job, home, &mut Signals::catch()?, output).await;
    // A node that was revoked closes its links, and only then says so.
    if finished.as_ref().is_err_and(|error| matches!(error.downcast_ref(), Some(troupe_jobs::Error::Worker { .. })))
        && let Ok(Err(ended)) = tokio::time::timeout(Duration::from_millis(500), node.stopped()).await
    {
        finished = Err(ended.into());
    }
    node.shutdown().await;
    finished?.conclude(output)
}

/// A job that came to an end, as `--json` prints it.
#[derive(Serialize)]
pub(super) struct Finished {
    job_id: String,
    worker: String,
    path: String,
    exit_code: u8,
    ending: Ending,
    device: String,
    pub(super) receipt: PathBuf,
    output: String,
    outputs: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    undelivered: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) proof: Option<HashProof>,
}

/// Runs the job in sight of the user, and keeps its receipt.
pub(super) async fn carry_out(
    jobs: &JobClient,
    mut job: Job,
    receipts_home: &Path,
    signals: &mut Signals,
    output: &Output,
) -> Result<Finished> {
    let record = Record::claim(receipts_home, &job.id)?;
    if let Some(worker) = record.earlier_worker() {
        note(format_args!(
            "Job {} went to {worker} before, so it goes there again. Another --id is a new job.",
            job.id
        ));
        job.worker = Some(worker);
    }
    let (events, happenings) = mpsc::channel(16);
    let cancel = CancellationToken::new();
    let running = async {
        let (outcome, shown) = tokio::join!(
            jobs.run(job.clone(), events, cancel.cancelled()),
            job_view::show(&job.id, &record, happenings, output.json, &cancel),
        );
        outcome.map(|outcome| (outcome, shown))
    };
    let insisting = async {
        signals.next().await;
        note("Cancelling the job. Its outputs and receipt still come; press Ctrl-C again to leave without them.");
        cancel.cancel();
        signals.next().await;
    };
    let (Outcome { path, receipt, statement, outputs, mut undelivered, .. }, shown) = tokio::select! {
        outcome = running => outcome?,
        () = insisting => bail!("the job was cancelled, and its outputs and receipt were given up"),
    };
    super::receipt::keep(&record.receipt, &receipt.to_json())?;
    undelivered.extend(shown.err().map(|error| format!("the job's stdout or stderr could not be written: {error}")));

    let seconds = statement.units / statement.device.split(',').count() as f64;
    let exit_code = match statement.ending {
        Ending::Exited => u8::try_from(statement.exit_code).unwrap_or(u8::MAX),
        Ending::TimedOut => TIMED_OUT,
        _ => INTERRUPTED,
    };
    match statement.ending {
        Ending::Exited => note(format_args!("The job exited with code {exit_code} after {seconds:.1} s.")),
        Ending::TimedOut => problem(format_args!("the job timed out, and was stopped after {seconds:.1} s")),
        _ => problem(format_args!("the job was cancelled after {seconds:.1} s")),
    }
    if exit_code != 0 {
        hint_at_input_names(&job);
    }
    if !outputs.is_empty() {
        note(format_args!(
            "{} came back to {}, checked by SHA-256.",
            count(outputs.len(), "output"),
            job.output.display()
        ));
    }
    Ok(Finished {
        job_id: job.id,
        worker: troupe_protocol::printable(&statement.worker).into_owned(),
        path: path.to_string(),
        exit_code,
        ending: statement.ending,
        device: statement.device,
        receipt: record.receipt.clone(),
        output: job.output.display().to_string(),
        outputs,
        undelivered,
        proof: None,
    })
}

/// The likeliest cause of a first job's failure.
fn hint_at_input_names(job: &Job) {
    for path in &job.inputs {
        let typed = path.to_string_lossy();
        if let Some(name) = path.file_name().filter(|name| Path::new(".").join(name) != Path::new(".").join(path))
            && job.command.iter().any(|argument| argument.contains(&*typed))
        {
            note(format_args!("In the job's folder, the input {typed} is just {}.", name.display()));
        }
    }
}

impl Finished {
    pub(super) fn conclude(self, output: &Output) -> Result<ExitCode> {
        note(format_args!("Signed receipt: {}", self.receipt.display()));
        self.undelivered.iter().for_each(|why| problem(format_args!("not delivered: {why}")));
        output.result(&self, "")?;
        Ok(ExitCode::from(if self.undelivered.is_empty() { self.exit_code } else { TROUPE_FAILED }))
    }
}
