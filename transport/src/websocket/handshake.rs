//! Who is at the other end of a WebSocket.
//!
//! Troupe peers put an X25519 key in the upgrade's request and response. Then the listener sends its proof, the
//! dialler its own, and the listener an empty message to say that the link is up. A refusal is a text message:
//! a code, a space and the cause. A peer that sends no key is actr, and gets actr's exchange, which is none.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use prost::Message as _;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::handshake::server::{Request, Response};
use tokio_tungstenite::tungstenite::http::{HeaderMap, HeaderValue};
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use troupe_protocol::framing::MAX_FRAME_BYTES;
use troupe_protocol::wire::webrtc::session_description::Type;
use troupe_protocol::wire::webrtc::{LinkProof, SessionDescription};
use troupe_protocol::{AIdCredential, ActrId, CLOCK_SKEW_SECS, CredentialError, codes};

use super::seal::{Agreement, KeyShare};
use super::{MAX_PLAIN_BYTES, Socket};
use crate::endpoint::Context;
use crate::proof::{WEBSOCKET, unix_now, unproven};
use crate::{LinkError, Peer};

const SOURCE_HEADER: &str = "x-actr-source-id";
const CREDENTIAL_HEADER: &str = "x-actr-credential";
const KEY_HEADER: &str = "x-troupe-key";
/// An actr listener drops what arrives while it checks our credential, and never says when it is done.
const ACTR_CHECK_TIME: Duration = Duration::from_millis(300);

/// A peer that has been checked. With no agreement it is actr, and the socket is plaintext.
pub(super) type Checked = (Peer, Option<Agreement>);

fn limited_to(bytes: usize) -> Option<WebSocketConfig> {
    Some(WebSocketConfig::default().max_message_size(Some(bytes)).max_frame_size(Some(bytes)))
}

fn header(text: &str) -> HeaderValue {
    HeaderValue::from_str(text).expect("hex and base64 are valid in a header")
}

pub(super) async fn dial(context: &Context, id: &ActrId, address: &str) -> Result<(Socket, Checked), LinkError> {
    let malformed = || LinkError::failed(format!("{address} is not a WebSocket address; write ws://HOST:PORT"));
    let mut request = address.into_client_request().map_err(|_| malformed())?;
    let host = request.uri().host().filter(|_| request.uri().scheme_str() == Some("ws")).ok_or_else(malformed)?;
    let cannot_reach = |cause: &dyn std::fmt::Display| LinkError::failed(format!("cannot reach {address}: {cause}"));
    let found = tokio::net::lookup_host((host.trim_matches(['[', ']']), request.uri().port_u16().unwrap_or(80))).await;
    let allowed = found.map_err(|cause| cannot_reach(&cause))?.filter(|it| context.config.ice.may_contact(it.ip()));
    let allowed: Vec<_> = allowed.collect();
    if allowed.is_empty() {
        return Err(cannot_reach(&"this actor may not contact that address"));
    }
    let stream = TcpStream::connect(&allowed[..]).await.map_err(|cause| cannot_reach(&cause))?;
    stream.set_nodelay(true).map_err(LinkError::failed)?;

    let (share, headers) = (KeyShare::generate()?, request.headers_mut());
    headers.insert(SOURCE_HEADER, header(&hex::encode(context.id().encode_to_vec())));
    headers.insert(CREDENTIAL_HEADER, header(&STANDARD.encode(context.papers().credential.encode_to_vec())));
    headers.insert(KEY_HEADER, header(&share.public));
    let upgrade = tokio_tungstenite::client_async_with_config(request, stream, limited_to(MAX_PLAIN_BYTES)).await;
    let (mut socket, response) = upgrade.map_err(|cause| cannot_reach(&cause))?;

    let Some(key) = response.headers().get(KEY_HEADER) else {
        let peer = context.notary(WEBSOCKET, |notary| notary.bearer(id))?;
        tokio::time::sleep(ACTR_CHECK_TIME).await;
        return Ok((socket, (peer, None)));
    };
    let agreement = share.agree(key.as_bytes(), true)?;
    let peer = check_proof(context, &mut socket, id, Type::Answer, &agreement).await?;
    send_proof(context, &mut socket, id, Type::Offer, &agreement).await?;
    receive(&mut socket).await?;
    Ok((socket, (peer, Some(agreement))))
}

/// A dialler that has upgraded and is yet to be checked. What it sends meanwhile waits in the socket.
pub(super) struct Caller {
    headers: HeaderMap,
    share: KeyShare,
}

pub(super) async fn upgrade(stream: TcpStream) -> Result<(Socket, Caller), LinkError> {
    stream.set_nodelay(true).map_err(LinkError::failed)?;
    let (share, mut headers) = (KeyShare::generate()?, HeaderMap::new());
    #[allow(clippy::result_large_err, reason = "the library's signature")]
    let note_headers = |request: &Request, mut response: Response| {
        headers = request.headers().clone();
        if headers.contains_key(KEY_HEADER) {
            response.headers_mut().insert(KEY_HEADER, header(&share.public));
        }
        Ok(response)
    };
    let upgraded = tokio_tungstenite::accept_hdr_async(stream, note_headers).await.map_err(LinkError::failed)?;
    // A Troupe dialler is read before it is trusted, and never needs more than a frame.
    let limit = if headers.contains_key(KEY_HEADER) { MAX_FRAME_BYTES + 64 } else { MAX_PLAIN_BYTES };
    let socket = Socket::from_raw_socket(upgraded.into_inner(), Role::Server, limited_to(limit)).await;
    Ok((socket, Caller { headers, share }))
}

impl Caller {
    pub(super) async fn check(self, context: &Context, socket: &mut Socket) -> Result<Checked, LinkError> {
        let missing = |name| LinkError::Unproven(format!("the {name} header is missing or malformed"));
        let id = self.headers.get(SOURCE_HEADER).and_then(|text| ActrId::decode(&hex::decode(text).ok()?[..]).ok());
        let id = id.filter(|id| id.r#type.validate().is_ok()).ok_or_else(|| missing(SOURCE_HEADER))?;
        let (peer, agreement) = match self.headers.get(KEY_HEADER) {
            Some(key) => {
                let agreement = self.share.agree(key.as_bytes(), false)?;
                send_proof(context, socket, &id, Type::Answer, &agreement).await?;
                (check_proof(context, socket, &id, Type::Offer, &agreement).await?, Some(agreement))
            }
            None => (context.notary(WEBSOCKET, |notary| notary.bearer(&id))?, None),
        };
        if peer.identity.is_none() {
            let decode = |text| AIdCredential::decode(&STANDARD.decode(text).ok()?[..]).ok();
            let credential = self.headers.get(CREDENTIAL_HEADER).and_then(decode);
            check_bearer(context, &id, &credential.ok_or_else(|| missing(CREDENTIAL_HEADER))?).await?;
        }
        (context.config.admit)(&peer).map_err(LinkError::Refused)?;
        Ok((peer, agreement))
    }
}

/// No signaling server vouches for a bearer that comes this way, so its credential must.
async fn check_bearer(context: &Context, id: &ActrId, credential: &AIdCredential) -> Result<(), LinkError> {
    let identity = if credential.key_certificate.is_some() {
        credential.verify_chain(&context.config.root)
    } else {
        let key = (context.config.signing_keys)(credential.key_id).await;
        key.ok_or(CredentialError::Uncertified).and_then(|key| credential.verify_signature(&key))
    };
    let identity = identity.map_err(|cause| unproven(id, cause))?;
    identity.check_time(unix_now(), CLOCK_SKEW_SECS).map_err(|cause| unproven(id, cause))?;
    if identity.holder_key.is_some() {
        return Err(unproven(id, "credential shown without its key"));
    }
    if identity.id != *id {
        return Err(unproven(id, format_args!("the credential it showed belongs to {}", identity.id)));
    }
    Ok(())
}

fn description(kind: Type, agreement: &Agreement, proof: Option<LinkProof>) -> SessionDescription {
    SessionDescription { r#type: kind.into(), sdp: agreement.transcript.clone(), sdp_exchange_id: None, proof }
}

/// A bearer has no proof, and sends an empty message.
async fn send_proof(
    context: &Context,
    socket: &mut Socket,
    to: &ActrId,
    kind: Type,
    agreement: &Agreement,
) -> Result<(), LinkError> {
    let proof = context.notary(WEBSOCKET, |notary| notary.sign(to, description(kind, agreement, None))).proof;
    let message = proof.map(|proof| proof.encode_to_vec()).unwrap_or_default();
    socket.send(Message::binary(message)).await.map_err(LinkError::failed)
}

async fn check_proof(
    context: &Context,
    socket: &mut Socket,
    from: &ActrId,
    kind: Type,
    agreement: &Agreement,
) -> Result<Peer, LinkError> {
    let message = receive(socket).await?;
    let proof = (!message.is_empty()).then(|| LinkProof::decode(message)).transpose();
    let signed = description(kind, agreement, proof.map_err(|_| unproven(from, "its proof does not decode"))?);
    context.notary(WEBSOCKET, |notary| notary.verify(from, &signed, unix_now()))
}

async fn receive(socket: &mut Socket) -> Result<Bytes, LinkError> {
    loop {
        match socket.next().await.transpose().map_err(LinkError::failed)? {
            Some(Message::Binary(message)) => return Ok(message),
            Some(Message::Text(refusal)) => {
                let (code, cause) = refusal.split_once(' ').unwrap_or(("", &refusal));
                return Err(LinkError::refused(code.parse().unwrap_or(codes::BAD_REQUEST), cause));
            }
            Some(Message::Close(_)) | None => return Err(LinkError::peer_hung_up()),
            Some(_) => {}
        }
    }
}
