//! The conditions of a route query, and the words for one that is not met.

use std::fmt;

use troupe_protocol::wire::actr::requirement::Condition;
use troupe_protocol::wire::actr::{
    Profile, Requirement, RouteCandidatesRequest, ServiceAvailabilityState as Availability,
    ServiceDependencyState as Dependencies,
};
use troupe_protocol::{ErrorResponse, codes, printable};

use crate::facts::Fact;
use crate::figures::Figures;

/// Each is checked against every candidate.
const MAX_REQUIREMENTS: usize = 32;
/// For a requirement's name, and for its value. Both are repeated in every reason.
const MAX_TEXT_BYTES: usize = 256;

pub(crate) struct Filter<'a> {
    health: Option<Availability>,
    dependencies: Option<Dependencies>,
    requirements: Vec<(&'a str, &'a Condition, Fact)>,
}

/// What was wanted, and what the candidate has.
pub(crate) enum Unmet<'a> {
    Health(Availability, Option<Availability>),
    Dependencies(Dependencies, Option<Dependencies>),
    Requirement(&'a str, &'a Condition, Option<&'a Profile>),
}

impl<'a> Filter<'a> {
    pub(crate) fn new(request: &'a RouteCandidatesRequest) -> Result<Self, ErrorResponse> {
        let bad = |message: String| ErrorResponse::new(codes::BAD_REQUEST, message);
        if request.requirements.len() > MAX_REQUIREMENTS {
            return Err(bad(format!("a query may have at most {MAX_REQUIREMENTS} requirements")));
        }
        let mut requirements = Vec::new();
        for Requirement { name, condition } in &request.requirements {
            let fault = match condition {
                _ if name.len() > MAX_TEXT_BYTES => {
                    return Err(bad(format!("a requirement's name may have at most {MAX_TEXT_BYTES} bytes")));
                }
                None => "has no condition that this server knows".into(),
                Some(Condition::AtLeast(amount)) if amount.is_nan() => "asks for an amount that is no number".into(),
                Some(Condition::Equals(value)) if value.len() > MAX_TEXT_BYTES => {
                    format!("asks for a value of more than {MAX_TEXT_BYTES} bytes")
                }
                Some(condition) => {
                    requirements.push((name.as_str(), condition, Fact::wanted(name, condition)));
                    continue;
                }
            };
            return Err(bad(format!("the requirement on {name:?} {fault}")));
        }
        let criteria = request.criteria.as_ref();
        let health = criteria.and_then(|criteria| criteria.minimal_health_requirement).map(Availability::try_from);
        let dependencies =
            criteria.and_then(|criteria| criteria.minimal_dependency_requirement).map(Dependencies::try_from);
        let unknown = |_| bad("the query asks for a state that this server does not know".into());
        Ok(Self {
            health: health.transpose().map_err(unknown)?,
            dependencies: dependencies.transpose().map_err(unknown)?,
            requirements,
        })
    }

    /// The conditions that `figures` fail. As in actr, a state that was never reported passes all but the strictest.
    pub(crate) fn unmet<'b>(&'b self, figures: &'b Figures) -> impl Iterator<Item = Unmet<'b>> {
        let health = self.health.filter(|wanted| figures.availability.unwrap_or(Availability::Degraded) > *wanted);
        let dependencies =
            self.dependencies.filter(|wanted| figures.dependencies.unwrap_or(Dependencies::Warning) > *wanted);
        let requirements = (self.requirements.iter().filter(|(_, _, fact)| !figures.facts.meet(*fact)))
            .map(|(name, condition, _)| Unmet::Requirement(name, condition, figures.profile.as_deref()));
        (health.map(|wanted| Unmet::Health(wanted, figures.availability)).into_iter())
            .chain(dependencies.map(|wanted| Unmet::Dependencies(wanted, figures.dependencies)))
            .chain(requirements)
    }

    /// Among otherwise equal candidates, the better state goes first if the query named that state at all.
    pub(crate) fn preference(&self, figures: &Figures) -> u32 {
        let health = self.health.map_or(0, |_| figures.availability.unwrap_or(Availability::Overloaded) as u32);
        let dependencies = self.dependencies.map_or(0, |_| figures.dependencies.unwrap_or(Dependencies::Broken) as u32);
        dependencies << 8 | health
    }
}

impl fmt::Display for Unmet<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, wanted, actual) = match *self {
            Self::Health(wanted, actual) => {
                ("health", format!("at least {}", wanted.as_str_name()), actual.map(|state| state.as_str_name().into()))
            }
            Self::Dependencies(wanted, actual) => (
                "dependencies",
                format!("at least {}", wanted.as_str_name()),
                actual.map(|state| state.as_str_name().into()),
            ),
            Self::Requirement(name, Condition::Equals(wanted), profile) => (
                name,
                format!("{wanted:?}"),
                profile.and_then(|it| it.labels.get(name)).map(|text| format!("{text:?}")),
            ),
            Self::Requirement(name, Condition::AtLeast(wanted), profile) => {
                (name, format!("at least {wanted}"), profile.and_then(|it| it.resources.get(name)).map(f64::to_string))
            }
        };
        match actual {
            Some(actual) => write!(f, "{}: wanted {wanted}, has {actual}", printable(name)),
            None => write!(f, "{}: wanted {wanted}, reports none", printable(name)),
        }
    }
}
