//! A server that can be frozen, killed and started again, and actors on the real client.

use std::net::SocketAddr;
use std::time::Duration;

use prometheus_client::registry::Registry;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use troupe_ais::{Ais, AisConfig, Listener, PeerAddr};
use troupe_protocol::wire::actr::route_candidates_request::NodeSelectionCriteria;
use troupe_protocol::wire::actr::route_candidates_request::node_selection_criteria::NodeRankingFactor;
use troupe_protocol::wire::actr::{Ping, RegisterRequest, RouteCandidatesRequest};
use troupe_protocol::wire::signaling::actr_relay::Payload;
use troupe_protocol::wire::webrtc::{IceCandidate, SessionDescription, session_description};
use troupe_protocol::{Acl, ActrId, ActrType, ErrorResponse, Role, SecretKey};
use troupe_signaling::{Signaling, SignalingConfig};
use troupe_uplink::signaling::{self as client, Event, Options};
use troupe_uplink::{Credentials, Enrolment, Error, InviteOptions, Membership};

pub(crate) const SECOND: Duration = Duration::from_secs(1);

pub(crate) async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(60 * SECOND, work).await.expect("gave up waiting")
}

pub(crate) async fn until(mut condition: impl AsyncFnMut() -> bool) {
    soon(async {
        while !condition().await {
            tokio::time::sleep(SECOND / 50).await;
        }
    })
    .await;
}

#[track_caller]
pub(crate) fn assert_refused(error: impl Into<Error>, expected: u32, words: &str) {
    let error = error.into();
    assert!(
        matches!(&error, Error::Refused { code, message } if *code == expected && message.contains(words)),
        "{error:?}"
    );
}

pub(crate) struct Bench {
    pub(crate) address: SocketAddr,
    pub(crate) admin: Membership,
    running: Option<Running>,
    configs: (fn(AisConfig) -> AisConfig, SignalingConfig),
    folder: TempDir,
    /// Bound but not listening, so that no other test takes the port during a restart.
    _reserved: TcpSocket,
}

/// On a runtime of its own, whose end is as abrupt as a kill.
struct Running {
    runtime: Option<Runtime>,
    signaling: Signaling,
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

fn bound(address: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).unwrap();
    socket
}

async fn serve(
    address: SocketAddr,
    folder: &TempDir,
    (adjust, config): (fn(AisConfig) -> AisConfig, SignalingConfig),
) -> (Running, Membership) {
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let folder = folder.path().to_owned();
    let started = runtime.spawn(async move {
        let url = || format!("http://{address}").parse().unwrap();
        let ais = Ais::open(adjust(AisConfig::new(folder.join("state"), url()))).await.unwrap();
        let admin = ais.ensure_admin(&folder.join("admin"), url()).await.unwrap();
        let signaling = Signaling::new(ais.clone(), config);
        let app = ais.router().merge(signaling.router()).into_make_service_with_connect_info::<PeerAddr>();
        tokio::spawn(axum::serve(Listener::new(bound(address).listen(1024).unwrap(), None), app).into_future());
        (signaling, admin)
    });
    let (signaling, admin) = soon(started).await.unwrap();
    (Running { runtime: Some(runtime), signaling }, admin)
}

impl Bench {
    pub(crate) async fn start() -> Self {
        Self::with(|ais| ais, SignalingConfig::default()).await
    }

    pub(crate) async fn limited(config: SignalingConfig) -> Self {
        Self::with(|ais| ais, config).await
    }

    pub(crate) async fn with(adjust: fn(AisConfig) -> AisConfig, config: SignalingConfig) -> Self {
        let (reserved, folder) = (bound(([127, 0, 0, 1], 0).into()), TempDir::new().unwrap());
        let (address, configs) = (reserved.local_addr().unwrap(), (adjust, config));
        let (running, admin) = serve(address, &folder, configs.clone()).await;
        Self { address, admin, running: Some(running), configs, folder, _reserved: reserved }
    }

    pub(crate) fn server(&self) -> &Signaling {
        &self.running.as_ref().unwrap().signaling
    }

    pub(crate) async fn kill(&mut self) {
        let runtime = self.running.take().unwrap().runtime.take();
        tokio::task::spawn_blocking(|| drop(runtime)).await.unwrap();
    }

    pub(crate) async fn revive(&mut self) {
        self.running = Some(serve(self.address, &self.folder, self.configs.clone()).await.0);
    }

    /// Stops the server's one thread until the result is dropped. Its sockets stay open.
    pub(crate) fn freeze(&self) -> impl Sized + use<> {
        let (thaw, frozen) = std::sync::mpsc::sync_channel::<()>(0);
        self.running.as_ref().unwrap().runtime.as_ref().unwrap().spawn(async move { frozen.iter().count() });
        // Returns once the task has the thread.
        thaw.send(()).unwrap();
        thaw
    }

    /// The whole reply to a plain HTTP request, given its first line and any headers.
    pub(crate) async fn http(&self, head: &str, body: &[u8]) -> Vec<u8> {
        let head = format!("{head}\r\ncontent-length: {}\r\n\r\n", body.len());
        let (mut stream, mut reply) = (TcpStream::connect(self.address).await.unwrap(), Vec::new());
        stream.write_all(&[head.as_bytes(), body].concat()).await.unwrap();
        soon(stream.read_to_end(&mut reply)).await.unwrap();
        reply
    }

    /// The value of a series, such as `errors_total{code="429"}`; 0 if it is absent.
    pub(crate) fn metric(&self, series: &str) -> u64 {
        let (mut registry, mut text) = (Registry::default(), String::new());
        self.server().register_metrics(&mut registry);
        prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
        let start = format!("signaling_{series} ");
        text.lines().find_map(|line| line.strip_prefix(&start)).map_or(0, |value| value.parse().unwrap())
    }

    pub(crate) async fn member(&self, name: &str) -> Membership {
        let invite = self.admin.admin().invite(InviteOptions::new(Role::Actor)).await.unwrap();
        Membership::join(&invite, name, &self.folder.path().join(name)).await.unwrap()
    }

    /// Registers an actor of the admin's; see [`kind`].
    pub(crate) async fn register(&self, name: &str, callers: &str) -> Credentials {
        register(&self.admin, kind(name, callers)).await
    }

    pub(crate) async fn actor(&self, name: &str, callers: &str) -> Actor {
        Actor::connect(self.register(name, callers).await).await
    }
}

pub(crate) fn acme(name: &str) -> ActrType {
    ActrType::pattern(&format!("acme:{name}:1")).unwrap()
}

/// `acme:NAME:1`, which admits `acme:CALLERS:1`.
pub(crate) fn kind(name: &str, callers: &str) -> RegisterRequest {
    RegisterRequest { actr_type: acme(name), acl: Some(Acl::default().allow(acme(callers))), ..Default::default() }
}

pub(crate) async fn register(member: &Membership, request: RegisterRequest) -> Credentials {
    Credentials::register(Enrolment::Member(member.clone()), SecretKey::generate(), request).await.unwrap()
}

pub(crate) fn power(power_reserve: f32) -> Ping {
    Ping { power_reserve, ..Default::default() }
}

/// Asks for all instances, idlest first.
pub(crate) fn idlest(name: &str) -> RouteCandidatesRequest {
    let ranking_factors = vec![NodeRankingFactor::MaximumPowerReserve.into()];
    let criteria = Some(NodeSelectionCriteria { candidate_count: 1000, ranking_factors, ..Default::default() });
    RouteCandidatesRequest { target_type: acme(name), criteria, ..Default::default() }
}

pub(crate) fn description(kind: session_description::Type, sdp: &str) -> Payload {
    Payload::SessionDescription(SessionDescription { r#type: kind.into(), sdp: sdp.into(), ..Default::default() })
}

pub(crate) fn offer() -> Payload {
    description(session_description::Type::Offer, "v=0")
}

pub(crate) fn candidate(number: usize) -> Payload {
    Payload::IceCandidate(IceCandidate { candidate: format!("candidate:{number}"), ..Default::default() })
}

pub(crate) struct Actor {
    pub(crate) credentials: Credentials,
    pub(crate) client: client::Signaling,
    pub(crate) events: mpsc::Receiver<Event>,
}

impl Actor {
    pub(crate) async fn connect(credentials: Credentials) -> Self {
        Self::connect_with(credentials, power(1.0), Options::default()).await.unwrap()
    }

    pub(crate) async fn connect_with(credentials: Credentials, first: Ping, options: Options) -> Result<Self, Error> {
        let (client, events) = client::Signaling::connect(credentials.clone(), first, options).await?;
        Ok(Self { credentials, client, events })
    }

    pub(crate) fn id(&self) -> ActrId {
        self.credentials.id().clone()
    }

    pub(crate) async fn find(&self, name: &str) -> Vec<ActrId> {
        self.client.route(idlest(name)).await.unwrap().candidates
    }

    pub(crate) async fn event(&mut self) -> Event {
        soon(self.events.recv()).await.expect("the client has stopped")
    }

    pub(crate) async fn send(&self, target: &ActrId, payload: Payload) {
        self.client.relay(target.clone(), payload).await.unwrap();
    }

    /// The next event, which must be a relayed message: its source and payload.
    pub(crate) async fn relayed(&mut self) -> (ActrId, Payload) {
        match self.event().await {
            Event::Relay(relay) => (relay.source, relay.payload.unwrap()),
            other => panic!("{other:?}"),
        }
    }

    /// Sends what the server must refuse.
    pub(crate) async fn refusal(&mut self, target: &ActrId, payload: Payload) -> ErrorResponse {
        self.send(target, payload).await;
        match self.event().await {
            Event::RelayFailed { peer, error } if peer == *target => error,
            other => panic!("{other:?}"),
        }
    }

    pub(crate) async fn comes_back(&mut self) -> Error {
        let Event::Disconnected(cause) = self.event().await else { panic!("expected a disconnection") };
        assert_eq!(self.event().await, Event::Reconnected);
        cause
    }

    pub(crate) async fn end(&mut self) -> Error {
        let Event::Ended(cause) = self.event().await else { panic!("expected the end") };
        assert_eq!(soon(self.events.recv()).await, None);
        cause
    }
}
