//! What the TURN server counts.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

type Labelled<V> = Family<[(&'static str, V); 1], Counter>;

pub(super) struct Metrics {
    pub(super) allocations: Gauge,
    pub(super) tunnels: Gauge,
    pub(super) granted: Counter,
    pub(super) bindings: Counter,
    pub(super) datagrams: Counter,
    pub(super) bytes: Counter,
    pub(super) dropped: Dropped,
    refusals: Labelled<u16>,
    drops: Labelled<&'static str>,
}

/// The counter for each reason, looked up once, since they are on the data path.
pub(super) struct Dropped {
    pub(super) invalid: Counter,
    pub(super) no_permission: Counter,
    pub(super) forbidden: Counter,
    pub(super) bandwidth: Counter,
    pub(super) rate_limit: Counter,
    pub(super) unsent: Counter,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let drops = Labelled::default();
        let reason = |reason| drops.get_or_create_owned(&[("reason", reason)]);
        Self {
            allocations: Gauge::default(),
            tunnels: Gauge::default(),
            granted: Counter::default(),
            bindings: Counter::default(),
            datagrams: Counter::default(),
            bytes: Counter::default(),
            dropped: Dropped {
                invalid: reason("invalid"),
                no_permission: reason("no_permission"),
                forbidden: reason("forbidden"),
                bandwidth: reason("bandwidth"),
                rate_limit: reason("rate_limit"),
                unsent: reason("unsent"),
            },
            refusals: Labelled::default(),
            drops,
        }
    }

    pub(super) fn count_refusal(&self, code: u16) {
        self.refusals.get_or_create(&[("code", code)]).inc();
    }

    pub(super) fn register(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("turn");
        registry.register("allocations", "Live allocations", self.allocations.clone());
        registry.register("tunnels", "Open WebSocket tunnels", self.tunnels.clone());
        registry.register("allocations_granted", "Allocations made", self.granted.clone());
        registry.register("bindings", "STUN binding requests answered", self.bindings.clone());
        registry.register("relayed_datagrams", "Datagrams relayed", self.datagrams.clone());
        registry.register("relayed_bytes", "Payload bytes relayed", self.bytes.clone());
        registry.register("refusals", "Requests refused, by STUN error code", self.refusals.clone());
        registry.register("dropped_datagrams", "Datagrams dropped, by reason", self.drops.clone());
    }
}
