//! What comes from the server.

use futures_util::StreamExt;
use futures_util::stream::SplitStream;
use prost::Message as _;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message;
use troupe_protocol::wire::signaling::SignalingEnvelope;
use troupe_protocol::wire::signaling::signaling_envelope::Flow;
use troupe_protocol::wire::signaling::signaling_to_actr::Payload as Reply;
use troupe_protocol::{ErrorResponse, codes};

use super::Event;
use super::driver::Line;
use crate::{Error, WebSocket};

/// Reads until the socket ends, and says why it did.
pub(super) async fn run(line: &Line<'_>, mut stream: SplitStream<WebSocket>) -> Error {
    let shared = line.shared;
    // The server states the cause in an envelope just before it closes a socket.
    let mut farewell: Option<ErrorResponse> = None;
    let mut probed = false;
    let cause = loop {
        // Silence counts only after a ping, so that a pause of our own is not blamed on the server.
        let Ok(message) = timeout(shared.options.silence_limit / 2, stream.next()).await else {
            if std::mem::replace(&mut probed, true) {
                break "it has stopped answering".into();
            }
            line.probe.notify_one();
            continue;
        };
        probed = false;
        match message {
            Some(Ok(Message::Binary(bytes))) => match SignalingEnvelope::decode(bytes) {
                Ok(SignalingEnvelope { reply_for: None, flow: Some(Flow::EnvelopeError(error)), .. }) => {
                    farewell = Some(error);
                }
                Ok(envelope) => {
                    farewell = None;
                    if let Some(event) = handle(line, envelope) {
                        line.emit(event).await;
                    }
                }
                Err(error) => return Error::bad_reply(error),
            },
            Some(Ok(Message::Close(Some(frame)))) if !frame.reason.is_empty() => break frame.reason.to_string(),
            Some(Ok(Message::Close(_))) | None => break "it closed the socket".into(),
            Some(Ok(_)) => {}
            Some(Err(error)) => break error.to_string(),
        }
    };
    farewell.map_or_else(|| shared.unreachable(cause), Error::from)
}

fn handle(line: &Line<'_>, envelope: SignalingEnvelope) -> Option<Event> {
    let reply = match envelope.flow? {
        Flow::ActrRelay(relay) => return Some(Event::Relay(relay)),
        Flow::ServerToActr(message) => message.payload?,
        Flow::EnvelopeError(error) => Reply::Error(error),
        Flow::PeerToServer(_) | Flow::ActrToServer(_) => return None,
    };
    let id = envelope.reply_for.and_then(|id| id.parse().ok());
    if let Some(caller) = id.and_then(|id| line.pending.lock().remove(&id)) {
        let _ = caller.send(reply);
        return None;
    }
    match reply {
        Reply::Pong(pong) => {
            if pong.credential_warning.is_some() {
                line.shared.renewal_wanted.notify_one();
            }
            (!pong.revoked_peers.is_empty()).then_some(Event::Revoked(pong.revoked_peers))
        }
        Reply::ActrUpEvent(event) => Some(Event::Up(event.actor_id)),
        Reply::ActrDownEvent(event) => Some(Event::Down(event.actor_id)),
        Reply::Error(error) => refusal(line, error),
        _ => None,
    }
}

/// An error that no caller waits for is about a relay, a heartbeat or a renewed subscription.
fn refusal(line: &Line<'_>, error: ErrorResponse) -> Option<Event> {
    let stale = error.code == codes::UNAUTHORIZED;
    if stale {
        line.shared.renewal_wanted.notify_one();
    }
    if let Some(peer) = error.peer.clone() {
        return Some(Event::RelayFailed { peer, error });
    }
    let error = Error::from(error);
    if stale || error.is_transient() {
        line.setback.notify_one();
    } else {
        tracing::warn!(actor = %line.shared.credentials.id(), "a heartbeat did not count: {error}");
    }
    None
}
