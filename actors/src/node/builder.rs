//! Describing a node, and starting it.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use troupe_protocol::wire::actr::acl_rule::SourceRealm;
use troupe_protocol::wire::actr::{RegisterRequest, ServiceSpec};
use troupe_protocol::{Acl, SecretKey};
use troupe_transport::{Endpoint, EndpointConfig, IceConfig};
use troupe_uplink::signaling::{Options, Signaling};
use troupe_uplink::{Credentials, Enrolment, Membership};

use super::drive::{Inputs, drive, papers};
use super::{Core, Node, Owner, WeakNode, ping, tunnel};
use crate::serve::{Mailbox, Reception, check_acl};
use crate::{ActrType, Advert, Error, Result, Service};

/// Describes a [`Node`]. A mistake in any step is reported by [`NodeBuilder::start`].
#[must_use]
pub struct NodeBuilder {
    actr_type: Result<ActrType>,
    acl: Result<Acl>,
    services: Vec<Service>,
    concurrency: usize,
    advert: Advert,
    enrolment: Option<Enrolment>,
    key: Option<SecretKey>,
    ice: IceConfig,
    websocket: Option<(SocketAddr, String)>,
    dial_websockets: bool,
}

impl NodeBuilder {
    pub(super) fn new(actr_type: &str) -> Self {
        Self {
            actr_type: actr_type.parse().map_err(Error::from),
            acl: Ok(Acl::default()),
            services: Vec::new(),
            concurrency: 1,
            advert: Advert::default(),
            enrolment: None,
            key: None,
            ice: IceConfig::default(),
            websocket: None,
            dial_websockets: false,
        }
    }

    /// Adds a service. The first one with a schema is the one that the actor publishes.
    pub fn serve(mut self, service: Service) -> Self {
        self.services.push(service);
        self
    }

    /// Admits the callers that match `manufacturer:name:version`, where any part may be `*`. That means callers of
    /// this actor's realm; put `7/` or `*/` in front for those of realm 7 or of any. Nobody else gets in.
    pub fn allow(self, callers: &str) -> Self {
        self.rule(callers, Acl::allow)
    }

    /// Shuts out the callers that match, whatever allows them.
    pub fn deny(self, callers: &str) -> Self {
        self.rule(callers, Acl::deny)
    }

    fn rule(mut self, callers: &str, add: fn(Acl, ActrType) -> Acl) -> Self {
        self.acl = self.acl.and_then(|acl| {
            let (realm, pattern) = match callers.split_once('/').filter(|(realm, _)| !realm.contains(':')) {
                Some(("*", pattern)) => (Some(SourceRealm::AnyRealm(true)), pattern),
                Some((realm, pattern)) => {
                    let not_a_realm = |_| Error::invalid(format_args!("in {callers:?}, a realm is a number or *"));
                    (Some(SourceRealm::RealmId(realm.parse().map_err(not_a_realm)?)), pattern)
                }
                None => (None, callers),
            };
            let mut acl = add(acl, ActrType::pattern(pattern)?);
            acl.rules.last_mut().into_iter().for_each(|rule| rule.source_realm = realm);
            Ok(acl)
        });
        self
    }

    /// How many handlers may run at once, taking turns on the actor's thread. By default one runs to its end
    /// before the next starts, and an open stream counts as one.
    pub fn concurrency(self, handlers: usize) -> Self {
        Self { concurrency: handlers.max(1), ..self }
    }

    /// What the actor says about itself from the start; see [`Node::advertise`].
    pub fn advertise(self, advert: Advert) -> Self {
        Self { advert, ..self }
    }

    /// How to get in, instead of by the membership in `$TROUPE_HOME`.
    pub fn enrolment(self, enrolment: Enrolment) -> Self {
        Self { enrolment: Some(enrolment), ..self }
    }

    /// The actor's own key, instead of a new one. With the same member and key it keeps its id across restarts.
    pub fn key(self, key: SecretKey) -> Self {
        Self { key: Some(key), ..self }
    }

    /// Links through TURN alone, so that peers never learn this machine's address.
    pub fn relay_only(mut self, relay_only: bool) -> Self {
        self.ice.relay_only = relay_only;
        self
    }

    /// The UDP ports for links, for a firewall that opens or forwards just these. Each link takes one.
    pub fn ports(mut self, ports: RangeInclusive<u16>) -> Self {
        self.ice.ports = Some(ports);
        self
    }

    /// An address that leads to this machine although it does not own it, as behind forwarded ports.
    pub fn public_address(mut self, address: IpAddr) -> Self {
        self.ice.advertised.push(address);
        self
    }

    /// Also takes links as plain WebSockets on `address`, which callers are told to reach at `url`, a `ws://` one.
    /// Those with Troupe actors are encrypted; those with actr's are not.
    pub fn listen_websocket(self, address: SocketAddr, url: impl Into<String>) -> Self {
        Self { websocket: Some((address, url.into())), ..self }
    }

    /// Reaches an instance that was found by its type at its WebSocket address, if it has one, before trying
    /// WebRTC. That means connecting to whatever host the instance names.
    pub fn dial_websockets(self, dial_websockets: bool) -> Self {
        Self { dial_websockets, ..self }
    }

    /// Registers, and returns once other actors can find this one.
    pub async fn start(self) -> Result<Node> {
        let Self { actr_type, acl, services, concurrency, advert, enrolment, key, mut ice, websocket, dial_websockets } =
            self;
        let (actr_type, acl) = (actr_type?, acl?);
        if !services.is_empty() && acl.rules.is_empty() {
            let advice = r#"add .allow("troupe:Client:*"), or .allow("*:*:*") for the whole realm"#;
            return Err(Error::invalid(format_args!("{actr_type} would admit no caller; {advice}")));
        }
        let schema = services.iter().find_map(|service| service.schema.clone());
        let service_spec = schema.map(ServiceSpec::decode).transpose().map_err(Error::invalid)?;
        let service_spec = service_spec.map(|spec| ServiceSpec { name: actr_type.name.clone(), ..spec });
        let enrolment = match enrolment {
            Some(enrolment) => enrolment,
            None => Enrolment::Member(Membership::load(&troupe_uplink::default_home()?)?),
        };
        let mailbox = if services.is_empty() { None } else { Some(Mailbox::open(services, concurrency).await?) };

        let key = key.unwrap_or_else(SecretKey::generate);
        let (websocket, ws_address) = websocket.unzip();
        let request = RegisterRequest {
            actr_type,
            acl: Some(acl.clone()),
            service_spec,
            ws_address,
            ..RegisterRequest::default()
        };
        let credentials = Credentials::register(enrolment, key.clone(), request).await?;
        let (id, grant, server) = (credentials.id().clone(), credentials.current(), credentials.server());

        ice.loopback_only = credentials.ice_on_loopback();
        ice.tunnel = grant.turn_tunnel.then(|| tunnel::dialer(server.clone()));
        let has_fixed_ports = ice.ports.is_some();
        let (own_acl, own_id) = (acl.clone(), id.clone());
        let started = Arc::<OnceLock<WeakNode>>::default();
        let for_keys = started.clone();
        let signing_key = move |key_id| -> BoxFuture<'static, _> {
            let signaling =
                for_keys.get().and_then(|node| node.upgrade().ok()).map(|node| node.0.core.signaling.clone());
            Box::pin(async move { signaling?.signing_key(key_id).await.ok() })
        };
        let config = EndpointConfig::new(key, server.root(), papers(&grant))
            .ice(ice.clone())
            .signing_keys(signing_key)
            .admit(move |peer| check_acl(&own_acl, &own_id, &peer.id).map_err(|denial| denial.to_wire()));
        let (endpoint, to_relay, links) = Endpoint::new(config);

        if let Some(address) = websocket {
            let listening = endpoint.listen_websocket(address).await;
            listening.map_err(|error| Error::invalid(format_args!("cannot listen on {address}: {error}")))?;
        }

        let linked = endpoint.clone();
        let options =
            Options::default().prefer_answering(has_fixed_ports).linked_peers(Arc::new(move || linked.linked_peers()));
        let first = ping(&advert, mailbox.as_ref());
        let (signaling, events) = Signaling::connect(credentials.clone(), first.clone(), options).await?;

        Ok(Node(Arc::new_cyclic(|owner| {
            started.get_or_init(|| WeakNode(owner.clone()));
            let core = Arc::new(Core {
                credentials,
                signaling,
                endpoint,
                ice,
                websockets: dial_websockets.then(Mutex::default),
                reception: Reception::new(id, acl, mailbox, WeakNode(owner.clone())),
                sessions: Mutex::default(),
                advert: Mutex::new(advert),
                reported: Mutex::new(first),
                arrivals: watch::Sender::new(()),
                stopped: watch::Sender::new(None),
                request_prefix: rand::random(),
                requests: 0.into(),
            });
            let driver = tokio::spawn(drive(core.clone(), Inputs { events, to_relay, links }));
            Owner { core, _driver: AbortOnDropHandle::new(driver) }
        })))
    }
}
