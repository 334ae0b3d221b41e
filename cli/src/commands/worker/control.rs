//! `troupe worker pause`, `resume` and `drain`

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use crate::args::NetworkArgs;
use crate::output::Output;
use crate::values;

#[derive(clap::Subcommand)]
pub(crate) enum Order {
    /// Give one GPU of your running worker to no new job, until you resume it
    Pause {
        /// Its UUID, as `nvidia-smi -L` prints it
        gpu: String,
    },
    /// Offer a paused GPU again
    Resume {
        /// Its UUID
        gpu: String,
    },
    /// Have your running worker finish its jobs, take no more, and exit
    Drain,
}

pub(super) async fn run(
    order: Order,
    name: Option<String>,
    network: &NetworkArgs,
    home: &Path,
    output: &Output,
) -> Result<()> {
    let name = name.or_else(|| only_worker(home)).unwrap_or_else(values::machine_name);
    let said = crate::commands::with_client(home, network, async |jobs| {
        let id = jobs.find(&name).await?.id;
        Ok(match &order {
            Order::Pause { gpu } => jobs.pause_gpu(&id, gpu, true).await.map(|()| "gives that GPU to no new job")?,
            Order::Resume { gpu } => jobs.pause_gpu(&id, gpu, false).await.map(|()| "offers that GPU again")?,
            Order::Drain => jobs.drain(&id).await.map(|()| "finishes its jobs, and then exits")?,
        })
    });
    output.result(&json!({ "worker": name }), format!("Worker {name} {}.", said.await?))
}

fn only_worker(home: &Path) -> Option<String> {
    let names: Vec<_> =
        std::fs::read_dir(home.join("workers")).ok()?.flatten().map(|folder| folder.file_name()).collect();
    let [name] = names.try_into().ok()?;
    name.into_string().ok()
}
