//! Unmodified actr under `bench/run`: `serve ACTR_TOML`, or `call WORKLOAD ACTR_TOML`.

#[path = "../../bench/workloads.rs"]
mod workloads;

use actr_framework::{Context, Dest, MessageDispatcher, Workload};
use actr_hyper::context::RuntimeContext;
use actr_hyper::{ActrRef, Node};
use actr_protocol::{ActorResult, ActrType, PayloadType, RpcEnvelope};
use anyhow::{Result, bail};
use async_trait::async_trait;
use bytes::Bytes;

const SERVICE: &str = "bench:ActrEcho:1";
const TIMEOUT_MS: i64 = 30_000;

struct Echo;

impl Workload for Echo {
    type Dispatcher = Self;
}

#[async_trait]
impl MessageDispatcher for Echo {
    type Workload = Self;

    async fn dispatch<C: Context>(_: &Self, envelope: RpcEnvelope, _: &C) -> ActorResult<Bytes> {
        Ok(envelope.payload.unwrap_or_default())
    }
}

#[derive(Clone)]
struct Caller(RuntimeContext, Dest);

impl workloads::Peer for Caller {
    async fn echo(&self, payload: Bytes) -> Result<Bytes> {
        Ok(self.0.call_raw(&self.1, "bench.Bench.Echo".into(), PayloadType::RpcReliable, payload, TIMEOUT_MS).await?)
    }

    async fn pour(&self, _: impl Iterator<Item = Bytes> + Send) -> Result<u64> {
        bail!("actr has no streaming methods")
    }
}

async fn start(config: &str, actr_type: &str) -> Result<ActrRef> {
    let node = Node::from_config_file(config).await?.with_actor_type(ActrType::from_string_repr(actr_type)?);
    let node = node.link(Echo).await?;
    let ais = node.ais_endpoint().to_owned();
    Ok(node.register(&ais).await?.start().await?)
}

#[tokio::main]
async fn main() -> Result<()> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [_, config] => {
            let _actor = start(config, SERVICE).await?;
            println!("ready");
            std::future::pending().await
        }
        [_, workload, config] => {
            let actor = start(config, "bench:ActrCaller:1").await?;
            let context = actor.app_context().await;
            let peer = context.discover_route_candidate(&ActrType::from_string_repr(SERVICE)?).await?;
            workloads::run(Caller(context, Dest::Peer(peer)), workload).await
        }
        _ => bail!("use bench/run"),
    }
}
