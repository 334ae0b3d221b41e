use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use prost::Message;
use troupe_protocol::wire::actr::requirement::Condition;
use troupe_protocol::wire::actr::route_candidates_request::NodeSelectionCriteria;
use troupe_protocol::wire::actr::route_candidates_response::RouteCandidatesOk;
use troupe_protocol::wire::actr::{
    Ping, Profile, Requirement, ServiceAvailabilityState as Health, ServiceDependencyState as Dependencies, ServiceSpec,
};
use troupe_uplink::signaling::rules::MAX_REPLY_BYTES;

use super::Factor::*;
use super::*;
use crate::directory::Directory;
use crate::fixtures::{acme, figures, peer, with_terms};
use crate::routes;

const ASKER: u64 = 99_999;

/// Instances of `acme:Echo:1`, numbered from 0.
struct Fleet(Directory);

impl Fleet {
    fn of(pings: impl IntoIterator<Item = Ping>) -> Self {
        let mut fleet = Self(Directory::new(usize::MAX));
        for (ping, serial) in pings.into_iter().zip(0..) {
            fleet.add(peer(serial, "Echo", "*"), figures(ping));
        }
        fleet
    }

    fn add(&mut self, peer: Peer, figures: Figures) {
        self.0.admit(peer, figures).unwrap();
    }

    fn ask(&self, request: &RouteCandidatesRequest, seed: u64) -> RouteCandidatesOk {
        let asker = peer(ASKER, "Echo", "*");
        let query = Query::new(request, &asker, None).unwrap();
        routes::reply(&query, &query.rank(self.0.instances(&request.target_type), seed), true)
    }

    fn order(&self, request: &RouteCandidatesRequest) -> Vec<u64> {
        self.ask(request, 1).candidates.iter().map(|id| id.serial_number).collect()
    }

    fn reasons(&self, request: &RouteCandidatesRequest) -> Vec<String> {
        self.ask(request, 1).exclusions.into_iter().map(|exclusion| exclusion.reason).collect()
    }
}

fn best(candidate_count: u32, factors: &[Factor]) -> RouteCandidatesRequest {
    let ranking_factors = factors.iter().map(|factor| *factor as i32).collect();
    let criteria = Some(NodeSelectionCriteria { candidate_count, ranking_factors, ..Default::default() });
    RouteCandidatesRequest { target_type: acme("Echo"), criteria, ..Default::default() }
}

fn load(power_reserve: f32, mailbox_backlog: f32) -> Ping {
    Ping { power_reserve, mailbox_backlog, ..Default::default() }
}

fn described(profile: Profile) -> Ping {
    Ping { profile: Some(profile), ..Default::default() }
}

fn place(region: &str, coordinates: Option<(f64, f64)>) -> Option<ServiceLocation> {
    let (latitude, longitude) = coordinates.unzip();
    Some(ServiceLocation { region: Some(region.into()), latitude, longitude })
}

fn need(name: &str, condition: Condition) -> Requirement {
    Requirement { name: name.into(), condition: Some(condition) }
}

#[test]
fn earlier_factors_weigh_more() {
    let fleet = Fleet::of([load(4.0, 0.5), load(2.0, 0.1), load(4.0, 0.2)]);
    assert_eq!(fleet.order(&best(3, &[MaximumPowerReserve, MinimumMailboxBacklog])), [2, 0, 1]);
    assert_eq!(fleet.order(&best(3, &[MinimumMailboxBacklog, MaximumPowerReserve])), [1, 2, 0]);
    let repeated = [[MaximumPowerReserve; 9].as_slice(), &[MinimumMailboxBacklog]].concat();
    assert_eq!(fleet.order(&best(2, &repeated)), [2, 0]);
    assert_eq!(fleet.order(&best(0, &[])), [0; 0]);
}

#[test]
fn an_exact_fingerprint_goes_first_and_filters_nobody() {
    let mut fleet = Fleet::of([load(5.0, 0.0)]);
    for (serial, fingerprint, power) in [(1, "old", 4.0), (2, "new", 1.0), (3, "", 0.0)] {
        let spec = ServiceSpec { fingerprint: fingerprint.into(), ..Default::default() };
        fleet.add(with_terms(peer(serial, "Echo", "*"), |terms| terms.spec = Some(spec)), figures(load(power, 0.0)));
    }
    let request = best(9, &[ExactMatchFirst, MaximumPowerReserve]);
    assert_eq!(fleet.order(&request), [0, 1, 2, 3]);
    assert_eq!(fleet.order(&RouteCandidatesRequest { client_fingerprint: " new\n".into(), ..request }), [2, 0, 1, 3]);
}

#[test]
fn nearest_follows_the_great_circle_and_else_the_region() {
    let (sydney, samoa, nonsense) = (Some((-33.9, 151.2)), Some((-13.8, -171.8)), Some((f64::NAN, 500.0)));
    let places = [place("", nonsense), place("au", sydney), place("ws", samoa), place("FJ", None)];
    let fleet = Fleet::of(places.map(|location| described(Profile { location, ..Default::default() })));
    let from = |client_location| fleet.order(&RouteCandidatesRequest { client_location, ..best(9, &[Nearest]) });
    // Samoa is across the date line from Fiji.
    assert_eq!(from(place("fj", Some((-18.1, 178.4)))), [3, 2, 1, 0]);
    assert_eq!(from(place("au", None))[0], 1);
}

#[test]
fn affinity_prefers_the_instance_that_names_the_asker() {
    let sticky = |id: String| Ping { sticky_client_ids: vec!["junk".into(), id], ..load(1.0, 0.0) };
    let [asker, other] = [ASKER, 5].map(|serial| peer(serial, "Echo", "*").id.to_string());
    let fleet = Fleet::of([load(5.0, 0.0), sticky(other), sticky(asker)]);
    assert_eq!(fleet.order(&best(9, &[ClientAffinity, MaximumPowerReserve])), [2, 0, 1]);
}

#[test]
fn health_and_dependencies_filter_only_when_asked() {
    let state = |health: Health, dependencies: Dependencies| Ping {
        availability: health.into(),
        dependency_state: Some(dependencies.into()),
        ..Default::default()
    };
    let mut fleet =
        Fleet::of([state(Health::Unavailable, Dependencies::Broken), state(Health::Full, Dependencies::Healthy)]);
    fleet.add(peer(2, "Echo", "*"), Figures::default());
    let asking = |health: Option<Health>, dependencies: Option<Dependencies>| {
        let mut request = best(9, &[]);
        let criteria = request.criteria.as_mut().unwrap();
        criteria.minimal_health_requirement = health.map(i32::from);
        criteria.minimal_dependency_requirement = dependencies.map(i32::from);
        request
    };
    assert_eq!(fleet.order(&asking(None, None)).len(), 3);
    assert_eq!(fleet.order(&asking(Some(Health::Unavailable), None)), [1, 2, 0]);
    assert_eq!(fleet.order(&asking(Some(Health::Degraded), None)), [1, 2]);
    assert_eq!(fleet.order(&asking(None, Some(Dependencies::Warning))), [1, 2]);
    assert_eq!(
        fleet.reasons(&asking(Some(Health::Full), Some(Dependencies::Healthy))),
        [
            "health: wanted at least FULL, has UNAVAILABLE; dependencies: wanted at least HEALTHY, has BROKEN",
            "health: wanted at least FULL, reports none; dependencies: wanted at least HEALTHY, reports none"
        ]
    );
}

#[test]
fn each_exclusion_states_the_wanted_and_the_actual_value() {
    let machine = |os: &str, memory| {
        let (labels, resources) = ([("os".into(), os.into())].into(), [("memory".into(), memory)].into());
        described(Profile { labels, resources, location: None })
    };
    let fleet = Fleet::of([machine("linux", 12e9), machine("linux", 8e9), machine("bsd\x1b", f64::NAN)]);
    let requirements = vec![need("os", Condition::Equals("linux".into())), need("memory", Condition::AtLeast(12e9))];
    let request = RouteCandidatesRequest { requirements, ..best(9, &[]) };
    assert_eq!(fleet.order(&request), [0]);
    assert_eq!(
        fleet.reasons(&request),
        [
            "memory: wanted at least 12000000000, has 8000000000",
            r#"os: wanted "linux", has "bsd\u{1b}"; memory: wanted at least 12000000000, reports none"#
        ]
    );
}

#[test]
fn a_query_that_makes_no_sense_is_refused() {
    let unknown = Requirement { name: "x".into(), condition: None };
    let long = need(&"x".repeat(300), Condition::AtLeast(1.0));
    let many = vec![need("x", Condition::AtLeast(1.0)); 33];
    for requirements in [vec![unknown], vec![long], vec![need("x", Condition::AtLeast(f64::NAN))], many] {
        let request = RouteCandidatesRequest { requirements, ..best(1, &[]) };
        assert_eq!(Query::new(&request, &peer(1, "Caller", "*"), None).err().unwrap().code, codes::BAD_REQUEST);
    }
}

#[test]
fn the_asker_and_those_that_deny_it_are_not_offered() {
    let mut fleet = Fleet::of([load(1.0, 0.0)]);
    fleet.add(peer(ASKER, "Echo", "*"), Figures::default());
    fleet.add(peer(1, "Echo", "Other"), Figures::default());
    fleet.add(with_terms(peer(2, "Echo", "*"), |terms| terms.has_key = false), Figures::default());
    fleet.add(with_terms(peer(3, "Echo", "*"), |terms| terms.realm_id = 8), Figures::default());
    let found = fleet.ask(&RouteCandidatesRequest { criteria: None, ..best(0, &[]) }, 1);
    assert_eq!(found.candidates, [peer(0, "Echo", "*").id]);
    assert_eq!((found.denied_count(), found.excluded_count()), (2, 0), "other realms are not even counted");
}

#[test]
fn ties_are_spread_evenly() {
    let fleet = Fleet::of([load(3.0, 0.0), load(3.0, -0.0), load(3.0, 0.0), load(3.0, 0.0), load(2.9, 0.0)]);
    let mut wins = BTreeMap::new();
    for seed in 0..2000 {
        let found = fleet.ask(&best(1, &[MaximumPowerReserve, MinimumMailboxBacklog]), seed);
        *wins.entry(found.candidates[0].serial_number).or_insert(0) += 1;
    }
    assert!(wins.keys().eq(&[0, 1, 2, 3]) && wins.values().all(|wins| (420..580).contains(wins)), "{wins:?}");
}

#[test]
fn wild_figures_are_tamed() {
    let fleet = Fleet::of([load(f32::NAN, f32::NAN), load(1e30, -3.0), load(0.1, 9.0)]);
    let details = fleet.ask(&best(9, &[MaximumPowerReserve]), 1).details;
    let shown: Vec<_> = details.iter().map(|it| (it.power_reserve, it.mailbox_backlog)).collect();
    assert_eq!(shown, [(Some(5.0), Some(0.0)), (Some(0.1), Some(1.0)), (None, None)]);
}

#[test]
fn replies_are_bounded() {
    let padded = |bytes| described(Profile { labels: [("a".into(), "x".repeat(bytes))].into(), ..Default::default() });
    let found = Fleet::of(vec![padded(2000); 1100]).ask(&best(u32::MAX, &[]), 1);
    assert_eq!((found.candidates.len(), found.details.len(), found.ws_address_map.len()), (1000, 1000, 1000));

    let heavy = Fleet::of(vec![padded(8000); 1000]);
    let found = heavy.ask(&best(1000, &[]), 1);
    assert!((MAX_REPLY_BYTES * 9 / 10..MAX_REPLY_BYTES).contains(&found.encoded_len()));
    assert_eq!(found.candidates.len(), found.details.len());

    let requirements = vec![need("a", Condition::AtLeast(1.0))];
    let found = heavy.ask(&RouteCandidatesRequest { requirements, ..best(1, &[]) }, 1);
    assert_eq!((found.exclusions.len(), found.excluded_count()), (MAX_EXCLUSIONS, 1000));
    assert_eq!(Figures::default().after(padded(9000)).unwrap_err().code, codes::TOO_LARGE);
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_best_few_are_the_start_of_the_sorted_whole(
        loads in prop::collection::vec((prop::num::f32::ANY, 0f32..1.0), 0..40), count in 0u32..50, seed: u64,
    ) {
        let fleet = Fleet::of(loads.iter().map(|(power, backlog)| load(*power, *backlog)));
        let factors = [MaximumPowerReserve, MinimumMailboxBacklog];
        let all = fleet.ask(&best(100, &factors), seed);
        prop_assert_eq!(all.candidates.len(), loads.len());
        prop_assert!(all.details.is_sorted_by_key(|it| (-it.power_reserve(), it.mailbox_backlog())));
        prop_assert_eq!(&fleet.ask(&best(count, &factors), seed).candidates, &all.candidates[..loads.len().min(count as usize)]);
    }
}
