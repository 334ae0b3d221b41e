//! `troupe challenge`

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use troupe_jobs::HashProof;
use troupe_jobs::proof::{Challenged, MatrixProof};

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
    /// Every GPU and the CPU at the same moment; the JSON is then a list
    #[arg(long, conflicts_with = "device")]
    all: bool,
    /// Prove the speed of int8 matrix products, rather than of SHA-256
    #[arg(long)]
    matrix: bool,
    /// About how long the worker should need, up to a minute
    #[arg(long, default_value = "3s", value_parser = values::duration)]
    duration: Duration,
    #[command(flatten)]
    network: NetworkArgs,
}

pub(super) async fn run(args: Args, home: &Path, output: &Output) -> Result<()> {
    let (node, jobs) = super::connect(home, &args.network).await?;
    let devices = match &args.device {
        Some(name) => Challenged::Named(name),
        None if args.all => Challenged::All,
        None => Challenged::First,
    };
    let worker = args.worker.as_deref();
    if args.matrix {
        let proofs = jobs.challenge_matrix(worker, devices, args.duration).await;
        node.shutdown().await;
        print(&proofs?, matrix_summary, args.all, output)
    } else {
        let proofs = jobs.challenge_hash_rate(worker, devices, args.duration).await;
        node.shutdown().await;
        print(&proofs?, summary, args.all, output)
    }
}

fn print<P: Serialize>(proofs: &[P], summary: fn(&P) -> String, as_list: bool, output: &Output) -> Result<()> {
    let text = proofs.iter().map(summary).collect::<Vec<_>>().join("\n");
    match proofs {
        [proof] if !as_list => output.result(proof, text),
        _ => output.result(&proofs, text),
    }
}

fn matrix_summary(proof: &MatrixProof) -> String {
    let MatrixProof { worker, device, size, tiles_checked, min_ops_per_sec: rate, .. } = proof;
    let rate = if *rate >= 1e12 { format!("{:.2} TOPS", rate / 1e12) } else { format!("{:.2} GOPS", rate / 1e9) };
    let seconds = proof.elapsed_ms as f64 / 1000.0;
    format!(
        "{worker} proved at least {rate} on {device}: a {size} x {size} int8 product in {seconds:.1} s, \
         {tiles_checked} tiles checked."
    )
}

pub(super) fn summary(proof: &HashProof) -> String {
    let HashProof { worker, device, nonces, .. } = proof;
    let (rate, seconds) = (hash_rate(proof.min_hashes_per_sec), proof.elapsed_ms as f64 / 1000.0);
    format!("{worker} proved at least {rate} on {device}: {} solutions in {seconds:.1} s, all checked.", nonces.len())
}
