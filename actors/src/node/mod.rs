//! One actor: its identity, its socket to the server, and its links.

mod builder;
mod drive;
mod linked;
mod schema;
mod start;
mod tunnel;
mod uplink;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use builder::NodeBuilder;
pub(crate) use linked::Core;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use troupe_protocol::AIdCredential;
use troupe_protocol::wire::actr::{RouteCandidatesRequest, ServiceSpec};
use troupe_transport::Probe;

use crate::session::Session;
use crate::{ActrId, ActrType, Advert, Candidates, Chunks, Dependencies, Error, Lifecycle, Result, Target};

/// How long a shutdown waits for calls that were already taken.
const DRAIN_TIME: Duration = Duration::from_secs(10);

/// A running actor. Clones share it; it stops at [`Node::shutdown`] or with its last clone.
#[derive(Clone)]
pub struct Node(Arc<Owner>);

struct Owner {
    core: Arc<Core>,
    _driver: AbortOnDropHandle<()>,
    /// actr callees tell requests apart by id alone, so ours start with something random.
    request_prefix: u64,
    requests: AtomicU64,
}

impl Owner {
    fn new(core: Arc<Core>, driver: AbortOnDropHandle<()>) -> Self {
        Self { core, _driver: driver, request_prefix: rand::random(), requests: 0.into() }
    }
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
        &self.0.core.id
    }

    /// The current credential, with its chain to the root key.
    pub fn credential(&self) -> AIdCredential {
        self.0.core.uplink.papers().credential
    }

    /// `Running`; `Crashing` from a panic until the restart, and `Constructing` during it; `Destructing` during a
    /// shutdown, and `Halted` after it. Callers see it in [`Candidate::lifecycle`](crate::Candidate::lifecycle).
    pub fn lifecycle(&self) -> Lifecycle {
        self.0.core.lifecycle()
    }

    /// `Broken` while a type named to [`NodeBuilder::depends_on`] is not online, and else what the advert says.
    pub fn dependencies(&self) -> Dependencies {
        self.0.core.dependencies()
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
        self.0.core.uplink.types().await
    }

    /// Tries each STUN and TURN server that links would use.
    pub async fn probe(&self) -> Probe {
        troupe_transport::probe(&self.0.core.uplink.papers(), &self.0.core.ice).await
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
        self.0.core.shutdown().await;
    }

    pub(crate) async fn route(&self, query: RouteCandidatesRequest) -> Result<Candidates> {
        Ok(self.0.core.route(query).await?.into())
    }

    pub(crate) async fn schema_of(&self, actr_type: &ActrType) -> Result<ServiceSpec> {
        self.0.core.uplink.schema_of(actr_type).await
    }

    pub(crate) async fn watch_arrivals(&self, actr_type: &ActrType) -> Result<watch::Receiver<()>> {
        self.0.core.watch_arrivals(actr_type).await
    }

    pub(crate) async fn session(&self, id: &ActrId) -> Result<Arc<Session>> {
        self.0.core.session(id).await
    }

    pub(crate) fn next_request_id(&self) -> String {
        format!("{:016x}{:x}", self.0.request_prefix, self.0.requests.fetch_add(1, Ordering::Relaxed))
    }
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
