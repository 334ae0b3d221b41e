//! The reply to a route query.

use prost::Message;
use troupe_protocol::wire::actr::route_candidates_response::RouteCandidatesOk;
use troupe_protocol::wire::actr::{CandidateDetails, Exclusion, WsAddressEntry};
use troupe_uplink::signaling::rules::MAX_REPLY_BYTES;

use crate::directory::Listing;
use crate::ranking::{Query, Ranking};

/// Of the conditions that one candidate fails, those that its reason spells out.
const MAX_CAUSES: usize = 4;

/// The room left in a reply.
pub(crate) struct Room(usize);

impl Room {
    /// Leaves some for the envelope.
    pub(crate) fn new() -> Self {
        Self(MAX_REPLY_BYTES - 4096)
    }

    /// Takes the room for one entry of a list, with its tag and length.
    pub(crate) fn fits(&mut self, entry: &impl Message) -> bool {
        self.0 = self.0.saturating_sub(entry.encoded_len() + 8);
        self.0 > 0
    }
}

pub(crate) fn reply(query: &Query, ranking: &Ranking, with_details: bool) -> RouteCandidatesOk {
    let mut room = Room::new();
    let mut reply = RouteCandidatesOk {
        excluded_count: Some(ranking.excluded_count),
        denied_count: Some(ranking.denied_count),
        ..Default::default()
    };
    if with_details {
        let exclusions = ranking.excluded.iter().map(|listing| {
            let causes = query.filter.unmet(&listing.figures).take(MAX_CAUSES).map(|unmet| unmet.to_string());
            Exclusion { candidate: details(listing), reason: causes.collect::<Vec<_>>().join("; ") }
        });
        reply.exclusions = exclusions.take_while(|exclusion| room.fits(exclusion)).collect();
    }
    for listing in &ranking.chosen {
        let id = &listing.peer.id;
        let address = WsAddressEntry { candidate_id: id.clone(), ws_address: listing.peer.ws_address.clone() };
        let details = with_details.then(|| details(listing));
        if !(room.fits(id) && room.fits(&address) && details.as_ref().is_none_or(|details| room.fits(details))) {
            break;
        }
        reply.candidates.push(id.clone());
        reply.ws_address_map.push(address);
        reply.details.extend(details);
    }
    reply
}

fn details(Listing { peer, terms, figures, .. }: &Listing) -> CandidateDetails {
    CandidateDetails {
        id: peer.id.clone(),
        power_reserve: figures.power_reserve,
        mailbox_backlog: figures.backlog,
        availability: figures.availability.map(i32::from),
        profile: figures.profile.as_deref().cloned(),
        fingerprint: terms.fingerprint().map(String::from),
        dependency_state: figures.dependencies.map(i32::from),
        lifecycle: figures.lifecycle.map(i32::from),
    }
}
