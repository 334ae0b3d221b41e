//! A server on loopback whose clock a test can move, and ways to talk to it.

use std::fmt::Debug;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use axum::extract::WebSocketUpgrade;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::routing::get;
use bytes::Bytes;
use prost::Message;
use sqlx::{AnyConnection, Connection};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;
use troupe_ais::{Ais, AisConfig, Listener, PeerAddr};
use troupe_protocol::wire::actr::register_response::{self, RegisterOk};
use troupe_protocol::wire::actr::{RegisterAuthMode, RegisterRequest, RegisterResponse, RenewCredentialRequest};
use troupe_protocol::{ActrType, ErrorResponse, Role, SecretKey};
use troupe_uplink::{Admin, Credentials, Enrolment, Error, Invite, InviteOptions, Membership, NewRealm, api, unix_now};
use url::Url;

use crate::database::Database;

pub(crate) const HOUR: i64 = 3600;
pub(crate) const DAY: i64 = 24 * HOUR;

pub(crate) struct Site {
    pub(crate) ais: Ais,
    pub(crate) owner: Membership,
    pub(crate) url: Url,
    pub(crate) address: SocketAddr,
    pub(crate) config: AisConfig,
    pub(crate) folder: TempDir,
    ahead: Arc<AtomicI64>,
    serving: Option<Serving>,
    /// Keeps other tests off the port while the server is down.
    _port: TcpSocket,
    database: Database,
}

impl Site {
    pub(crate) async fn start(database: Database) -> Self {
        Self::with(database, "http", |config| config).await
    }

    pub(crate) async fn with(database: Database, scheme: &str, adjust: impl FnOnce(AisConfig) -> AisConfig) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let port = bind("127.0.0.1:0".parse().unwrap());
        let address = port.local_addr().unwrap();
        let url: Url = format!("{scheme}://{address}").parse().unwrap();
        let ahead = Arc::new(AtomicI64::new(0));
        let offset = ahead.clone();
        let mut config = AisConfig::new(folder.path().join("state"), url.clone())
            .clock(move || unix_now().saturating_add_signed(offset.load(Ordering::SeqCst)));
        if let Database::Postgres(_) = database {
            config = config.database(database.url(folder.path()));
        }
        let config = adjust(config);
        let ais = Ais::open(config.clone()).await.unwrap();
        let owner = ais.ensure_admin(&folder.path().join("owner"), url.clone()).await.unwrap();
        let mut site = Self { ais, owner, url, address, config, folder, ahead, serving: None, _port: port, database };
        site.listen();
        site
    }

    pub(crate) async fn stop(&mut self) {
        let Serving { stop, task } = self.serving.take().unwrap();
        drop(stop);
        task.await.unwrap();
    }

    /// Opens the database anew, and listens at the same address.
    pub(crate) async fn resume(&mut self) {
        self.ais = Ais::open(self.config.clone()).await.unwrap();
        self.listen();
    }

    fn listen(&mut self) {
        let tls = (self.url.scheme() == "https").then(|| self.ais.self_issued_tls().unwrap());
        self.serving = Some(serve(&self.ais, Listener::new(bind(self.address).listen(1024).unwrap(), tls)));
    }

    /// Settings for the same database under another public URL.
    pub(crate) fn config_at(&self, public_url: &str) -> AisConfig {
        let state = self.home("state");
        AisConfig::new(&state, public_url.parse().unwrap()).database(self.database.url(&state))
    }

    /// Sets the server's clock this far ahead of the real one.
    pub(crate) fn set_clock(&self, ahead_secs: i64) {
        self.ahead.store(ahead_secs, Ordering::SeqCst);
    }

    pub(crate) fn now(&self) -> u64 {
        unix_now().saturating_add_signed(self.ahead.load(Ordering::SeqCst))
    }

    pub(crate) fn admin(&self) -> Admin {
        self.owner.admin()
    }

    pub(crate) fn home(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// As it arrives after being sent as text.
    pub(crate) async fn invite(&self, role: Role) -> Invite {
        self.admin().invite(InviteOptions::new(role)).await.unwrap().to_string().parse().unwrap()
    }

    pub(crate) async fn member(&self, name: &str, role: Role) -> Membership {
        Membership::join(&self.invite(role).await, name, &self.home(name)).await.unwrap()
    }

    pub(crate) async fn by_secret(&self, realm: &NewRealm, key: &SecretKey, of: &str) -> Result<Credentials, Error> {
        let (server, realm_id, secret) = (self.owner.server().clone(), realm.realm_id, realm.secret.clone());
        Credentials::register(Enrolment::RealmSecret { server, realm_id, secret }, key.clone(), request(of)).await
    }

    /// Registers as an unmodified actr actor does.
    pub(crate) async fn bearer(&self, realm: &NewRealm, mut request: RegisterRequest) -> Granted {
        request.realm.realm_id = realm.realm_id;
        let headers =
            HeaderMap::from_iter([(api::REALM_SECRET_HEADER.parse().unwrap(), realm.secret.parse().unwrap())]);
        let reply = self.http(Method::POST, api::REGISTER, &headers, &request.encode_to_vec()).await;
        assert_eq!((reply.status, &*reply.content_type), (200, "application/octet-stream"));
        reply.granted()
    }

    /// Renews as an unmodified actr actor does.
    pub(crate) async fn renew(&self, granted: &RegisterOk) -> Granted {
        let renewal_token = granted.renewal_token.clone().unwrap();
        let request = RenewCredentialRequest { actr_id: granted.actr_id.clone(), renewal_token };
        let reply = self.http(Method::POST, api::RENEW, &HeaderMap::new(), &request.encode_to_vec()).await;
        let status = reply.granted().map_or_else(|error| error.code, |_| 200);
        assert_eq!((reply.status, &*reply.content_type), (status, api::PROTOBUF));
        reply.granted()
    }

    /// The headers of a POST signed at the server's own time.
    pub(crate) fn sign(&self, route: &str, body: &[u8], voucher: &SecretKey, holder: Option<&SecretKey>) -> HeaderMap {
        let mut request = api::Request::new(Method::POST, route, HeaderMap::new(), body);
        request.sign(&self.ais.root(), self.now(), Some(voucher), holder);
        request.headers
    }

    pub(crate) async fn http(&self, method: Method, route: &str, headers: &HeaderMap, body: &[u8]) -> Reply {
        let mut head = format!("{method} {route} HTTP/1.1\r\nconnection: close\r\ncontent-length: {}\r\n", body.len());
        for (name, value) in headers {
            head += &format!("{name}: {}\r\n", value.to_str().unwrap());
        }
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(&[head.as_bytes(), b"\r\n", body].concat()).await.unwrap();
        let mut reply = Vec::new();
        // A refusal that leaves the body unread ends in a reset.
        stream.read_to_end(&mut reply).await.ok();
        let end = reply.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap();
        let head = str::from_utf8(&reply[..end]).unwrap();
        Reply {
            status: head[9..12].parse().unwrap(),
            content_type: head.lines().find_map(|line| line.strip_prefix("content-type: ")).unwrap_or("").into(),
            body: Bytes::copy_from_slice(&reply[end + 4..]),
        }
    }

    pub(crate) async fn sql(&self) -> AnyConnection {
        AnyConnection::connect(&self.database.url(&self.home("state"))).await.unwrap()
    }

    pub(crate) async fn count(&self, query: &'static str) -> i64 {
        sqlx::query_scalar(query).fetch_one(&mut self.sql().await).await.unwrap()
    }
}

pub(crate) type Granted = Result<RegisterOk, ErrorResponse>;

pub(crate) struct Reply {
    pub(crate) status: u32,
    pub(crate) content_type: String,
    pub(crate) body: Bytes,
}

impl Reply {
    pub(crate) fn granted(&self) -> Granted {
        match RegisterResponse::decode(self.body.clone()).unwrap().result.unwrap() {
            register_response::Result::Success(granted) => Ok(granted),
            register_response::Result::Error(error) => Err(error),
        }
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

pub(crate) struct Serving {
    stop: oneshot::Sender<()>,
    task: AbortOnDropHandle<()>,
}

/// Serves the AIS, also under `/prefix`, with a WebSocket at `/echo` and a refusal at `/closed`.
pub(crate) fn serve(ais: &Ais, listener: Listener) -> Serving {
    let echo = async |upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async |mut socket| {
            while let Some(Ok(message)) = socket.recv().await {
                socket.send(message).await.ok();
            }
        })
    };
    let router = ais.router().route("/echo", get(echo)).route("/closed", get((StatusCode::FORBIDDEN, "not you")));
    let service = router.clone().nest("/prefix", router).into_make_service_with_connect_info::<PeerAddr>();
    let (stop, stopped) = oneshot::channel();
    let serving = axum::serve(listener, service).with_graceful_shutdown(async { stopped.await.unwrap_or_default() });
    Serving { stop, task: AbortOnDropHandle::new(tokio::spawn(async { serving.await.unwrap() })) }
}

fn bind(address: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).unwrap();
    socket
}

pub(crate) async fn any_port() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub(crate) fn request(actr_type: &str) -> RegisterRequest {
    let actr_type: ActrType = actr_type.parse().unwrap();
    RegisterRequest { actr_type, auth_mode: Some(RegisterAuthMode::Linked.into()), ..Default::default() }
}

pub(crate) async fn register(member: &Membership, key: &SecretKey, actr_type: &str) -> Result<Credentials, Error> {
    Credentials::register(Enrolment::Member(member.clone()), key.clone(), request(actr_type)).await
}

pub(crate) async fn client(member: &Membership) -> Credentials {
    register(member, &SecretKey::generate(), "troupe:Client:1").await.unwrap()
}

#[track_caller]
pub(crate) fn refused<T: Debug>(outcome: Result<T, impl Into<Error>>, expected: u32, words: &str) {
    match outcome.map_err(Into::into) {
        Err(Error::Refused { code, message }) if code == expected && message.contains(words) => {}
        other => panic!("expected a {expected} with {words:?}, got {other:?}"),
    }
}

pub(crate) async fn soon<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(90), work).await.unwrap_or_else(|_| panic!("gave up waiting until {what}"))
}

pub(crate) async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    soon(what, poll).await;
}
