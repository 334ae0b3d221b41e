//! iroh with no relay and no discovery, and a stream for each call: `serve ADDRESS`, or `call WORKLOAD ID@ADDRESS`.

#[path = "../../workloads.rs"]
mod workloads;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use iroh::endpoint::{Connection, RecvStream, SendStream, presets};
use iroh::{Endpoint, EndpointAddr};

const ALPN: &[u8] = b"troupe-bench";
/// A stream with more than this is answered with its length.
const ECHOED_BYTES: usize = 1024;

async fn answer((mut replies, mut requests): (SendStream, RecvStream)) -> Result<()> {
    let (mut start, mut length) = (Vec::new(), 0);
    while let Some(chunk) = requests.read_chunk(workloads::BLOCK_BYTES).await? {
        length += chunk.len();
        if length <= ECHOED_BYTES {
            start.extend_from_slice(&chunk);
        }
    }
    replies.write_all(&if length <= ECHOED_BYTES { start } else { (length as u64).to_be_bytes().into() }).await?;
    Ok(replies.finish()?)
}

async fn ask(connection: &Connection, blocks: impl Iterator<Item = Bytes>) -> Result<Vec<u8>> {
    let (mut requests, mut replies) = connection.open_bi().await?;
    for block in blocks {
        requests.write_chunk(block).await?;
    }
    requests.finish()?;
    Ok(replies.read_to_end(ECHOED_BYTES).await?)
}

impl workloads::Peer for Connection {
    async fn echo(&self, payload: Bytes) -> Result<Bytes> {
        Ok(ask(self, std::iter::once(payload)).await?.into())
    }

    async fn pour(&self, blocks: impl Iterator<Item = Bytes> + Send) -> Result<u64> {
        Ok(u64::from_be_bytes(ask(self, blocks).await?[..].try_into()?))
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let builder = Endpoint::builder(presets::Minimal);
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [_, address] => {
            let endpoint = builder.alpns(vec![ALPN.into()]).bind_addr(address.as_str())?.bind().await?;
            println!("{}@{address}", endpoint.id());
            while let Some(incoming) = endpoint.accept().await {
                tokio::spawn(async {
                    let Ok(connection) = incoming.await else { return };
                    while let Ok(stream) = connection.accept_bi().await {
                        tokio::spawn(answer(stream));
                    }
                });
            }
            Ok(())
        }
        [_, workload, peer] => {
            let (id, address) = peer.split_once('@').context("no address")?;
            let endpoint = builder.bind().await?;
            let connection =
                endpoint.connect(EndpointAddr::new(id.parse()?).with_ip_addr(address.parse()?), ALPN).await?;
            workloads::run(connection, workload).await
        }
        _ => bail!("use bench/run"),
    }
}
