//! actr's direct WebSocket transport, for peers that can reach each other over TCP.

mod carry;
mod handshake;
mod seal;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::SinkExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use troupe_protocol::ActrId;
use troupe_protocol::framing::MAX_MESSAGE_BYTES;

use self::carry::Carrier;
use self::handshake::Checked;
use crate::endpoint::Context;
use crate::link::Parts;
use crate::{Endpoint, Link, LinkError};

type Socket = tokio_tungstenite::WebSocketStream<TcpStream>;

/// The largest WebSocket message that actr reads.
const MAX_PLAIN_BYTES: usize = 16 << 20;
const PLAIN_HEADER_BYTES: usize = 5;
/// For connecting, upgrading and both proofs: four round trips, and a bearer's key look-up.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Callers that are being checked, at about 200 KiB each. Further ones are hung up on.
const MAX_HANDSHAKES: usize = 128;
/// After `accept` fails, as it does while the process is out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

impl Endpoint {
    /// Accepts direct WebSocket links until the endpoint closes, and returns the address it bound.
    pub async fn listen_websocket(&self, address: SocketAddr) -> io::Result<SocketAddr> {
        let listener = TcpListener::bind(address).await?;
        let (bound, context) = (listener.local_addr()?, &self.context);
        context.spawn(context.closing.clone().run_until_cancelled_owned(listen(context.clone(), listener)));
        Ok(bound)
    }

    /// The live WebSocket link to `peer`, or a new one to `ws_address` (`ws://HOST:PORT`). It is encrypted if the
    /// peer is a Troupe actor, and plaintext if it is actr's.
    pub async fn connect_websocket(&self, peer: &ActrId, ws_address: &str) -> Result<Link, LinkError> {
        let context = &self.context;
        context.check_dialable(peer)?;
        if let Some(link) = context.socket_to(peer) {
            return Ok(link);
        }
        let (socket, checked) = in_time(handshake::dial(context, peer, ws_address)).await?;
        // Another caller may have got there meanwhile.
        if let Some(link) = context.socket_to(peer) {
            return Ok(link);
        }
        Ok(start(context, open(context, checked, true)?, socket, false))
    }
}

async fn in_time<T>(handshake: impl Future<Output = Result<T, LinkError>>) -> Result<T, LinkError> {
    let late = LinkError::TimedOut { waiting_for: "the WebSocket handshake", after: HANDSHAKE_TIMEOUT };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.unwrap_or(Err(late))
}

async fn listen(context: Arc<Context>, listener: TcpListener) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if let Ok(place) = handshakes.clone().try_acquire_owned() {
            let greeting = greet(context.clone(), stream);
            context.spawn(context.closing.clone().run_until_cancelled_owned(async move {
                if let Err(cause) = greeting.await {
                    tracing::debug!(%from, %cause, "refusing a WebSocket");
                }
                drop(place);
            }));
        }
    }
}

async fn greet(context: Arc<Context>, stream: TcpStream) -> Result<(), LinkError> {
    let (mut socket, caller) = in_time(handshake::upgrade(stream)).await?;
    let checked = in_time(caller.check(&context, &mut socket)).await;
    match checked.and_then(|checked| open(&context, checked, false)) {
        Ok(carrier) => {
            let is_awaited = carrier.agreement.is_some();
            start(&context, carrier, socket, is_awaited);
            Ok(())
        }
        Err(cause) => {
            let _ = timeout(Duration::from_secs(1), refuse(socket, &cause)).await;
            Err(cause)
        }
    }
}

async fn refuse(mut socket: Socket, cause: &LinkError) {
    let refusal = cause.to_refusal();
    let _ = socket.send(Message::text(format!("{} {}", refusal.code, refusal.message))).await;
    let _ = socket.send(close_message(CloseCode::Policy, &refusal.message)).await;
    // Hanging up on unread bytes would reset the connection, and take the refusal with it.
    let _ = tokio::io::copy(socket.get_mut(), &mut tokio::io::sink()).await;
}

fn open(context: &Context, (peer, agreement): Checked, we_dialled: bool) -> Result<Carrier, LinkError> {
    let limit = if agreement.is_some() { MAX_MESSAGE_BYTES } else { MAX_PLAIN_BYTES - PLAIN_HEADER_BYTES };
    let Parts { link, inbox, sources, destinations } = Parts::new(Arc::new(peer), limit);
    // An actr dialler reads only responses.
    context.socket_up(&link, inbox, we_dialled || agreement.is_some())?;
    Ok(Carrier { link, sources, destinations, agreement })
}

fn start(context: &Arc<Context>, carrier: Carrier, mut socket: Socket, say_ready: bool) -> Link {
    let (link, owner) = (carrier.link.clone(), context.clone());
    let (ours, ending) = (link.clone(), link.end_on_drop());
    context.spawn(async move {
        let _ending = ending;
        if !say_ready || socket.send(Message::binary(Vec::new())).await.is_ok() {
            carrier.run(socket, owner.config.link_timeout).await;
        }
        owner.link_ended(&ours);
    });
    link
}

fn close_message(code: CloseCode, reason: &str) -> Message {
    /// What RFC 6455 leaves for it.
    const MAX_REASON_BYTES: usize = 123;
    Message::Close(Some(CloseFrame { code, reason: reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].into() }))
}
