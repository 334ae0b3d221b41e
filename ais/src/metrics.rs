//! What the identity service tells Prometheus.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

#[derive(Default)]
pub(crate) struct Metrics {
    requests: Family<[(&'static str, &'static str); 2], Counter>,
    pub(crate) members: Gauge,
    pub(crate) signing_key_id: Gauge,
}

impl Metrics {
    pub(crate) fn register(&self, registry: &mut Registry) {
        registry.register("ais_requests", "Requests to the identity service", self.requests.clone());
        registry.register("ais_members", "Members that are not revoked", self.members.clone());
        registry.register("ais_signing_key_id", "The id of the key that signs now", self.signing_key_id.clone());
    }

    /// `code` is the refusal's, or 200.
    pub(crate) fn count(&self, route: &'static str, code: u32) {
        let outcome = match code {
            200 => "ok",
            429 => "limited",
            500.. => "failed",
            _ => "refused",
        };
        self.requests.get_or_create(&[("route", route), ("outcome", outcome)]).inc();
    }
}
