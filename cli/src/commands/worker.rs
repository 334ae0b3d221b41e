//! `troupe worker`

use std::num::NonZeroU32;
use std::path::Path;

use anyhow::Result;
use troupe_actors::ActrType;
use troupe_gpu_actor::devices::DeviceChoice;
use troupe_gpu_actor::{Confinement, Worker, WorkerConfig};

use crate::args::NetworkArgs;
use crate::output::{Output, count, note, problem};
use crate::signals::Signals;
use crate::values;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What clients call this worker [default: the machine's name]
    #[arg(long, env = "TROUPE_WORKER_NAME", value_parser = values::name)]
    name: Option<String>,
    /// auto for every GPU, cpu for none, or one GPU's UUID
    #[arg(long, env = "TROUPE_DEVICE", default_value = "auto")]
    device: DeviceChoice,
    /// How many jobs run at once [default: one for each GPU, or with none, one for each core]
    #[arg(long, env = "TROUPE_SLOTS", value_parser = clap::value_parser!(u32).range(1..=1024))]
    slots: Option<u32>,
    /// What confines jobs
    #[arg(long, env = "TROUPE_SANDBOX", default_value = "auto", ignore_case = true)]
    sandbox: SandboxArg,
    #[command(flatten)]
    network: NetworkArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SandboxArg {
    /// bubblewrap; where that does not work, jobs are refused
    Auto,
    /// bubblewrap, or do not start
    Bubblewrap,
    /// Nothing: a job can do all that you can, and read this machine's keys
    None,
}

pub(super) async fn run(args: Args, home: &Path, output: &Output) -> Result<()> {
    let mut config = WorkerConfig::new(args.name.unwrap_or_else(values::machine_name), home);
    config.device = args.device;
    config.slots = args.slots.and_then(NonZeroU32::new);
    config.confinement = match args.sandbox {
        SandboxArg::Auto => Confinement::Auto,
        SandboxArg::Bubblewrap => Confinement::Bubblewrap,
        SandboxArg::None => Confinement::None,
    };
    let mut signals = Signals::catch()?;
    let worker = tokio::select! {
        worker = Worker::start(config, args.network.node(ActrType::worker())) => worker?,
        () = signals.next() => return Ok(()),
    };
    announce(&worker, matches!(args.sandbox, SandboxArg::None));
    let mut document = serde_json::to_value(worker.listing())?;
    document["id"] = worker.id().to_string().into();
    output.result(&document, "")?;

    let serving = async {
        signals.next().await;
        note("Finishing the running jobs, and taking no more. Signal again to cancel them.");
        tokio::select! {
            () = worker.drain() => {}
            () = signals.next() => note("Cancelling the running jobs."),
        }
    };
    let outcome = tokio::select! {
        outcome = worker.stopped() => outcome,
        () = serving => Ok(()),
    };
    worker.stop().await;
    Ok(outcome?)
}

fn announce(worker: &Worker, unconfined: bool) {
    let listing = worker.listing();
    match worker.why_no_gpu() {
        Some(why) => note(format_args!("No GPU: {why}. Working on the CPU.")),
        None => note(format_args!("GPUs: {}.", super::workers::devices(&listing))),
    }
    match worker.why_no_sandbox() {
        Some(why) => problem(format_args!("every job will be refused: {why}. `--sandbox none` runs them unconfined.")),
        None if unconfined => note("No sandbox: a job can do all that this user can, and read this machine's keys."),
        None => note("Jobs run under bubblewrap, with no network."),
    }
    note(format_args!(
        "Worker {} is online with {}, as {}.",
        listing.name,
        count(listing.slots as usize, "slot"),
        worker.id()
    ));
}
