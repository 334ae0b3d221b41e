//! The service, its generated client, and idle links to it.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use troupe_actors::{Call, Node, Receiver, Result};
use wire::{Bench, BenchClient, Blob, Count, bench_service};

use crate::workloads::{self, Peer};

#[allow(unreachable_pub, reason = "generated")]
mod wire {
    troupe_actors::include_proto!("bench");
}

const TYPE: &str = "bench:Echo:1";

struct Service;

impl Bench for Service {
    async fn echo(&self, request: Blob, _: Call) -> Result<Blob> {
        Ok(request)
    }

    async fn drain(&self, mut blobs: Receiver<Blob>, _: Call) -> Result<Count> {
        let mut bytes = 0;
        while let Some(blob) = blobs.next().await? {
            bytes += blob.bytes.len() as u64;
        }
        Ok(Count { bytes })
    }
}

impl Peer for BenchClient {
    async fn echo(&self, bytes: Bytes) -> anyhow::Result<Bytes> {
        Ok(BenchClient::echo(self, Blob { bytes }).await?.bytes)
    }

    async fn pour(&self, blocks: impl Iterator<Item = Bytes> + Send) -> anyhow::Result<u64> {
        let (mut blobs, count) = self.drain().await?;
        for bytes in blocks {
            blobs.send(Blob { bytes }).await?;
        }
        blobs.finish();
        Ok(count.await?.bytes)
    }
}

pub(crate) async fn serve() -> anyhow::Result<()> {
    let _node = Node::builder(TYPE).serve(bench_service(|| Service)).allow("*:*:*").concurrency(128).start().await?;
    crate::stay().await
}

async fn client(relay_only: bool) -> Result<(Node, BenchClient)> {
    let node = Node::builder("bench:Caller:1").relay_only(relay_only).start().await?;
    Ok((node.clone(), BenchClient::new(node.target(TYPE)?)))
}

pub(crate) async fn call(workload: &str, relay_only: bool) -> anyhow::Result<()> {
    let (node, client) = client(relay_only).await?;
    workloads::run(client, workload).await?;
    node.shutdown().await;
    Ok(())
}

/// That many actors call the service once, and keep their links.
pub(crate) async fn link(links: usize) -> anyhow::Result<()> {
    let linking = futures_util::stream::iter(0..links).map(async |_| {
        let (node, client) = client(false).await?;
        client.echo(Blob::default()).await.map(|_| node)
    });
    let _nodes: Vec<_> = linking.buffer_unordered(8).try_collect().await?;
    crate::stay().await
}
