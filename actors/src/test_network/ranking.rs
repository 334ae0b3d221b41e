//! The server's rules for a route query, without its means of doing so for thousands. The end-to-end tests put the
//! same queries to both.

use rand::seq::SliceRandom;
use troupe_protocol::wire::actr::requirement::Condition;
use troupe_protocol::wire::actr::route_candidates_response::RouteCandidatesOk;
use troupe_protocol::wire::actr::{CandidateDetails, Exclusion, RouteCandidatesRequest};

use super::Listing;
use crate::{ActrId, Location, Ranking};

/// Without coordinates, the same region counts as 500 km away. In Earth radii.
const SAME_REGION: f64 = 500.0 / 6371.0;

pub(super) fn rank(listings: &[Listing], asker: &ActrId, query: &RouteCandidatesRequest) -> RouteCandidatesOk {
    let (mut found, mut fitting) = (RouteCandidatesOk::default(), Vec::new());
    for listing in listings.iter().filter(|listing| listing.id.r#type == query.target_type && listing.id != *asker) {
        let unmet = unmet(listing, query);
        if !listing.admits(asker) {
            *found.denied_count.get_or_insert_default() += 1;
        } else if unmet.is_empty() {
            fitting.push(listing);
        } else {
            *found.excluded_count.get_or_insert_default() += 1;
            found.exclusions.push(Exclusion { candidate: details(listing), reason: unmet.join("; ") });
        }
    }

    let criteria = query.criteria.clone().unwrap_or_default();
    let home = listings.iter().find(|listing| listing.id == *asker).and_then(location);
    let scores = |listing: &Listing| {
        let ping = &listing.ping;
        let score = |factor| match factor {
            Ranking::MaximumPowerReserve => -f64::from(ping.power_reserve),
            Ranking::MinimumMailboxBacklog => ping.mailbox_backlog.into(),
            Ranking::ExactMatchFirst => (fingerprint(listing) != Some(&query.client_fingerprint)).into(),
            Ranking::Nearest => distance(query.client_location.as_ref().or(home), location(listing)),
            Ranking::ClientAffinity => (!ping.sticky_client_ids.contains(&asker.to_string())).into(),
        };
        // Among equals the better state goes first, if the query named that state.
        let states = [
            criteria.minimal_dependency_requirement.and(ping.dependency_state),
            criteria.minimal_health_requirement.and(Some(ping.availability)),
        ];
        criteria.ranking_factors().map(score).chain(states.into_iter().flatten().map(f64::from)).collect::<Vec<_>>()
    };
    fitting.shuffle(&mut rand::rng());
    fitting.sort_by(|a, b| {
        let mut orders = scores(a).into_iter().zip(scores(b)).map(|(a, b)| a.total_cmp(&b));
        orders.find(|order| order.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
    });
    fitting.truncate(criteria.candidate_count as usize);
    found.candidates = fitting.iter().map(|listing| listing.id.clone()).collect();
    found.details = fitting.into_iter().map(details).collect();
    found
}

fn unmet(Listing { ping, .. }: &Listing, query: &RouteCandidatesRequest) -> Vec<String> {
    let mut unmet = Vec::new();
    let mut fails = |name: &str, wanted: String, has: Option<String>| {
        unmet.push(format!(
            "{name}: wanted {wanted}, {}",
            has.map_or("reports none".into(), |has| format!("has {has}"))
        ));
    };
    let at_least = |what: &dyn std::fmt::Display| format!("at least {what}");
    let criteria = query.criteria.clone().unwrap_or_default();
    let (wanted, has) = (criteria.minimal_health_requirement(), ping.availability());
    if criteria.minimal_health_requirement.is_some() && has > wanted {
        fails("health", at_least(&wanted.as_str_name()), Some(has.as_str_name().into()));
    }
    let (wanted, has) = (criteria.minimal_dependency_requirement(), ping.dependency_state());
    if criteria.minimal_dependency_requirement.is_some() && has > wanted {
        fails("dependencies", at_least(&wanted.as_str_name()), Some(has.as_str_name().into()));
    }
    let profile = ping.profile.clone().unwrap_or_default();
    for requirement in &query.requirements {
        let name = &requirement.name;
        let (label, resource) = (profile.labels.get(name), profile.resources.get(name));
        match &requirement.condition {
            Some(Condition::Equals(wanted)) if label != Some(wanted) => {
                fails(name, format!("{wanted:?}"), label.map(|label| format!("{label:?}")));
            }
            Some(Condition::AtLeast(wanted)) if !resource.is_some_and(|has| has >= wanted) => {
                fails(name, at_least(wanted), resource.map(f64::to_string));
            }
            _ => {}
        }
    }
    unmet
}

fn location(listing: &Listing) -> Option<&Location> {
    listing.ping.profile.as_ref()?.location.as_ref()
}

fn fingerprint(listing: &Listing) -> Option<&String> {
    listing.schema.as_ref().map(|schema| &schema.fingerprint)
}

/// The straight line between two places, in Earth radii.
fn distance(here: Option<&Location>, there: Option<&Location>) -> f64 {
    let Some((here, there)) = here.zip(there) else { return f64::INFINITY };
    let angles = |place: &Location| Some((place.latitude?.to_radians(), place.longitude?.to_radians()));
    match angles(here).zip(angles(there)) {
        Some((a, b)) => {
            (2.0 - 2.0 * (a.0.sin() * b.0.sin() + a.0.cos() * b.0.cos() * (a.1 - b.1).cos())).max(0.0).sqrt()
        }
        None if !here.region().is_empty() && here.region().eq_ignore_ascii_case(there.region()) => SAME_REGION,
        None => f64::INFINITY,
    }
}

fn details(listing: &Listing) -> CandidateDetails {
    let ping = &listing.ping;
    CandidateDetails {
        id: listing.id.clone(),
        power_reserve: Some(ping.power_reserve),
        mailbox_backlog: Some(ping.mailbox_backlog),
        availability: Some(ping.availability),
        profile: ping.profile.clone(),
        fingerprint: fingerprint(listing).cloned(),
        dependency_state: ping.dependency_state,
        lifecycle: ping.lifecycle,
    }
}
