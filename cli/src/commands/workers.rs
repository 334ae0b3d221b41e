//! `troupe workers`

use std::path::Path;

use anyhow::Result;
use troupe_jobs::{GpuState, Listing, OnlineWorker, Prices};

use crate::args::NetworkArgs;
use crate::output::{self, Output, note, table};

pub(super) async fn run(home: &Path, output: &Output) -> Result<()> {
    let workers = super::with_client(home, &NetworkArgs::default(), async |jobs| Ok(jobs.workers().await?)).await?;
    if workers.is_empty() {
        note(troupe_jobs::Error::NoWorker);
        return output.result(&workers, "");
    }
    let row = |OnlineWorker { id, listing, .. }: &OnlineWorker| {
        let slots =
            if listing.draining { "draining".into() } else { format!("{}/{}", listing.free_slots, listing.slots) };
        let kinds: Vec<_> = listing.kinds.iter().map(ToString::to_string).collect();
        let (reserve, sandbox) =
            (format!("{:.1}", listing.power_reserve), listing.sandbox.clone().unwrap_or("missing".into()));
        [listing.name.clone(), reserve, slots, devices(listing), kinds.join(","), sandbox, id.to_string()]
    };
    let table = table(["NAME", "RESERVE", "FREE SLOTS", "DEVICES", "KINDS", "SANDBOX", "ID"], workers.iter().map(row));
    let mut lines: Vec<_> = table.lines().map(str::to_owned).collect();
    for (line, worker) in lines[1..].iter_mut().zip(&workers) {
        line.extend(details(&worker.listing).map(|detail| format!("\n  {detail}")));
    }
    output.result(&workers, lines.join("\n"))
}

fn details(listing: &Listing) -> impl Iterator<Item = String> {
    let gpus = listing.devices.iter().map(|gpu| match gpu.state {
        GpuState::Free => format!("{}  {}", gpu.uuid, super::job::readings(&gpu.readings)),
        GpuState::Busy => format!("{}  held, {}", gpu.uuid, super::job::readings(&gpu.readings)),
        GpuState::Paused => format!("{}  paused", gpu.uuid),
        _ => format!("{}  failed", gpu.uuid),
    });
    let Prices { gpu_second, cpu_second, million_tokens, .. } = listing.prices;
    let prices = [(gpu_second, "GPU-second"), (cpu_second, "CPU second"), (million_tokens, "million tokens")];
    let prices = prices.into_iter().filter(|(rate, _)| rate.millionths() > 0);
    let lists = [
        ("models", listing.models.clone()),
        ("labels", listing.labels.iter().map(|(name, value)| format!("{name}={value}")).collect()),
        ("prices", prices.map(|(rate, unit)| format!("{rate} a {unit}")).collect()),
    ];
    gpus.chain(
        lists
            .into_iter()
            .filter(|(_, items)| !items.is_empty())
            .map(|(name, items)| format!("{name}: {}", items.join(", "))),
    )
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
