//! TURN over a WebSocket, for networks that block UDP: one binary message for each datagram, one client for each socket.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::ws::{CloseFrame, Message, WebSocket, close_code};
use axum::extract::{ConnectInfo, State, WebSocketUpgrade};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use ipnet::IpNet;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use troupe_ais::PeerAddr;
use troupe_ais::limits::subnet;

use super::Turn;
use super::client::{Client, ClientId, MAX_TUNNEL_DATAGRAM_BYTES, canonical};
use super::server::Server;

/// Datagrams that wait for a slow client: about 1.3 MB of WebRTC's, and 4 MiB at most. Later ones are dropped.
const QUEUE_DATAGRAMS: usize = 1024;
/// Datagrams handled in one go, in either direction.
const BATCH_DATAGRAMS: usize = 64;
const READ_BUFFER_BYTES: usize = 32 << 10;
/// Proxies close a WebSocket that has been silent for a minute or so.
const PING_INTERVAL: Duration = Duration::from_secs(25);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// How many tunnels each subnet has open. A subnet with none has no entry.
#[derive(Default)]
pub(super) struct Tunnels {
    by_subnet: HashMap<IpNet, usize>,
    open: usize,
    last_number: u64,
}

/// A tunnel's place under the limits. Dropping it also ends the tunnel's allocation.
struct Place {
    server: Arc<Server>,
    address: SocketAddr,
    number: u64,
}

impl Place {
    fn take(server: &Arc<Server>, address: SocketAddr) -> Result<Self, (StatusCode, &'static str)> {
        let subnet = subnet(address.ip());
        let is_too_fast = !server.take_reply(address, Instant::now());
        let mut tunnels = server.tunnels.lock();
        if is_too_fast || tunnels.by_subnet.get(&subnet).unwrap_or(&0) >= &server.config.subnet_tunnels {
            return Err((StatusCode::TOO_MANY_REQUESTS, "too many TURN tunnels from this network; try again later"));
        }
        if tunnels.open >= server.config.total_allocations || server.stopping.is_cancelled() {
            return Err((StatusCode::SERVICE_UNAVAILABLE, "the server takes no more TURN tunnels; try again later"));
        }
        *tunnels.by_subnet.entry(subnet).or_default() += 1;
        tunnels.open += 1;
        tunnels.last_number += 1;
        server.metrics.tunnels.inc();
        Ok(Self { server: server.clone(), address, number: tunnels.last_number })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.server.table.write().remove(ClientId::Tunnel(self.number));
        let subnet = subnet(self.address.ip());
        let mut tunnels = self.server.tunnels.lock();
        tunnels.open -= 1;
        if let Some(others @ 1..) = tunnels.by_subnet.remove(&subnet).map(|count| count - 1) {
            tunnels.by_subnet.insert(subnet, others);
        }
        self.server.metrics.tunnels.dec();
    }
}

pub(super) async fn upgrade(
    State(turn): State<Turn>,
    ConnectInfo(peer): ConnectInfo<PeerAddr>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    let server = turn.server();
    let address = canonical(SocketAddr::new(server.ais.client_address(peer, &headers), peer.0.port()));
    let place = match Place::take(server, address) {
        Ok(place) => place,
        Err(refusal) => return refusal.into_response(),
    };
    let tasks = server.tasks.clone();
    upgrade
        .max_message_size(MAX_TUNNEL_DATAGRAM_BYTES)
        .max_frame_size(MAX_TUNNEL_DATAGRAM_BYTES)
        .read_buffer_size(READ_BUFFER_BYTES)
        .on_upgrade(move |socket| tasks.track_future(carry(socket, place)))
}

async fn carry(socket: WebSocket, place: Place) {
    let server = &place.server;
    let (mut sink, stream) = socket.split();
    let (queue, queued) = mpsc::channel(QUEUE_DATAGRAMS);
    let client = Client::Tunnel { number: place.number, address: place.address, queue };
    let (code, reason) = tokio::select! {
        farewell = read(stream, server, &client) => farewell,
        _ = write(&mut sink, queued) => return,
        () = left_unallocated(server, &client) => (close_code::POLICY, "this tunnel has no TURN allocation"),
        () = server.stopping.cancelled() => (close_code::AWAY, "the server is shutting down"),
    };
    // `queued` is gone by now, so an Allocate request still under way sees that its client is.
    drop(place);
    let farewell = async {
        let _ = sink.send(Message::Close(Some(CloseFrame { code, reason: reason.into() }))).await;
        sink.close().await
    };
    let _ = timeout(CLOSE_TIMEOUT, farewell).await;
}

/// Returns the code and reason to close with.
async fn read(stream: SplitStream<WebSocket>, server: &Arc<Server>, client: &Client) -> (u16, &'static str) {
    let mut batches = stream.ready_chunks(BATCH_DATAGRAMS);
    while let Some(batch) = batches.next().await {
        let mut outbox = server.outbox();
        for message in batch {
            match message {
                Ok(Message::Binary(datagram)) => server.on_datagram(&datagram, client, &mut outbox),
                Ok(Message::Ping(_) | Message::Pong(_)) => {}
                Ok(Message::Close(_)) => return (close_code::NORMAL, ""),
                Ok(Message::Text(_)) | Err(_) => {
                    return (close_code::PROTOCOL, "send each datagram as one binary message of at most 4096 bytes");
                }
            }
        }
        outbox.finish().await;
    }
    (close_code::NORMAL, "")
}

async fn write(sink: &mut SplitSink<WebSocket, Message>, mut queued: mpsc::Receiver<Bytes>) -> Result<(), axum::Error> {
    let mut batch = Vec::new();
    loop {
        match timeout(PING_INTERVAL, queued.recv_many(&mut batch, BATCH_DATAGRAMS)).await {
            Ok(0) => return Ok(()),
            Ok(_) => {}
            Err(_) => sink.feed(Message::Ping(Bytes::new())).await?,
        }
        for datagram in batch.drain(..) {
            sink.feed(Message::Binary(datagram)).await?;
        }
        sink.flush().await?;
    }
}

/// Ends when the client has made no allocation in time, or no longer has it.
async fn left_unallocated(server: &Server, client: &Client) {
    loop {
        sleep(server.config.tunnel_timeout).await;
        if server.table.read().of_client(client.id()).is_none() {
            return;
        }
    }
}
