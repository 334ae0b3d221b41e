//! One actor: its identity, its socket to the server, and its links.

mod builder;
mod drive;
mod tunnel;

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use builder::NodeBuilder;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use troupe_protocol::AIdCredential;
use troupe_protocol::wire::actr::{DiscoveryRequest, Ping, RouteCandidatesRequest, ServiceSpec};
use troupe_transport::{Endpoint, IceConfig, Link, Probe};
use troupe_uplink::Credentials;
use troupe_uplink::signaling::Signaling;

use crate::serve::{Mailbox, Reception};
use crate::session::Session;
use crate::{ActrId, ActrType, Advert, Candidates, Chunks, Error, Result, Target};

/// How long a shutdown waits for calls that were already taken.
const DRAIN_TIME: Duration = Duration::from_secs(10);

/// Past this many remembered WebSocket addresses, all are forgotten and learnt again.
const MAX_WEBSOCKET_ADDRESSES: usize = 4096;
/// The most types that the server lists.
const MAX_TYPES: u32 = 1000;

/// A running actor. Clones share it; it stops at [`Node::shutdown`] or with its last clone.
#[derive(Clone)]
pub struct Node(Arc<Owner>);

struct Owner {
    core: Arc<Core>,
    _driver: AbortOnDropHandle<()>,
}

struct Core {
    credentials: Credentials,
    signaling: Signaling,
    endpoint: Endpoint,
    ice: IceConfig,
    /// The WebSocket addresses from route queries; `None` unless they are to be dialled.
    websockets: Option<Mutex<HashMap<ActrId, String>>>,
    reception: Reception,
    /// By link id.
    sessions: Mutex<HashMap<u64, Arc<Session>>>,
    advert: Mutex<Advert>,
    reported: Mutex<Ping>,
    /// Changes when an actor of a subscribed type comes up.
    arrivals: watch::Sender<()>,
    stopped: watch::Sender<Option<Result<()>>>,
    /// actr callees tell requests apart by id alone, so ours start with something random.
    request_prefix: u64,
    requests: AtomicU64,
}

#[derive(Clone)]
pub(crate) struct WeakNode(Weak<Owner>);

impl WeakNode {
    pub(crate) fn upgrade(&self) -> Result<Node> {
        self.0.upgrade().map(Node).ok_or_else(stopped)
    }
}

fn stopped() -> Error {
    Error::unavailable("this node has stopped").before_start()
}

impl Node {
    /// Starts to describe an actor of the type `manufacturer:name:version`.
    pub fn builder(actr_type: impl std::fmt::Display) -> NodeBuilder {
        NodeBuilder::new(&actr_type.to_string())
    }

    /// A node that only calls others, on the server that this machine has joined.
    pub async fn client() -> Result<Self> {
        Self::builder(ActrType::client()).start().await
    }

    pub fn id(&self) -> &ActrId {
        self.0.core.credentials.id()
    }

    /// The current credential, with its chain to the root key.
    pub fn credential(&self) -> AIdCredential {
        self.0.core.credentials.current().credential.clone()
    }

    /// Addresses a type, as in `acme:Echo:1`, or one instance, as in `1a7@7/acme:Echo:1`.
    pub fn target(&self, type_or_id: impl std::fmt::Display) -> Result<Target> {
        let text = type_or_id.to_string();
        // A version may hold an `@` too, but only after a colon.
        Ok(match text.split(':').next().is_some_and(|start| start.contains('@')) {
            true => Target::instance(self.clone(), text.parse()?),
            false => Target::of_type(self.clone(), text.parse()?),
        })
    }

    /// The types that are online and admit this node, in order.
    pub async fn types(&self) -> Result<Vec<ActrType>> {
        let entries = self.0.core.signaling.discover(DiscoveryRequest { manufacturer: None, limit: Some(MAX_TYPES) });
        let mut types: Vec<_> = entries.await?.into_iter().map(|entry| entry.actr_type).collect();
        types.sort();
        Ok(types)
    }

    /// Tries each STUN and TURN server that links would use.
    pub async fn probe(&self) -> Probe {
        troupe_transport::probe(&drive::papers(&self.0.core.credentials.current()), &self.0.core.ice).await
    }

    /// Replaces what this actor says about itself, and tells the server at once.
    pub fn advertise(&self, advert: Advert) {
        *self.0.core.advert.lock() = advert;
        self.0.core.report();
    }

    /// Listens for actr's plain chunks under `stream_id`, from the peers that the ACL admits.
    pub fn chunks(&self, stream_id: &str) -> Result<Chunks> {
        self.0.core.reception.chunks.listen(stream_id)
    }

    /// Waits until the node has stopped: with an error if it was revoked, or replaced by another process.
    pub async fn stopped(&self) -> Result<()> {
        let mut stopped = self.0.core.stopped.subscribe();
        let outcome = stopped.wait_for(Option::is_some).await;
        outcome.ok().and_then(|outcome| outcome.clone()).unwrap_or(Ok(()))
    }

    /// Serves until Ctrl-C or SIGTERM, and then shuts down.
    pub async fn run(self) -> Result<()> {
        tokio::select! {
            outcome = self.stopped() => outcome,
            asked = stop_signal() => {
                self.shutdown().await;
                Ok(asked?)
            }
        }
    }

    /// Leaves the ranking, gives calls that were already taken ten seconds to finish, and closes the links.
    pub async fn shutdown(&self) {
        let core = &self.0.core;
        let drain = async {
            if let Some(mailbox) = &core.reception.mailbox {
                mailbox.drain().await;
            }
            let sessions: Vec<_> = core.sessions.lock().values().cloned().collect();
            for session in sessions {
                session.flush().await;
            }
        };
        let _ = tokio::join!(tokio::time::timeout(DRAIN_TIME, drain), core.signaling.close(true));
        core.stop(Ok(())).await;
    }

    pub(crate) async fn route(&self, query: RouteCandidatesRequest) -> Result<Candidates> {
        self.0.core.check_running()?;
        let mut found = self.0.core.signaling.route(query).await?;
        if let Some(mut known) = self.0.core.websockets.as_ref().map(Mutex::lock) {
            if known.len() > MAX_WEBSOCKET_ADDRESSES {
                known.clear();
            }
            known.extend(
                found.ws_address_map.drain(..).filter_map(|entry| Some((entry.candidate_id, entry.ws_address?))),
            );
        }
        Ok(found.into())
    }

    pub(crate) async fn schema_of(&self, actr_type: &ActrType) -> Result<ServiceSpec> {
        Ok(self.0.core.signaling.service_spec(&actr_type.to_string()).await?)
    }

    pub(crate) async fn watch_arrivals(&self, actr_type: &ActrType) -> Result<watch::Receiver<()>> {
        let arrivals = self.0.core.arrivals.subscribe();
        self.0.core.signaling.subscribe(actr_type.clone()).await?;
        Ok(arrivals)
    }

    pub(crate) async fn session(&self, id: &ActrId) -> Result<Arc<Session>> {
        let core = &self.0.core;
        core.check_running()?;
        let link = core.dial(id).await.map_err(|error| Error::of_link(&error, id).before_start())?;
        match core.session_of(&link) {
            Some(session) => Ok(session),
            None => Err(Error::of_link(&link.closed().await, id).before_start()),
        }
    }

    pub(crate) fn next_request_id(&self) -> String {
        let core = &self.0.core;
        format!("{:016x}{:x}", core.request_prefix, core.requests.fetch_add(1, Ordering::Relaxed))
    }
}

impl Core {
    async fn dial(&self, id: &ActrId) -> Result<Link, troupe_transport::LinkError> {
        if let Some(known) = &self.websockets
            && let Some(address) = { known.lock().get(id).cloned() }
        {
            match self.endpoint.connect_websocket(id, &address).await {
                Ok(link) => return Ok(link),
                Err(error) => tracing::debug!(peer = %id, %error, "no WebSocket; trying WebRTC"),
            }
            known.lock().remove(id);
        }
        self.endpoint.connect(id).await
    }

    /// `None` for a link that has closed, since its reader may be gone already.
    fn session_of(&self, link: &Link) -> Option<Arc<Session>> {
        let mut sessions = self.sessions.lock();
        (!link.is_closed()).then(|| sessions.entry(link.id()).or_insert_with(|| Session::new(link.clone())).clone())
    }

    fn check_running(&self) -> Result<()> {
        match &*self.stopped.borrow() {
            Some(outcome) => Err(outcome.clone().err().unwrap_or_else(stopped)),
            None => Ok(()),
        }
    }

    fn report(&self) {
        // Under the lock, so that an older figure cannot overtake a newer one.
        let mut reported = self.reported.lock();
        let ping = ping(&self.advert.lock(), self.reception.mailbox.as_ref());
        if ping != *reported {
            reported.clone_from(&ping);
            self.signaling.report(ping);
        }
    }

    async fn stop(&self, outcome: Result<()>) {
        self.endpoint.close().await;
        self.stopped.send_modify(|stopped| *stopped = stopped.take().or(Some(outcome)));
    }
}

fn ping(advert: &Advert, mailbox: Option<&Mailbox>) -> Ping {
    advert.to_ping(mailbox.map(Mailbox::load).unwrap_or_default())
}

#[cfg(unix)]
async fn stop_signal() -> std::io::Result<()> {
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        interrupted = tokio::signal::ctrl_c() => interrupted,
    }
}

#[cfg(not(unix))]
async fn stop_signal() -> std::io::Result<()> {
    tokio::signal::ctrl_c().await
}
