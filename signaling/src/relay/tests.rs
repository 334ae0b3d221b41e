use std::time::Duration;

use troupe_protocol::wire::actr::{IceRestartRequest, RoleNegotiation};
use troupe_protocol::wire::webrtc::{IceCandidate, LinkRefusal, SessionDescription};

use super::*;
use crate::fixtures::{REALM, delivered, peer, with_terms};

/// The callee admits the caller, and would be told to offer; the caller admits nobody.
fn pair() -> (Arc<Peer>, Arc<Peer>) {
    (Arc::new(peer(1, "Caller", "Nobody")), Arc::new(peer(3, "Echo", "Caller")))
}

fn message(source: &Peer, target: &Peer, payload: Payload) -> ActrRelay {
    let credential = AIdCredential { key_id: 1, claims: "secret".into(), ..Default::default() };
    ActrRelay { source: source.id.clone(), credential, target: target.id.clone(), payload: Some(payload) }
}

fn send_at(source: &Peer, target: &Arc<Peer>, payload: Payload, now: Instant) -> Result<Option<Bytes>, ErrorResponse> {
    pass_on(source, Some((target.clone(), true)), message(source, target, payload), &Trace::default(), now)
}

fn send(source: &Peer, target: &Arc<Peer>, payload: Payload) -> Result<(), u32> {
    send_at(source, target, payload, Instant::now()).map(drop).map_err(|error| error.code)
}

fn description(kind: i32) -> Payload {
    Payload::SessionDescription(SessionDescription { r#type: kind, ..Default::default() })
}

fn offer() -> Payload {
    description(Type::Offer.into())
}

fn negotiation(from: &Peer, to: &Peer) -> Payload {
    Payload::RoleNegotiation(RoleNegotiation { from: from.id.clone(), to: to.id.clone(), realm_id: REALM })
}

fn follow_ups() -> impl Iterator<Item = Payload> {
    let descriptions = [Type::Answer, Type::IceRestartOffer, Type::RenegotiationOffer];
    descriptions.into_iter().map(|kind| description(kind.into())).chain([
        Payload::IceCandidate(IceCandidate::default()),
        Payload::IceRestartRequest(IceRestartRequest::default()),
        Payload::LinkRefusal(LinkRefusal::default()),
    ])
}

#[test]
fn starting_a_link_needs_the_targets_acl() {
    let (caller, echo) = pair();
    assert_eq!(send(&caller, &echo, offer()), Ok(()));
    let blanked = ActrRelay { credential: AIdCredential::default(), ..message(&caller, &echo, offer()) };
    assert_eq!(delivered(&echo), [Flow::ActrRelay(blanked)]);
    for payload in [offer(), description(77), negotiation(&echo, &caller)] {
        let error = send_at(&echo, &caller, payload, Instant::now()).unwrap_err();
        assert_eq!((error.code, &*error.message), (403, "denied: the ACL of acme:Caller:1 does not admit acme:Echo:1"));
    }
    assert_eq!(delivered(&caller), []);
}

#[test]
fn the_rest_needs_either_acl() {
    let ((caller, echo), stranger) = (pair(), peer(5, "Stranger", "Nobody"));
    for payload in follow_ups() {
        assert_eq!(send(&echo, &caller, payload.clone()), Ok(()));
        assert_eq!(send(&caller, &echo, payload.clone()), Ok(()));
        assert_eq!(send(&stranger, &echo, payload), Err(403));
    }
}

#[test]
fn an_assignment_lets_the_callee_offer_for_a_while() {
    let ((caller, echo), now) = (pair(), Instant::now());
    let own = send_at(&caller, &echo, negotiation(&caller, &echo), now).unwrap().unwrap();
    let role = |is_offerer| {
        let assignment = Payload::RoleAssignment(RoleAssignment { is_offerer, remote_fixed: None });
        Flow::ActrRelay(ActrRelay { credential: AIdCredential::default(), ..message(&caller, &echo, assignment) })
    };
    assert_eq!(SignalingEnvelope::decode(own).unwrap().flow, Some(role(false)));
    assert_eq!(delivered(&echo), [role(true)]);
    assert!(send_at(&echo, &caller, offer(), now + Duration::from_secs(29)).is_ok());
    assert!(send_at(&peer(5, "Echo", "Caller"), &caller, offer(), now).is_err(), "another instance");
    assert!(send_at(&echo, &caller, offer(), now + Duration::from_secs(30)).is_err());
}

#[test]
fn exactly_one_side_offers_whoever_asks() {
    for (low, high, low_offers) in
        [(false, false, false), (true, true, false), (true, false, false), (false, true, true)]
    {
        let [low, high] = [(1, low), (3, high)]
            .map(|(serial, prefers_answering)| Peer { prefers_answering, ..peer(serial, "A", "*") });
        assert_eq!((offers(&low, &high), offers(&high, &low)), (low_offers, !low_offers));
    }
}

#[test]
fn nobody_speaks_for_the_server_or_a_third_party() {
    let ((caller, echo), third) = (pair(), peer(5, "Caller", "*"));
    let assignment = Payload::RoleAssignment(RoleAssignment::default());
    for payload in [assignment, negotiation(&third, &echo), negotiation(&caller, &third)] {
        assert_eq!(send(&caller, &echo, payload), Err(403));
    }
    assert_eq!(send(&echo, &echo, offer()), Err(400));
    assert_eq!(delivered(&echo), []);
}

#[test]
fn a_bearer_meets_only_those_that_allow_bearers() {
    let bearer = Arc::new(with_terms(peer(2, "Old", "*"), |terms| terms.has_key = false));
    let strict = Arc::new(peer(3, "Strict", "*"));
    let lenient = Arc::new(with_terms(peer(5, "Lenient", "*"), |terms| terms.allow_bearer = true));
    for payload in follow_ups().chain([offer()]) {
        assert_eq!([send(&bearer, &strict, payload.clone()), send(&strict, &bearer, payload.clone())], [Err(403); 2]);
        assert_eq!([send(&bearer, &lenient, payload.clone()), send(&lenient, &bearer, payload)], [Ok(()); 2]);
    }
}

#[test]
fn a_frozen_or_choked_target_is_reported() {
    let (caller, echo) = pair();
    let relay = message(&caller, &echo, offer());
    let frozen = pass_on(&caller, Some((echo.clone(), false)), relay, &Trace::default(), Instant::now());
    assert_eq!(frozen.unwrap_err().code, codes::NOT_FOUND);
    assert_eq!((0..100).find_map(|_| send(&caller, &echo, offer()).err()), Some(codes::SERVER_UNAVAILABLE));
    delivered(&echo);
    assert_eq!(send(&caller, &echo, offer()), Ok(()));
}
