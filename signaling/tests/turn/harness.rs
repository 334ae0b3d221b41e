//! A server with an AIS and TURN, and its members.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use prometheus_client::registry::Registry;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use troupe_ais::{Ais, AisConfig, Listener, PeerAddr};
use troupe_protocol::wire::actr::RegisterRequest;
use troupe_protocol::{ActrType, Role, SecretKey, TurnCredential};
use troupe_signaling::turn::{Turn, TurnConfig};
use troupe_uplink::{Credentials, Enrolment, InviteOptions, Membership};

use crate::client::Client;

const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// Listens and relays on 127.0.0.1, where no peer is allowed.
pub(crate) fn closed() -> TurnConfig {
    TurnConfig::new((ip("127.0.0.1"), 0).into(), vec![ip("127.0.0.1")])
}

/// Allows peers on loopback.
pub(crate) fn open(config: TurnConfig) -> TurnConfig {
    config.allow_peers(vec!["127.0.0.0/8".parse().unwrap(), "::1/128".parse().unwrap()])
}

pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("timed out")
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    let mut ticks = tokio::time::interval(Duration::from_millis(5));
    soon(async {
        while !condition() {
            ticks.tick().await;
        }
    })
    .await;
}

pub(crate) struct Server {
    pub(crate) ais: Ais,
    pub(crate) turn: Turn,
    pub(crate) admin: Membership,
    registry: Registry,
    _http: AbortOnDropHandle<()>,
    folder: TempDir,
}

impl Server {
    pub(crate) async fn start(config: TurnConfig) -> Self {
        let folder = TempDir::new().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = || format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        let ais = Ais::open(AisConfig::new(folder.path().join("state"), url())).await.unwrap();
        let admin = ais.ensure_admin(&folder.path().join("admin"), url()).await.unwrap();
        let turn = Turn::start(ais.clone(), config).await.unwrap();
        let mut registry = Registry::default();
        turn.register_metrics(&mut registry);
        let service = ais.router().merge(turn.router()).into_make_service_with_connect_info::<PeerAddr>();
        let http = tokio::spawn(async { axum::serve(Listener::new(listener, None), service).await.unwrap() });
        Self { ais, turn, admin, registry, _http: AbortOnDropHandle::new(http), folder }
    }

    pub(crate) async fn member(&self, name: &str) -> Enrolment {
        let invite = self.admin.admin().invite(InviteOptions::new(Role::Actor)).await.unwrap();
        Enrolment::Member(Membership::join(&invite, name, &self.folder.path().join(name)).await.unwrap())
    }

    /// The TURN credential of a new actor of the admin's.
    pub(crate) async fn login(&self) -> TurnCredential {
        register(&Enrolment::Member(self.admin.clone())).await
    }

    /// A new actor's client, over UDP.
    pub(crate) async fn client(&self) -> Client {
        Client::udp(self.turn.local_addr(), self.login().await).await
    }

    pub(crate) async fn allocated(&self) -> (Client, SocketAddr) {
        let mut client = self.client().await;
        let relayed = client.allocate().await.unwrap();
        (client, relayed)
    }

    /// The value of a metric, named without its prefix.
    pub(crate) fn metric(&self, name: &str) -> u64 {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).unwrap();
        let prefix = format!("turn_{name} ");
        text.lines().find_map(|line| line.strip_prefix(&prefix)).expect(name).parse().unwrap()
    }

    pub(crate) fn dropped(&self, reason: &str) -> u64 {
        self.metric(&format!("dropped_datagrams_total{{reason=\"{reason}\"}}"))
    }
}

/// Registers a new actor, and returns its TURN credential.
pub(crate) async fn register(enrolment: &Enrolment) -> TurnCredential {
    let actr_type: ActrType = "acme:Echo:1".parse().unwrap();
    let request = RegisterRequest { actr_type, ..RegisterRequest::default() };
    Credentials::register(enrolment.clone(), SecretKey::generate(), request).await.unwrap().current().turn.clone()
}
