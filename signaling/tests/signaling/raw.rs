//! A socket with no client behind it, for what the real client never does.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use prost::Message as _;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_tungstenite::{WebSocketStream, client_async};
use troupe_protocol::wire::signaling::actr_to_signaling::Payload as Request;
use troupe_protocol::wire::signaling::signaling_envelope::Flow;
use troupe_protocol::wire::signaling::signaling_to_actr::Payload as Reply;
use troupe_protocol::wire::signaling::{ActrRelay, ActrToSignaling, KeyProof, SignalingEnvelope, actr_relay};
use troupe_protocol::{AIdCredential, ActrId, ErrorResponse, PublicKey, Purpose, SecretKey};
use troupe_uplink::Credentials;

use crate::bench::{Bench, power, soon};

pub(crate) struct Raw {
    pub(crate) socket: WebSocketStream<TcpStream>,
    /// What goes into each envelope.
    pub(crate) id: ActrId,
    pub(crate) credential: AIdCredential,
    sent: u32,
}

impl Raw {
    pub(crate) async fn open(bench: &Bench, id: &ActrId, credential: &AIdCredential) -> Result<Self, ErrorResponse> {
        Self::open_from(bench, id, credential, None).await
    }

    pub(crate) async fn open_from(
        bench: &Bench,
        id: &ActrId,
        credential: &AIdCredential,
        forwarded_for: Option<&str>,
    ) -> Result<Self, ErrorResponse> {
        let mut url = url::Url::parse(&format!("ws://{}/signaling/ws", bench.address)).unwrap();
        url.query_pairs_mut()
            .append_pair("actor_id", &id.to_string())
            .append_pair("key_id", &credential.key_id.to_string())
            .append_pair("claims", &STANDARD.encode(&credential.claims))
            .append_pair("signature", &STANDARD.encode(&credential.signature));
        let mut request = url.as_str().into_client_request().unwrap();
        if let Some(address) = forwarded_for {
            request.headers_mut().insert("x-forwarded-for", address.parse().unwrap());
        }
        let stream = TcpStream::connect(bench.address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        match soon(client_async(request, stream)).await {
            Ok((socket, _)) => Ok(Self { socket, id: id.clone(), credential: credential.clone(), sent: 0 }),
            Err(tungstenite::Error::Http(reply)) => {
                let text = String::from_utf8_lossy(reply.body().as_deref().unwrap_or_default());
                Err(ErrorResponse::new(reply.status().as_u16().into(), text))
            }
            Err(error) => panic!("{error}"),
        }
    }

    /// An open socket, and the nonce that it is to sign.
    pub(crate) async fn challenged(bench: &Bench, credentials: &Credentials) -> (Self, Bytes) {
        let mut raw = Self::open(bench, credentials.id(), &credentials.current().credential).await.unwrap();
        let Reply::KeyChallenge(challenge) = raw.reply().await else { panic!("expected a challenge") };
        (raw, challenge.nonce)
    }

    pub(crate) async fn proved(bench: &Bench, credentials: &Credentials) -> Self {
        let (mut raw, nonce) = Self::challenged(bench, credentials).await;
        raw.ask(raw.proof(credentials.holder(), credentials.server().root(), &nonce)).await.unwrap();
        raw
    }

    pub(crate) fn proof(&self, key: &SecretKey, root: PublicKey, nonce: &[u8]) -> Request {
        let id = self.id.to_string();
        let signature = key.sign(Purpose::new("troupe/v1/signaling"), &[root.as_bytes(), nonce, id.as_bytes()]);
        Request::KeyProof(KeyProof { signature, ping: None })
    }

    pub(crate) fn envelope(&mut self, flow: Flow) -> SignalingEnvelope {
        self.sent += 1;
        let envelope_id = format!("env-{}", self.sent);
        SignalingEnvelope { envelope_version: 1, envelope_id, flow: Some(flow), ..Default::default() }
    }

    pub(crate) fn request(&mut self, request: Request) -> SignalingEnvelope {
        let (source, credential) = (self.id.clone(), self.credential.clone());
        self.envelope(Flow::ActrToServer(ActrToSignaling { source, credential, payload: Some(request) }))
    }

    pub(crate) fn relay(&mut self, target: &ActrId, payload: actr_relay::Payload) -> SignalingEnvelope {
        let (source, credential) = (self.id.clone(), self.credential.clone());
        self.envelope(Flow::ActrRelay(ActrRelay { source, credential, target: target.clone(), payload: Some(payload) }))
    }

    pub(crate) async fn send(&mut self, envelope: &SignalingEnvelope) {
        self.socket.send(Message::binary(envelope.encode_to_vec())).await.unwrap();
    }

    /// Sends an envelope. The next message must answer it.
    pub(crate) async fn exchange(&mut self, envelope: SignalingEnvelope) -> Result<Reply, ErrorResponse> {
        self.send(&envelope).await;
        let answer = self.next().await;
        assert_eq!(answer.reply_for, Some(envelope.envelope_id), "{answer:?}");
        match content(answer) {
            Reply::Error(error) => Err(error),
            reply => Ok(reply),
        }
    }

    pub(crate) async fn ask(&mut self, request: Request) -> Result<Reply, ErrorResponse> {
        let envelope = self.request(request);
        self.exchange(envelope).await
    }

    pub(crate) async fn ping(&mut self) -> Result<Reply, ErrorResponse> {
        self.ask(Request::Ping(power(1.0))).await
    }

    pub(crate) async fn message(&mut self) -> Message {
        soon(self.socket.next()).await.unwrap().unwrap()
    }

    pub(crate) async fn next(&mut self) -> SignalingEnvelope {
        match self.message().await {
            Message::Binary(bytes) => SignalingEnvelope::decode(bytes).unwrap(),
            other => panic!("{other:?}"),
        }
    }

    pub(crate) async fn reply(&mut self) -> Reply {
        content(self.next().await)
    }

    pub(crate) async fn error(&mut self) -> ErrorResponse {
        let Reply::Error(error) = self.reply().await else { panic!("expected an error") };
        error
    }

    /// The cause that the server states before it closes the socket with `close_code`.
    pub(crate) async fn farewell(&mut self, close_code: u16) -> ErrorResponse {
        let error = self.error().await;
        let reason = self.closed(close_code).await;
        assert!(!reason.is_empty() && error.message.starts_with(&reason), "{reason}");
        error
    }

    pub(crate) async fn closed(&mut self, close_code: u16) -> String {
        let Message::Close(Some(frame)) = self.message().await else { panic!("expected a close frame") };
        assert_eq!(u16::from(frame.code), close_code);
        frame.reason.to_string()
    }
}

fn content(envelope: SignalingEnvelope) -> Reply {
    match envelope.flow {
        Some(Flow::ServerToActr(message)) => message.payload.unwrap(),
        Some(Flow::EnvelopeError(error)) => Reply::Error(error),
        other => panic!("{other:?}"),
    }
}
