//! A network inside one process, for testing actors.

mod ranking;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use troupe_protocol::wire::actr::route_candidates_response::RouteCandidatesOk;
use troupe_protocol::wire::actr::{Ping, RegisterRequest, RouteCandidatesRequest};
use troupe_protocol::{AIdCredential, Acl, Identity, KeyCertificate, Member, PublicKey, Role, SecretKey};
use troupe_transport::Papers;
use troupe_uplink::signaling::Event;

use crate::{ActrId, ActrType, Error, ErrorKind, Node, NodeBuilder, Result, ServiceSpec};

const REALM: u32 = 1;
/// Credentials outlast any test.
const NEVER: u64 = 1 << 40;

/// A network with no server, socket or home. Its nodes have real credentials, ACLs and mailboxes, and are ranked
/// by the server's rules. Clones share it, and two networks know nothing of each other.
///
/// ```
/// # use troupe_actors::{Method, Node, Raw, Service, TestNetwork};
/// # #[tokio::main] async fn main() -> troupe_actors::Result<()> {
/// # let echo = Service::builder(|| ()).unary(Method::new("Say"), async |_: &(), text: Raw, _| Ok(text)).build();
/// let network = TestNetwork::new();
/// let server = network.start(Node::builder("acme:Echo:1").serve(echo).allow("*:*:*")).await?;
/// let client = network.client().await?;
///
/// let reply: Raw = client.target("acme:Echo:1")?.unary(Method::new("Say"), Raw("hi".into())).await?;
/// assert_eq!(reply.0, "hi");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct TestNetwork(Arc<Stage>);

struct Stage {
    root: SecretKey,
    listings: Mutex<Vec<Listing>>,
}

struct Listing {
    id: ActrId,
    acl: Acl,
    schema: Option<ServiceSpec>,
    ping: Ping,
    events: mpsc::Sender<Event>,
}

impl Listing {
    fn admits(&self, caller: &ActrId) -> bool {
        self.acl.permits(caller, REALM)
    }
}

impl Default for TestNetwork {
    fn default() -> Self {
        Self::new()
    }
}

impl TestNetwork {
    pub fn new() -> Self {
        Self(Arc::new(Stage { root: SecretKey::generate(), listings: Mutex::default() }))
    }

    /// Starts a node here, for a member of its own. Its enrolment and network settings are ignored.
    pub async fn start(&self, node: NodeBuilder) -> Result<Node> {
        node.start_linked(Some(self)).await
    }

    /// A node that only calls others, of the type `troupe:Client:1`.
    pub async fn client(&self) -> Result<Node> {
        self.start(Node::builder(ActrType::client())).await
    }

    pub(crate) fn root(&self) -> PublicKey {
        self.0.root.public()
    }

    pub(crate) fn join(
        &self,
        key: &SecretKey,
        request: RegisterRequest,
        ping: Ping,
    ) -> (Presence, mpsc::Receiver<Event>) {
        let role = if request.actr_type == ActrType::worker() { Role::Worker } else { Role::Client };
        // An odd serial says that the actor holds a key.
        let id = ActrId::new(REALM, rand::random::<u64>() >> 16 | 1, request.actr_type);
        let mut identity = Identity::new(id.clone(), troupe_uplink::unix_now(), NEVER);
        identity.holder_key = Some(key.public());
        identity.member = Some(Member::new(SecretKey::generate().public(), role));
        let certificate = KeyCertificate::issue(&self.0.root, 1, self.root(), NEVER);
        let credential = AIdCredential::issue(&identity, &self.0.root, &certificate);

        // Every event only means "look again", so one that waits stands for all.
        let (events, receiver) = mpsc::channel(1);
        let acl = request.acl.unwrap_or_default();
        self.0.listings.lock().push(Listing { id: id.clone(), acl, schema: request.service_spec, ping, events });
        self.0.announce(&Event::Up(id));
        let papers = Papers { identity, credential, turn: Default::default(), ice_urls: Vec::new() };
        (Presence { stage: self.0.clone(), papers }, receiver)
    }
}

impl Stage {
    fn announce(&self, event: &Event) {
        self.listings.lock().iter().for_each(|listing| drop(listing.events.try_send(event.clone())));
    }
}

/// One node's place on a test network, given up when this is dropped.
pub(crate) struct Presence {
    stage: Arc<Stage>,
    pub(crate) papers: Papers,
}

impl Presence {
    fn id(&self) -> &ActrId {
        &self.papers.identity.id
    }

    pub(crate) fn report(&self, ping: Ping) {
        if let Some(listing) = self.stage.listings.lock().iter_mut().find(|listing| listing.id == *self.id()) {
            listing.ping = ping;
        }
    }

    pub(crate) fn route(&self, query: &RouteCandidatesRequest) -> RouteCandidatesOk {
        ranking::rank(&self.stage.listings.lock(), self.id(), query)
    }

    pub(crate) fn types(&self) -> Vec<ActrType> {
        let listings = self.stage.listings.lock();
        listings.iter().filter(|listing| listing.admits(self.id())).map(|listing| listing.id.r#type.clone()).collect()
    }

    pub(crate) fn schema_of(&self, actr_type: &ActrType) -> Result<ServiceSpec> {
        let listings = self.stage.listings.lock();
        let mut visible =
            listings.iter().filter(|listing| listing.id.r#type == *actr_type && listing.admits(self.id()));
        visible.find_map(|listing| listing.schema.clone()).ok_or_else(|| {
            Error::new(ErrorKind::NotFound, format_args!("no {actr_type} that admits this node publishes a schema"))
        })
    }

    pub(crate) fn leave(&self) {
        self.stage.listings.lock().retain(|listing| listing.id != *self.id());
        self.stage.announce(&Event::Down(self.id().clone()));
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.leave();
    }
}
