//! The work that every system is given. Each workload prints one number.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;

const ECHOED: Bytes = Bytes::from_static(&[7; 64]);
/// About 64 KiB, less room for any system's headers.
pub(crate) const BLOCK_BYTES: usize = 65_000;
const IN_FLIGHT: usize = 64;
const WARM_UP: Duration = Duration::from_millis(300);
const MEASURED: Duration = Duration::from_secs(2);
/// Long enough for a congestion window to open on a slow path.
const POURED: Duration = Duration::from_secs(3);
/// So that ten or so of them meet a loss.
const LOSSY_CALLS: usize = 500;

pub(crate) trait Peer: Clone + Send + Sync + 'static {
    fn echo(&self, payload: Bytes) -> impl Future<Output = Result<Bytes>> + Send;

    /// Sends `blocks` on one stream, and returns how many bytes the other end says it got.
    fn pour(&self, blocks: impl Iterator<Item = Bytes> + Send + 'static) -> impl Future<Output = Result<u64>> + Send;
}

pub(crate) async fn run(peer: impl Peer, workload: &str) -> Result<()> {
    call(&peer).await?;
    let workload = workload.to_owned();
    // As in a real program, the work is a task of the runtime, not the main thread's own future.
    let measuring = tokio::spawn(async move {
        Ok(match workload.as_str() {
            "first" => 1.0,
            "latency" => {
                round_trips(&peer, WARM_UP, 0).await?;
                percentile(round_trips(&peer, MEASURED, 0).await?, 50)
            }
            "latency_loss" => percentile(round_trips(&peer, Duration::ZERO, LOSSY_CALLS).await?, 99),
            "latency_loaded" => {
                let pouring = tokio::spawn(megabytes_per_second(peer.clone()));
                round_trips(&peer, WARM_UP, 0).await?;
                let times = round_trips(&peer, MEASURED, 0).await?;
                pouring.await??;
                percentile(times, 50)
            }
            "calls" => {
                calls_per_second(&peer, WARM_UP).await?;
                calls_per_second(&peer, MEASURED).await?
            }
            "bulk" => megabytes_per_second(peer).await?,
            other => bail!("no workload is named {other}"),
        })
    });
    println!("{}", measuring.await??);
    Ok(())
}

async fn call(peer: &impl Peer) -> Result<Duration> {
    let start = Instant::now();
    ensure!(peer.echo(ECHOED).await? == ECHOED, "the echo differs");
    Ok(start.elapsed())
}

async fn round_trips(peer: &impl Peer, time: Duration, least: usize) -> Result<Vec<Duration>> {
    let (start, mut times) = (Instant::now(), Vec::new());
    while start.elapsed() < time || times.len() < least {
        times.push(call(peer).await?);
    }
    Ok(times)
}

/// In microseconds.
pub(crate) fn percentile(mut times: Vec<Duration>, percent: usize) -> f64 {
    times.sort_unstable();
    times[(times.len() - 1) * percent / 100].as_secs_f64() * 1e6
}

async fn calls_per_second(peer: &impl Peer, time: Duration) -> Result<f64> {
    let (start, mut callers, mut calls) = (Instant::now(), tokio::task::JoinSet::new(), 0);
    for peer in std::iter::repeat_n(peer.clone(), IN_FLIGHT) {
        callers.spawn(async move { round_trips(&peer, time, 0).await });
    }
    for times in callers.join_all().await {
        calls += times?.len();
    }
    Ok(calls as f64 / start.elapsed().as_secs_f64())
}

async fn megabytes_per_second(peer: impl Peer) -> Result<f64> {
    let start = Instant::now();
    let blocks = std::iter::repeat(Bytes::from(vec![7; BLOCK_BYTES])).take_while(move |_| start.elapsed() < POURED);
    Ok(peer.pour(blocks).await? as f64 / 1e6 / start.elapsed().as_secs_f64())
}
