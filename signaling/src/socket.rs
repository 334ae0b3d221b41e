//! Drives one session over its WebSocket.

use std::error::Error;
use std::time::{Duration, Instant};

use axum::extract::ws::{CloseFrame, Message, WebSocket, close_code};
use bytes::Bytes;
use futures_util::SinkExt;
use prost::Message as _;
use tokio::time::{sleep_until, timeout};
use tokio_util::task::task_tracker::TaskTrackerToken;
use troupe_protocol::wire::signaling::signaling_envelope::Flow;
use troupe_protocol::{ActrId, codes, printable};
use troupe_uplink::signaling::rules::MAX_MESSAGE_BYTES;

use crate::outbox::{Farewell, envelope};
use crate::server::{Hub, SHUTTING_DOWN};
use crate::session::Session;

/// For telling an actor why its socket ends, and for its reply.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);
/// A large reply gets the time that a link this slow needs.
const SLOWEST_BYTES_PER_MS: u64 = 100;
/// What a close frame has room for.
const MAX_REASON_BYTES: usize = 123;

pub(crate) async fn run(mut socket: WebSocket, mut session: Box<Session>, _running: TaskTrackerToken) {
    let (hub, id, outbox) = (session.hub.clone(), session.papers.id.clone(), session.outbox.clone());
    hub.metrics.sockets.inc();
    let farewell = tokio::select! {
        biased;
        () = hub.stop.cancelled() => Farewell::Shutdown,
        farewell = outbox.closed() => farewell,
        () = revoked(&hub, &id) => Farewell::Refused(session.papers.revocation(&hub.ais)),
        Err(farewell) = converse(&mut socket, &mut session) => farewell,
    };
    session.leave();
    match &farewell {
        Farewell::Refused(error) => {
            hub.metrics.dropped(error.code);
            tracing::info!(actor = %id, code = error.code, cause = %printable(&error.message), "closed a socket");
        }
        _ => tracing::debug!(actor = %id, ?farewell, "a socket ended"),
    }
    let _ = timeout(FAREWELL_TIMEOUT, Box::pin(take_leave(socket, farewell))).await;
    hub.metrics.sockets.dec();
}

async fn revoked(hub: &Hub, id: &ActrId) {
    let mut revocations = hub.ais.revocations();
    // `hub` keeps the AIS, and so the sender, alive.
    while !hub.ais.is_revoked(id) && revocations.changed().await.is_ok() {}
}

/// While a write waits, nothing is read: an actor that ignores its replies holds up only itself.
async fn converse(socket: &mut WebSocket, session: &mut Session) -> Result<std::convert::Infallible, Farewell> {
    let patience = session.hub.config.send_timeout;
    let greeting = session.start(Instant::now()).await?;
    send(socket, greeting.into_iter().collect(), patience).await?;
    loop {
        let deadline = session.deadlines.earliest().unwrap_or_else(Instant::now);
        // Reading comes first, so that a pause of the server's own is not taken for the actor's silence.
        let messages = tokio::select! {
            biased;
            message = socket.recv() => {
                let reply = match message.ok_or(Farewell::Gone)?.map_err(unreadable)? {
                    Message::Binary(bytes) => session.receive(bytes, Instant::now()).await,
                    Message::Text(_) => session.receive_text(Instant::now()),
                    Message::Ping(_) | Message::Pong(_) => session.receive_control(Instant::now()),
                    Message::Close(_) => return Err(Farewell::Gone),
                };
                reply.into_iter().chain(session.outbox.take()).collect()
            }
            batch = session.outbox.next_batch() => batch,
            () = sleep_until(deadline.into()) => Vec::new(),
        };
        let outcome = session.poll(Instant::now());
        send(socket, messages, patience).await?;
        outcome?;
    }
}

fn unreadable(error: axum::Error) -> Farewell {
    match error.source().and_then(|cause| cause.downcast_ref()) {
        Some(tokio_tungstenite::tungstenite::Error::Capacity(_)) => Farewell::refused(
            codes::TOO_LARGE,
            format!("a message is too large: the limit is {MAX_MESSAGE_BYTES} bytes"),
        ),
        _ => Farewell::Gone,
    }
}

/// Also flushes the answer to a WebSocket ping.
async fn send(socket: &mut WebSocket, messages: Vec<Bytes>, patience: Duration) -> Result<(), Farewell> {
    let bytes: usize = messages.iter().map(Bytes::len).sum();
    let write = async {
        for message in messages {
            socket.feed(Message::Binary(message)).await?;
        }
        socket.flush().await
    };
    let written = timeout(patience + Duration::from_millis(bytes as u64 / SLOWEST_BYTES_PER_MS), write).await;
    written.map_err(|_| Farewell::not_reading())?.map_err(|_| Farewell::Gone)
}

/// A close frame has little room and no error code of ours, so the whole cause goes ahead of it in an envelope.
async fn take_leave(mut socket: WebSocket, farewell: Farewell) -> Result<(), axum::Error> {
    let (code, reason) = match &farewell {
        Farewell::Gone => return socket.flush().await,
        Farewell::Unregistered => (close_code::NORMAL, "unregistered"),
        Farewell::Shutdown => (close_code::AWAY, SHUTTING_DOWN),
        Farewell::Refused(error) => {
            let cause = envelope(None, Flow::EnvelopeError(error.clone()));
            socket.feed(Message::Binary(cause.encode_to_vec().into())).await?;
            (if error.code == codes::TOO_LARGE { close_code::SIZE } else { close_code::POLICY }, &*error.message)
        }
    };
    let reason = reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].into();
    socket.send(Message::Close(Some(CloseFrame { code, reason }))).await?;
    // Closing with input unread resets the connection, and the actor might lose the cause.
    while let Some(Ok(_)) = socket.recv().await {}
    Ok(())
}
