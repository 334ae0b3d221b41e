//! `troupe challenge`

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use troupe_jobs::HashProof;

use crate::args::NetworkArgs;
use crate::output::{Output, hash_rate};
use crate::values;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A worker's name or id [default: the best one]
    worker: Option<String>,
    /// cpu, or a GPU's UUID [default: the worker's first GPU, else its CPU]
    #[arg(long)]
    device: Option<String>,
    /// About how long the worker should need, up to a minute
    #[arg(long, default_value = "3s", value_parser = values::duration)]
    duration: Duration,
    #[command(flatten)]
    network: NetworkArgs,
}

pub(super) async fn run(args: Args, home: &Path, output: &Output) -> Result<()> {
    let (node, jobs) = super::connect(home, &args.network).await?;
    let proof = jobs.challenge(args.worker.as_deref(), args.device.as_deref(), args.duration).await;
    node.shutdown().await;
    let proof = proof?;
    output.result(&proof, summary(&proof))
}

pub(super) fn summary(proof: &HashProof) -> String {
    let HashProof { worker, device, nonces, .. } = proof;
    let (rate, seconds) = (hash_rate(proof.min_hashes_per_sec), proof.elapsed_ms as f64 / 1000.0);
    format!("{worker} proved at least {rate} on {device}: {} solutions in {seconds:.1} s, all checked.", nonces.len())
}
