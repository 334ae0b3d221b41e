//! The instances of a type, as the signaling server ranks them.

use std::collections::BTreeMap;

use troupe_protocol::printable;
use troupe_protocol::wire::actr::CandidateDetails;
use troupe_protocol::wire::actr::route_candidates_response::RouteCandidatesOk;

use crate::{ActrId, ActrType, Availability, Dependencies, Error, ErrorKind, Lifecycle};

/// One instance, by its last heartbeat. All but the id is its own claim.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Candidate {
    pub id: ActrId,
    pub power_reserve: Option<f32>,
    pub backlog: Option<f32>,
    pub availability: Option<Availability>,
    pub lifecycle: Option<Lifecycle>,
    pub dependencies: Option<Dependencies>,
    pub labels: BTreeMap<String, String>,
    pub resources: BTreeMap<String, f64>,
    pub fingerprint: Option<String>,
}

impl From<CandidateDetails> for Candidate {
    fn from(details: CandidateDetails) -> Self {
        let profile = details.profile.unwrap_or_default();
        Self {
            id: details.id,
            power_reserve: details.power_reserve,
            backlog: details.mailbox_backlog,
            availability: details.availability.and_then(|number| number.try_into().ok()),
            lifecycle: details.lifecycle.and_then(|number| number.try_into().ok()),
            dependencies: details.dependency_state.and_then(|number| number.try_into().ok()),
            labels: profile.labels,
            resources: profile.resources,
            fingerprint: details.fingerprint,
        }
    }
}

/// The answer to a route query.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Candidates {
    /// Best first.
    pub ranked: Vec<Candidate>,
    /// The first few instances that a requirement ruled out, each with the reason.
    pub excluded: Vec<(Candidate, String)>,
    pub excluded_count: u32,
    /// How many instances have an ACL that shuts this node out.
    pub denied_count: u32,
}

impl From<RouteCandidatesOk> for Candidates {
    fn from(answer: RouteCandidatesOk) -> Self {
        let (excluded_count, denied_count) = (answer.excluded_count(), answer.denied_count());
        let excluded = answer.exclusions.into_iter();
        Self {
            ranked: answer.details.into_iter().map(Into::into).collect(),
            excluded: excluded.map(|left| (left.candidate.into(), printable(&left.reason).into_owned())).collect(),
            excluded_count,
            denied_count,
        }
    }
}

impl Candidates {
    /// Why nobody is ranked.
    pub(super) fn why_none(&self, wanted: &ActrType, caller: &ActrType) -> Error {
        let error = if self.excluded_count > 0 {
            let reasons: Vec<_> = self.excluded.iter().map(|(left, reason)| format!("{}: {reason}", left.id)).collect();
            Error::unavailable(format_args!("no {wanted} fits; {}", reasons.join("; ")))
        } else if self.denied_count > 0 {
            let denial = format!("the ACL of {wanted} denies callers of type {caller}; its owner can allow them");
            Error::new(ErrorKind::PermissionDenied, denial)
        } else {
            Error::unavailable(format_args!("no {wanted} is online; start one, or check the type's spelling"))
        };
        error.before_start()
    }
}
