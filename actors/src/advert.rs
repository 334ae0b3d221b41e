//! What an actor tells the signaling server about itself.

use std::collections::BTreeMap;

use troupe_protocol::wire::actr::{Ping, Profile};

use crate::{ActrId, Availability, Dependencies, Location};

const MAX_POWER_RESERVE: f32 = 5.0;

/// What callers rank and filter an actor by. Whatever is left unset follows from its mailbox.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Advert {
    /// From 0 to 5, higher meaning idler. By default, five times the share of handler slots that are free.
    pub power_reserve: Option<f32>,
    /// The actor is reported as this or as its mailbox suggests, whichever is worse.
    pub availability: Availability,
    /// The state of what the actor itself relies on.
    pub dependencies: Dependencies,
    pub labels: BTreeMap<String, String>,
    pub resources: BTreeMap<String, f64>,
    pub location: Option<Location>,
    /// Callers that do best to come back to this instance.
    pub sticky_clients: Vec<ActrId>,
}

/// How busy the handlers are. Both shares run from 0 to 1.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Load {
    pub(crate) slots_used: f32,
    pub(crate) backlog: f32,
    pub(crate) out_of_service: bool,
}

impl Advert {
    pub(crate) fn to_ping(&self, load: Load) -> Ping {
        // actr's own thresholds for the backlog.
        let availability = match load.backlog {
            _ if load.out_of_service => Availability::Unavailable,
            ..0.5 => Availability::Full,
            ..0.8 => Availability::Degraded,
            ..0.95 => Availability::Overloaded,
            _ => Availability::Unavailable,
        };
        let reserve = self.power_reserve.unwrap_or(MAX_POWER_RESERVE * (1.0 - load.slots_used));
        Ping {
            availability: availability.max(self.availability).into(),
            power_reserve: if load.out_of_service { 0.0 } else { reserve.clamp(0.0, MAX_POWER_RESERVE) },
            mailbox_backlog: load.backlog,
            sticky_client_ids: self.sticky_clients.iter().map(ActrId::to_string).collect(),
            profile: Some(Profile {
                labels: self.labels.clone(),
                resources: self.resources.clone(),
                location: self.location.clone(),
            }),
            dependency_state: Some(self.dependencies.into()),
            ..Ping::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mailbox_fills_in_what_the_actor_leaves_unset() {
        let ping = Advert::default().to_ping(Load { slots_used: 0.5, backlog: 0.6, out_of_service: false });
        assert_eq!((ping.power_reserve, ping.availability()), (2.5, Availability::Degraded));
    }

    #[test]
    fn the_worse_availability_is_reported() {
        let advert = Advert { power_reserve: Some(9.0), availability: Availability::Overloaded, ..Advert::default() };
        let ping = advert.to_ping(Load::default());
        assert_eq!((ping.power_reserve, ping.availability()), (5.0, Availability::Overloaded));
        let ping = advert.to_ping(Load { out_of_service: true, ..Load::default() });
        assert_eq!((ping.power_reserve, ping.availability()), (0.0, Availability::Unavailable));
    }
}
