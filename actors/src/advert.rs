//! What an actor tells the signaling server about itself.

use std::collections::BTreeMap;

use troupe_protocol::wire::actr::{Ping, Profile};

use crate::{ActrId, Availability, Dependencies, Lifecycle, Location};

const MAX_POWER_RESERVE: f32 = 5.0;

/// What callers rank and filter an actor by. Whatever is left unset follows from its mailbox.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Advert {
    /// From 0 to 5, higher meaning idler. By default, five times the share of handler slots that are free.
    pub power_reserve: Option<f32>,
    /// The actor is reported as this or as its mailbox suggests, whichever is worse.
    pub availability: Availability,
    /// The state of what the actor itself relies on. It is reported as broken, whatever this says, while a type
    /// named to [`NodeBuilder::depends_on`](crate::NodeBuilder::depends_on) is not online.
    pub dependencies: Dependencies,
    pub labels: BTreeMap<String, String>,
    pub resources: BTreeMap<String, f64>,
    pub location: Option<Location>,
    /// Callers that do best to come back to this instance.
    pub sticky_clients: Vec<ActrId>,
}

/// What the runtime knows of the actor. Both shares run from 0 to 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Load {
    pub(crate) slots_used: f32,
    pub(crate) backlog: f32,
    pub(crate) lifecycle: Lifecycle,
    pub(crate) misses_a_dependency: bool,
}

impl Default for Load {
    fn default() -> Self {
        Self { slots_used: 0.0, backlog: 0.0, lifecycle: Lifecycle::Running, misses_a_dependency: false }
    }
}

impl Advert {
    pub(crate) fn to_ping(&self, load: Load) -> Ping {
        let out_of_service = load.lifecycle != Lifecycle::Running;
        let dependencies = if load.misses_a_dependency { Dependencies::Broken } else { self.dependencies };
        // actr's own thresholds for the backlog.
        let availability = match load.backlog {
            _ if out_of_service => Availability::Unavailable,
            ..0.5 => Availability::Full,
            ..0.8 => Availability::Degraded,
            ..0.95 => Availability::Overloaded,
            _ => Availability::Unavailable,
        };
        let reserve = self.power_reserve.unwrap_or(MAX_POWER_RESERVE * (1.0 - load.slots_used));
        Ping {
            availability: availability.max(self.availability).into(),
            power_reserve: if out_of_service { 0.0 } else { reserve.clamp(0.0, MAX_POWER_RESERVE) },
            mailbox_backlog: load.backlog,
            sticky_client_ids: self.sticky_clients.iter().map(ActrId::to_string).collect(),
            profile: Some(Profile {
                labels: self.labels.clone(),
                resources: self.resources.clone(),
                location: self.location.clone(),
            }),
            dependency_state: Some(dependencies.into()),
            lifecycle: Some(load.lifecycle.into()),
            ..Ping::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mailbox_fills_in_what_the_actor_leaves_unset() {
        let ping = Advert::default().to_ping(Load { slots_used: 0.5, backlog: 0.6, ..Load::default() });
        assert_eq!((ping.power_reserve, ping.availability()), (2.5, Availability::Degraded));
    }

    #[test]
    fn the_worse_availability_is_reported() {
        let advert = Advert { power_reserve: Some(9.0), availability: Availability::Overloaded, ..Advert::default() };
        let ping = advert.to_ping(Load::default());
        assert_eq!((ping.power_reserve, ping.availability()), (5.0, Availability::Overloaded));
        let ping = advert.to_ping(Load { lifecycle: Lifecycle::Crashing, ..Load::default() });
        assert_eq!((ping.power_reserve, ping.availability()), (0.0, Availability::Unavailable));
    }
}
