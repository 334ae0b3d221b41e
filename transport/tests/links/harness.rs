//! A realm of actors in one process.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use troupe_protocol::wire::actr::RoleAssignment;
use troupe_protocol::wire::signaling::ActrRelay;
pub(crate) use troupe_protocol::wire::signaling::actr_relay::Payload;
use troupe_protocol::{
    AIdCredential, ActrId, ErrorResponse, Identity, KeyCertificate, SecretKey, TurnCredential, codes,
};
use troupe_transport::{Endpoint, EndpointConfig, IceConfig, Inbox, Lane, Link, Papers};

pub(crate) const TURN_SECRET: &str = "a secret for tests";

/// Fails a test that would otherwise hang.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(90), future).await.expect("the test is stuck")
}

pub(crate) fn unix_now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// Bytes that differ with their place and with `seed`.
pub(crate) fn pattern(seed: u8, len: usize) -> Bytes {
    let period: Vec<u8> = (0..251).map(|index| seed.wrapping_add(index)).collect();
    Bytes::from(period.repeat(len / 251 + 1)).slice(..len)
}

pub(crate) fn loopback() -> IceConfig {
    let mut ice = IceConfig::default();
    ice.loopback_only = true;
    ice
}

type Meddler = Box<dyn FnMut(ActrRelay) -> Vec<ActrRelay> + Send>;
type Receiver = Box<dyn Fn(ActrRelay) + Send>;

#[derive(Default)]
struct Switchboard {
    online: HashMap<ActrId, Receiver>,
    meddler: Option<Meddler>,
}

#[derive(Clone)]
pub(crate) struct Realm {
    pub(crate) root: SecretKey,
    switchboard: Arc<Mutex<Switchboard>>,
    serials: Arc<AtomicU64>,
}

/// An actor that has not started yet.
#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) holder: SecretKey,
    pub(crate) identity: Identity,
    pub(crate) ice: IceConfig,
    pub(crate) ice_urls: Vec<String>,
    /// Whose word its credential is.
    pub(crate) issuer: SecretKey,
    realm: Realm,
}

pub(crate) struct Actor {
    pub(crate) id: ActrId,
    pub(crate) endpoint: Endpoint,
    pub(crate) links: mpsc::Receiver<(Link, Inbox)>,
    realm: Realm,
    _uplink: AbortOnDropHandle<()>,
}

/// One end of a link.
pub(crate) struct End {
    pub(crate) link: Link,
    pub(crate) lanes: [mpsc::Receiver<Bytes>; 4],
}

impl Realm {
    pub(crate) fn new() -> Self {
        Self { root: SecretKey::generate(), switchboard: Arc::default(), serials: Arc::default() }
    }

    /// Of two actors, the one planned later makes the offer.
    pub(crate) fn plan(&self) -> Plan {
        let (serial, holder) = (self.serials.fetch_add(2, Ordering::Relaxed) + 3, SecretKey::generate());
        let id = ActrId::new(7, serial, "acme:Echo:1".parse().unwrap());
        let mut identity = Identity::new(id, unix_now(), unix_now() + 3600);
        identity.holder_key = Some(holder.public());
        Plan { holder, identity, ice: loopback(), ice_urls: Vec::new(), issuer: self.root.clone(), realm: self.clone() }
    }

    pub(crate) fn actor(&self) -> Actor {
        self.plan().start()
    }

    /// Passes everything that is about to be delivered through `meddler`.
    pub(crate) fn meddle(&self, meddler: impl FnMut(ActrRelay) -> Vec<ActrRelay> + Send + 'static) {
        self.switchboard.lock().meddler = Some(Box::new(meddler));
    }

    /// Keeps a copy of everything that is delivered.
    pub(crate) fn record(&self) -> Arc<Mutex<Vec<ActrRelay>>> {
        let (log, writer) = (Arc::<Mutex<Vec<_>>>::default(), &mut self.switchboard.lock().meddler);
        let kept = log.clone();
        *writer = Some(Box::new(move |relay| {
            kept.lock().push(relay.clone());
            vec![relay]
        }));
        log
    }

    pub(crate) fn sign_in(&self, id: &ActrId, receiver: impl Fn(ActrRelay) + Send + 'static) {
        self.switchboard.lock().online.insert(id.clone(), Box::new(receiver));
    }

    /// Does what a signaling server does with a relay. Returns whether the target is online.
    pub(crate) fn route(&self, source: &ActrId, target: &ActrId, payload: Payload) -> bool {
        let Switchboard { online, meddler } = &mut *self.switchboard.lock();
        if !online.contains_key(target) {
            return false;
        }
        let role = |is_offerer| Payload::RoleAssignment(RoleAssignment { is_offerer, remote_fixed: None });
        let deliveries = match payload {
            Payload::RoleNegotiation(_) => vec![(source, role(source > target)), (target, role(target > source))],
            other => vec![(target, other)],
        };
        for (recipient, payload) in deliveries {
            let (source, target) = (source.clone(), target.clone());
            let relay = ActrRelay { source, credential: AIdCredential::default(), target, payload: Some(payload) };
            let relays = match meddler {
                Some(meddler) => meddler(relay),
                None => vec![relay],
            };
            for relay in relays {
                let is_role = matches!(relay.payload, Some(Payload::RoleAssignment(_)));
                if let Some(receiver) = online.get(if is_role { recipient } else { &relay.target }) {
                    receiver(relay);
                }
            }
        }
        true
    }
}

impl Plan {
    pub(crate) fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    /// An actor as actr's own: an even serial number and no key.
    pub(crate) fn bearer(mut self) -> Self {
        self.identity.id.serial_number -= 1;
        (self.identity.holder_key, self.identity.allow_bearer) = (None, true);
        self
    }

    pub(crate) fn papers(&self) -> Papers {
        let certificate = KeyCertificate::issue(&self.issuer, 1, self.issuer.public(), u64::MAX);
        Papers {
            identity: self.identity.clone(),
            credential: AIdCredential::issue(&self.identity, &self.issuer, &certificate),
            turn: TurnCredential::issue(TURN_SECRET.as_bytes(), &self.identity.id, self.identity.expires_at),
            ice_urls: self.ice_urls.clone(),
        }
    }

    pub(crate) fn start(&self) -> Actor {
        self.start_with(|config| config)
    }

    pub(crate) fn start_with(&self, adjust: impl FnOnce(EndpointConfig) -> EndpointConfig) -> Actor {
        let (id, realm) = (self.identity.id.clone(), self.realm.clone());
        let config = EndpointConfig::new(self.holder.clone(), realm.root.public(), self.papers()).ice(self.ice.clone());
        let (endpoint, mut relays, links) = Endpoint::new(adjust(config));
        let receiver = endpoint.clone();
        realm.sign_in(&id, move |relay| receiver.handle_relay(relay));
        let (source, sender, router) = (id.clone(), endpoint.clone(), realm.clone());
        let uplink = tokio::spawn(async move {
            while let Some((target, payload)) = relays.recv().await {
                if !router.route(&source, &target, payload) {
                    sender.handle_relay_failure(&target, ErrorResponse::new(codes::NOT_FOUND, "offline"));
                }
            }
        });
        Actor { id, endpoint, links, realm, _uplink: AbortOnDropHandle::new(uplink) }
    }
}

impl Actor {
    pub(crate) async fn accept(&mut self) -> End {
        let (link, inbox) = soon(self.links.recv()).await.unwrap();
        End { link, lanes: inbox.into_lanes() }
    }

    /// Our end and the callee's.
    pub(crate) async fn dial(&mut self, callee: &mut Actor) -> (End, End) {
        let link = soon(self.endpoint.connect(&callee.id)).await.unwrap();
        let ours = self.accept().await;
        assert_eq!(ours.link.id(), link.id());
        (ours, callee.accept().await)
    }

    pub(crate) async fn fail_to_dial(&self, callee: &ActrId) -> troupe_transport::LinkError {
        soon(self.endpoint.connect(callee)).await.unwrap_err()
    }
}

/// Dropped, an actor vanishes as a killed process does.
impl Drop for Actor {
    fn drop(&mut self) {
        self.realm.switchboard.lock().online.remove(&self.id);
    }
}

impl End {
    pub(crate) async fn send(&self, lane: Lane, message: Bytes) {
        soon(self.link.send(lane, message)).await.unwrap();
    }

    pub(crate) async fn next(&mut self, lane: Lane) -> Option<Bytes> {
        soon(self.lanes[lane as usize].recv()).await
    }

    /// Checks that `len` bytes get there, and back.
    pub(crate) async fn echo(&mut self, other: &mut End, len: usize) {
        let message = pattern(len as u8, len);
        self.send(Lane::RpcReliable, message.clone()).await;
        let arrived = other.next(Lane::RpcReliable).await.unwrap();
        other.send(Lane::RpcReliable, arrived).await;
        assert!(self.next(Lane::RpcReliable).await.unwrap() == message, "{len} bytes came back changed");
    }
}

/// Two linked actors, which must be kept for as long as their ends are used.
pub(crate) async fn linked_pair() -> ([Actor; 2], End, End) {
    let realm = Realm::new();
    let (mut a, mut b) = (realm.actor(), realm.actor());
    let (ours, theirs) = a.dial(&mut b).await;
    ([a, b], ours, theirs)
}
