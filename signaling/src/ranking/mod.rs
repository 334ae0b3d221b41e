//! Choosing the best instances of a type, in one pass that copies only the winners.

#[cfg(test)]
mod tests;

use std::collections::BinaryHeap;

use troupe_protocol::wire::actr::route_candidates_request::node_selection_criteria::NodeRankingFactor as Factor;
use troupe_protocol::wire::actr::{RouteCandidatesRequest, ServiceLocation};
use troupe_protocol::{ErrorResponse, codes};

use crate::directory::{Listing, Sight};
use crate::figures::{Figures, MAX_POWER_RESERVE, Position};
use crate::filter::Filter;
use crate::peer::{Peer, short};

/// Enough to list a large fleet, and a reply of tolerable size.
const MAX_CANDIDATES: usize = 1000;
/// More reasons than a person reads.
const MAX_EXCLUSIONS: usize = 32;
/// Without coordinates, the same region counts as 500 km away. In Earth radii.
const SAME_REGION: f32 = 500.0 / 6371.0;
const FACTORS: usize = 5;

/// A score for each factor, then the filter's preference, then chance. The least goes first.
type Rank = [u32; FACTORS + 2];

pub(crate) struct Query<'a> {
    asker: &'a Peer,
    pub(crate) filter: Filter<'a>,
    factors: Vec<Factor>,
    count: usize,
    fingerprint: &'a str,
    position: Option<Position>,
    region: Option<&'a str>,
}

#[derive(Default)]
pub(crate) struct Ranking {
    /// Best first.
    pub(crate) chosen: Vec<Listing>,
    /// The first few of those that the filter removed.
    pub(crate) excluded: Vec<Listing>,
    pub(crate) excluded_count: u32,
    pub(crate) denied_count: u32,
}

impl<'a> Query<'a> {
    /// `home` is where the asker's own profile puts it, and counts if the request names no place.
    pub(crate) fn new(
        request: &'a RouteCandidatesRequest,
        asker: &'a Peer,
        home: Option<&'a ServiceLocation>,
    ) -> Result<Self, ErrorResponse> {
        request.target_type.validate().map_err(|error| ErrorResponse::new(codes::BAD_REQUEST, error.to_string()))?;
        let mut factors = Vec::new();
        for factor in request.criteria.iter().flat_map(|criteria| criteria.ranking_factors()) {
            if !factors.contains(&factor) {
                factors.push(factor);
            }
        }
        let count = request.criteria.as_ref().map_or(MAX_CANDIDATES, |criteria| criteria.candidate_count as usize);
        let location = request.client_location.as_ref().or(home);
        Ok(Self {
            asker,
            filter: Filter::new(request)?,
            factors,
            count: count.min(MAX_CANDIDATES),
            fingerprint: request.client_fingerprint.trim(),
            position: location.and_then(Position::of),
            region: location.and_then(region),
        })
    }

    /// Ranks the instances of the wanted type. `seed` decides ties, so a fresh one spreads callers evenly.
    pub(crate) fn rank(&self, listings: &[Listing], seed: u64) -> Ranking {
        let mut ranking = Ranking::default();
        let mut sight = Sight::new(self.asker);
        let mut best = BinaryHeap::with_capacity(self.count.min(listings.len()));
        for (index, listing) in listings.iter().enumerate() {
            if listing.short_id == short(&self.asker.id) {
                continue;
            }
            if !sight.sees(listing) {
                ranking.denied_count += u32::from(listing.terms.realm_id == self.asker.terms.realm_id);
            } else if self.filter.unmet(&listing.figures).next().is_some() {
                ranking.excluded_count += 1;
                if ranking.excluded.len() < MAX_EXCLUSIONS {
                    ranking.excluded.push(listing.clone());
                }
            } else {
                let entry = (self.rank_of(listing, lot(seed, index)), index);
                if best.len() < self.count {
                    best.push(entry);
                } else if let Some(mut worst) = best.peek_mut()
                    && entry < *worst
                {
                    *worst = entry;
                }
            }
        }
        ranking.chosen = best.into_sorted_vec().into_iter().map(|(_, index)| listings[index].clone()).collect();
        ranking
    }

    fn rank_of(&self, listing: &Listing, lot: u32) -> Rank {
        let mut rank = [0; _];
        for (score, factor) in rank.iter_mut().zip(&self.factors) {
            *score = self.score(*factor, listing);
        }
        rank[FACTORS] = self.filter.preference(&listing.figures);
        rank[FACTORS + 1] = lot;
        rank
    }

    /// The bits of a float that is not negative are in the order of its value.
    fn score(&self, factor: Factor, Listing { terms, figures, .. }: &Listing) -> u32 {
        match factor {
            Factor::MaximumPowerReserve => MAX_POWER_RESERVE.to_bits() - figures.power_reserve.unwrap_or(0.0).to_bits(),
            Factor::MinimumMailboxBacklog => figures.backlog.unwrap_or(1.0).to_bits(),
            Factor::ExactMatchFirst => {
                u32::from(self.fingerprint.is_empty() || terms.fingerprint() != Some(self.fingerprint))
            }
            Factor::Nearest => self.distance_to(figures).to_bits(),
            Factor::ClientAffinity => {
                u32::from(!figures.sticky_clients.as_ref().is_some_and(|ids| ids.contains(&short(&self.asker.id))))
            }
        }
    }

    fn distance_to(&self, figures: &Figures) -> f32 {
        if let (Some(here), Some(there)) = (self.position, figures.position) {
            return here.chord_to(there);
        }
        let shared = |here: &str| figures.location().and_then(region).is_some_and(|it| it.eq_ignore_ascii_case(here));
        if self.region.is_some_and(shared) { SAME_REGION } else { f32::INFINITY }
    }
}

fn region(location: &ServiceLocation) -> Option<&str> {
    Some(location.region().trim()).filter(|region| !region.is_empty())
}

/// The `index`th number of SplitMix64.
fn lot(seed: u64, index: usize) -> u32 {
    let mut bits = seed.wrapping_add((index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    (bits >> 32) as u32
}
