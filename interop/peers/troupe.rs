//! The same echo actor on Troupe, as the member in `$TROUPE_HOME`.

mod orders;
mod stdio;

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use clap::Parser;
use orders::{CALL_TIMEOUT, ECHO, Event, FAIL, FAILURE_TEXT, NOTE, Order, Report, STREAM};
use stdio::{obey, report, text};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;
use troupe_actors::{Call, DataChunk, Error, ErrorKind, Lane, Method, Node, Raw, Service};

#[derive(Parser)]
struct Args {
    actr_type: String,
    /// The types that may call
    #[arg(long, default_value = "interop:*:*")]
    allow: String,
    /// Use a fixed port range, and so be the one that answers
    #[arg(long)]
    fixed_ports: bool,
    #[arg(long)]
    relay_only: bool,
    #[arg(long)]
    dial_websockets: bool,
    #[arg(long)]
    websocket: Option<SocketAddr>,
}

fn errors() -> impl Iterator<Item = (u32, ErrorKind)> {
    (10001..).zip([
        ErrorKind::Unavailable,
        ErrorKind::TimedOut,
        ErrorKind::NotFound,
        ErrorKind::PermissionDenied,
        ErrorKind::InvalidArgument,
        ErrorKind::UnknownRoute,
        ErrorKind::DependencyNotFound,
        ErrorKind::Decode,
        ErrorKind::NotImplemented,
        ErrorKind::Internal,
    ])
}

fn code(error: &anyhow::Error) -> Option<u32> {
    let kind = error.downcast_ref::<Error>()?.kind();
    errors().find(|(_, known)| *known == kind).map(|(code, _)| code)
}

fn troupe_lane(lane: orders::Lane) -> Lane {
    match lane {
        orders::Lane::RpcReliable => Lane::RpcReliable,
        orders::Lane::RpcSignal => Lane::RpcSignal,
        orders::Lane::StreamReliable => Lane::StreamReliable,
        orders::Lane::StreamLatencyFirst => Lane::StreamLatencyFirst,
    }
}

fn echo() -> Service {
    Service::builder(|| ())
        .unary(Method::new(ECHO), async |_: &(), request: Raw, _| Ok(request))
        .unary(Method::new(FAIL), async |_: &(), request: Raw, _| {
            let asked = errors().find(|(code, _)| code.to_string() == text(&request.0));
            asked.map_or(Ok(request), |(_, kind)| Err(Error::new(kind, FAILURE_TEXT)))
        })
        .unary(Method::new(NOTE), async |_: &(), request: Raw, call: Call| {
            report(Report::Event(Event::Told { from: call.caller().id.to_string(), payload: text(&request.0) }));
            Ok(Raw::default())
        })
        .build()
}

async fn start(args: Args) -> Result<Node> {
    let node = Node::builder(args.actr_type).serve(echo()).allow(&args.allow);
    let node = node.relay_only(args.relay_only).dial_websockets(args.dial_websockets);
    let node = args.websocket.into_iter().fold(node, |node, at| node.listen_websocket(at, format!("ws://{at}")));
    let node = if args.fixed_ports { node.ports(21000..=21099) } else { node }.start().await?;
    let mut chunks = node.chunks(STREAM)?;
    // Ends with the node.
    tokio::spawn(async move {
        while let Some((from, chunk)) = chunks.next().await {
            let (from, payload) = (from.id.to_string(), text(&chunk.payload));
            report(Report::Event(Event::Chunk { from, sequence: chunk.sequence, payload }));
        }
    });
    Ok(node)
}

async fn carry_out(node: &Node, order: Order) -> Result<String> {
    Ok(match order {
        Order::Id => node.id().to_string(),
        Order::Find { actr_type } => {
            node.target(actr_type)?.candidates(1).await?.ranked.first().context("nobody is online")?.id.to_string()
        }
        Order::Call { to, lane, route, payload } => {
            let request = node.target(to)?.unary(Method::new(route).lane(troupe_lane(lane)), Raw(payload.into()));
            let Raw(reply) = request.timeout(CALL_TIMEOUT).await?;
            text(&reply)
        }
        Order::Tell { to, payload } => {
            node.target(to)?.unary::<_, Raw>(Method::new(NOTE), Raw(payload.into())).tell().await?;
            String::new()
        }
        Order::Chunk { to, lane, sequence, payload } => {
            let chunk = DataChunk { stream_id: STREAM.into(), sequence, payload: payload.into(), ..Default::default() };
            node.target(to)?.send_chunk(troupe_lane(lane), chunk).await?;
            String::new()
        }
        Order::Path { to } => node.target(to)?.connect().await?.path().await.to_string(),
        Order::Expiry => bail!("ask the actr end"),
    })
}

#[tokio::main]
async fn main() -> Result<()> {
    let lines = tracing_subscriber::fmt::layer().with_ansi(false).with_writer(std::io::stderr);
    tracing_subscriber::registry().with(Targets::new().with_target("troupe", LevelFilter::DEBUG)).with(lines).init();
    obey(start(Args::parse()).await, carry_out, code).await?.shutdown().await;
    Ok(())
}
