//! An echo actor on unmodified actr: `actr-peer TYPE ACTR_TOML`.

mod orders;
mod stdio;

use std::mem::discriminant;

use actr_framework::{Context, Dest, MessageDispatcher, Workload};
use actr_hyper::{ActrRef, Node};
use actr_protocol::{ActorResult, ActrError, ActrId, ActrType, DataChunk, PayloadType, RpcEnvelope};
use anyhow::{Context as _, Result, bail};
use async_trait::async_trait;
use bytes::Bytes;
use orders::{CALL_TIMEOUT, ECHO, Event, FAIL, FAILURE_TEXT, Lane, NOTE, Order, Report, STREAM};
use stdio::{obey, report, text};

struct Echo;

impl Workload for Echo {
    type Dispatcher = Self;
}

#[async_trait]
impl MessageDispatcher for Echo {
    type Workload = Self;

    async fn dispatch<C: Context>(_: &Self, envelope: RpcEnvelope, context: &C) -> ActorResult<Bytes> {
        let payload = envelope.payload.unwrap_or_default();
        match envelope.route_key.as_str() {
            ECHO => Ok(payload),
            FAIL => {
                let asked = errors().find(|(code, _)| code.to_string() == text(&payload));
                asked.map_or(Ok(payload), |(_, error)| Err(error))
            }
            NOTE => {
                let from = context.caller_id().map(ActrId::to_string_repr).unwrap_or_default();
                report(Report::Event(Event::Told { from, payload: text(&payload) }));
                Ok(Bytes::new())
            }
            route => Err(ActrError::UnknownRoute(route.into())),
        }
    }
}

fn errors() -> impl Iterator<Item = (u32, ActrError)> {
    let why = || FAILURE_TEXT.to_owned();
    (10001..).zip([
        ActrError::Unavailable(why()),
        ActrError::TimedOut,
        ActrError::NotFound(why()),
        ActrError::PermissionDenied(why()),
        ActrError::InvalidArgument(why()),
        ActrError::UnknownRoute(why()),
        ActrError::DependencyNotFound { service_name: String::new(), message: why() },
        ActrError::DecodeFailure(why()),
        ActrError::NotImplemented(why()),
        ActrError::Internal(why()),
    ])
}

fn code(error: &anyhow::Error) -> Option<u32> {
    let variant = discriminant(error.downcast_ref::<ActrError>()?);
    errors().find(|(_, known)| discriminant(known) == variant).map(|(code, _)| code)
}

fn payload_type(lane: Lane) -> PayloadType {
    match lane {
        Lane::RpcReliable => PayloadType::RpcReliable,
        Lane::RpcSignal => PayloadType::RpcSignal,
        Lane::StreamReliable => PayloadType::StreamReliable,
        Lane::StreamLatencyFirst => PayloadType::StreamLatencyFirst,
    }
}

async fn start() -> Result<ActrRef> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [actr_type, config] = arguments.as_slice() else { bail!("usage: actr-peer TYPE ACTR_TOML") };
    let node = Node::from_config_file(config).await?.with_actor_type(ActrType::from_string_repr(actr_type)?);
    let node = node.link(Echo).await?;
    let ais = node.ais_endpoint().to_owned();
    let actor = node.register(&ais).await?.start().await?;
    let context = actor.app_context().await;
    let listening = context.register_stream(STREAM.into(), |chunk, from| {
        let (from, payload) = (from.to_string_repr(), text(&chunk.payload));
        report(Report::Event(Event::Chunk { from, sequence: chunk.sequence, payload }));
        Box::pin(async { Ok(()) })
    });
    listening.await?;
    Ok(actor)
}

async fn carry_out(actor: &ActrRef, order: Order) -> Result<String> {
    // A context keeps the credential that it was made with.
    let context = actor.app_context().await;
    let peer = |id: &str| ActrId::from_string_repr(id).map(Dest::Peer);
    Ok(match order {
        Order::Id => actor.actor_id().to_string_repr(),
        Order::Find { actr_type } => {
            context.discover_route_candidate(&ActrType::from_string_repr(&actr_type)?).await?.to_string_repr()
        }
        Order::Call { to, lane, route, payload } => {
            let timeout = CALL_TIMEOUT.as_millis().try_into()?;
            text(&context.call_raw(&peer(&to)?, route, payload_type(lane), payload.into(), timeout).await?)
        }
        Order::Tell { to, payload } => {
            context.tell_raw(&peer(&to)?, NOTE.into(), PayloadType::RpcReliable, payload.into()).await?;
            String::new()
        }
        Order::Chunk { to, lane, sequence, payload } => {
            let chunk = DataChunk { stream_id: STREAM.into(), sequence, payload: payload.into(), ..Default::default() };
            context.send_data_chunk(&peer(&to)?, chunk, payload_type(lane)).await?;
            String::new()
        }
        Order::Expiry => actor.session_state().context("no session")?.credential_expires_at().await.seconds.to_string(),
        Order::Path { .. } => bail!("ask the Troupe end"),
    })
}

#[tokio::main]
async fn main() -> Result<()> {
    let filter = tracing_subscriber::EnvFilter::from_default_env();
    tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(std::io::stderr).init();
    let actor = obey(start().await, carry_out, code).await?;
    actor.shutdown();
    actor.wait_for_shutdown().await;
    Ok(())
}
