//! `troupe workers`

use std::path::Path;

use anyhow::Result;
use troupe_jobs::{Listing, OnlineWorker};

use crate::args::NetworkArgs;
use crate::output::{self, Output, note, table};

pub(super) async fn run(home: &Path, output: &Output) -> Result<()> {
    let (node, jobs) = super::connect(home, &NetworkArgs::default()).await?;
    let workers = jobs.workers().await;
    node.shutdown().await;
    let workers = workers?;
    if workers.is_empty() {
        note(troupe_jobs::Error::NoWorker);
        return output.result(&workers, "");
    }
    let row = |OnlineWorker { id, listing, .. }: &OnlineWorker| {
        let slots =
            if listing.draining { "draining".into() } else { format!("{}/{}", listing.free_slots, listing.slots) };
        let sandbox = listing.sandbox.clone().unwrap_or_else(|| "missing: takes no jobs".into());
        [
            listing.name.clone(),
            format!("{:.1}", listing.power_reserve),
            slots,
            devices(listing),
            sandbox,
            id.to_string(),
        ]
    };
    output
        .result(&workers, table(["NAME", "RESERVE", "FREE SLOTS", "DEVICES", "SANDBOX", "ID"], workers.iter().map(row)))
}

/// `2 x RTX 4090 (25.8 GB)`, or `cpu`.
pub(super) fn devices(listing: &Listing) -> String {
    let alike = listing.devices.chunk_by(|a, b| (&a.model, a.vram_bytes) == (&b.model, b.vram_bytes));
    let groups: Vec<_> = alike
        .map(|gpus| {
            let vram = gpus[0].vram_bytes.map(|bytes| format!(" ({})", output::size(bytes))).unwrap_or_default();
            format!("{} x {}{vram}", gpus.len(), gpus[0].model)
        })
        .collect();
    if groups.is_empty() { troupe_jobs::CPU.into() } else { groups.join(", ") }
}
