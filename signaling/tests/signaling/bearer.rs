//! An unmodified actr actor: no key, no renewal timer, and its first credential in every URL.

use futures_util::SinkExt;
use prost::Message as _;
use tokio_tungstenite::tungstenite::Message;
use troupe_protocol::SecretKey;
use troupe_protocol::wire::actr::acl_rule::SourceRealm;
use troupe_protocol::wire::actr::register_response::RegisterOk;
use troupe_protocol::wire::actr::route_candidates_request::NodeSelectionCriteria;
use troupe_protocol::wire::actr::*;
use troupe_protocol::wire::signaling::actr_to_signaling::Payload as Request;
use troupe_protocol::wire::signaling::signaling_envelope::Flow;
use troupe_protocol::wire::signaling::signaling_to_actr::Payload as Reply;
use troupe_protocol::wire::signaling::{PeerToSignaling, actr_relay::Payload};
use troupe_protocol::wire::webrtc::session_description::Type;
use troupe_uplink::{Credentials, Enrolment, NewRealm, unix_now};

use crate::bench::*;
use crate::raw::Raw;

/// Both of the AIS's replies have the same fields.
async fn post(bench: &Bench, route: &str, secret: &str, body: Vec<u8>) -> RegisterOk {
    let reply = bench.http(&format!("POST /ais/{route} HTTP/1.0\r\nx-actrix-realm-secret: {secret}"), &body).await;
    let body = reply.windows(4).position(|window| window == b"\r\n\r\n").unwrap() + 4;
    match RegisterResponse::decode(&reply[body..]).unwrap().result {
        Some(register_response::Result::Success(granted)) => granted,
        other => panic!("{other:?}"),
    }
}

async fn enrol(bench: &Bench, mut request: RegisterRequest) -> (NewRealm, RegisterOk) {
    let realm = bench.admin.admin().create_realm("legacy", true).await.unwrap();
    request.realm.realm_id = realm.realm_id;
    request.set_auth_mode(RegisterAuthMode::Linked);
    let granted = post(bench, "register", &realm.secret, request.encode_to_vec()).await;
    (realm, granted)
}

async fn renew(bench: &Bench, first: &RegisterOk) -> AIdCredential {
    let renewal_token = first.renewal_token.clone().unwrap();
    let request = RenewCredentialRequest { actr_id: first.actr_id.clone(), renewal_token };
    post(bench, "renew", "", request.encode_to_vec()).await.credential
}

async fn open(bench: &Bench, first: &RegisterOk) -> Raw {
    Raw::open(bench, &first.actr_id, &first.credential).await.unwrap()
}

async fn neighbour(bench: &Bench, realm: &NewRealm, request: RegisterRequest) -> Actor {
    let server = bench.admin.server().clone();
    let enrolment = Enrolment::RealmSecret { server, realm_id: realm.realm_id, secret: realm.secret.clone() };
    Actor::connect(Credentials::register(enrolment, SecretKey::generate(), request).await.unwrap()).await
}

async fn short_lived() -> Bench {
    Bench::with(|ais| ais.credential_lifetime(5 * SECOND).heartbeat(2 * SECOND), Default::default()).await
}

#[tokio::test]
async fn a_bearer_finds_a_troupe_actor_and_negotiates_with_it() {
    let bench = Bench::start().await;
    let (realm, granted) = enrol(&bench, RegisterRequest { acl: None, ..kind("Old", "*") }).await;
    let mut echo = neighbour(&bench, &realm, kind("Echo", "Old")).await;
    let mut old = open(&bench, &granted).await;

    old.socket.send(Message::Ping("alive?".into())).await.unwrap();
    assert_eq!(old.message().await, Message::Pong("alive?".into()), "and no greeting came before it");
    let criteria = Some(NodeSelectionCriteria { candidate_count: 1, ..Default::default() });
    let reply = old.ask(Request::RouteCandidatesRequest(RouteCandidatesRequest { criteria, ..idlest("Echo") })).await;
    let Ok(Reply::RouteCandidatesResponse(RouteCandidatesResponse {
        result: Some(route_candidates_response::Result::Success(found)),
    })) = reply
    else {
        panic!("{reply:?}")
    };
    assert_eq!(found.ws_address_map, [WsAddressEntry { candidate_id: echo.id(), ws_address: None }]);

    let pair = RoleNegotiation { from: old.id.clone(), to: echo.id(), realm_id: realm.realm_id };
    let negotiation = old.relay(&echo.id(), Payload::RoleNegotiation(pair));
    old.send(&negotiation).await;
    let assigned = old.next().await;
    let Some(Flow::ActrRelay(own)) = assigned.flow else { panic!("{assigned:?}") };
    assert_eq!((&own.source, own.target, assigned.reply_for), (&old.id, echo.id(), None));
    let role = |is_offerer| Payload::RoleAssignment(RoleAssignment { is_offerer, remote_fixed: None });
    assert_eq!(own.payload, Some(role(old.id > echo.id())));
    assert_eq!(echo.relayed().await, (old.id.clone(), role(old.id < echo.id())));
    echo.send(&old.id, description(Type::Answer, "v=0")).await;
    assert!(matches!(old.next().await.flow, Some(Flow::ActrRelay(relay)) if relay.credential.claims.is_empty()));

    let register = old.envelope(Flow::PeerToServer(PeerToSignaling::default()));
    let Ok(Reply::RegisterResponse(refusal)) = old.exchange(register).await else { panic!("expected a refusal") };
    assert!(matches!(refusal.result, Some(register_response::Result::Error(error)) if error.code == 410));
}

#[tokio::test]
async fn a_bearer_is_found_before_its_first_ping_but_not_by_those_who_allow_none() {
    let bench = Bench::start().await;
    let mut open_to_all = kind("Old", "*");
    open_to_all.acl.as_mut().unwrap().rules[0].source_realm = Some(SourceRealm::AnyRealm(true));
    let (realm, granted) = enrol(&bench, open_to_all).await;
    let (caller, mut strict) = (neighbour(&bench, &realm, kind("Caller", "*")).await, bench.actor("Caller", "*").await);
    let mut old = open(&bench, &granted).await;
    until(async || caller.find("Old").await == [old.id.clone()]).await;
    assert_eq!(strict.find("Old").await, []);
    assert_refused(strict.refusal(&old.id, offer()).await, 403, "does not allow bearers");

    bench.admin.admin().revoke_realm_secret("legacy").await.unwrap();
    assert_refused(old.farewell(1008).await, 403, "revoked");
}

#[tokio::test]
async fn a_bearer_is_warned_while_its_credential_still_counts() {
    let bench = short_lived().await;
    let mut old = open(&bench, &enrol(&bench, kind("Old", "*")).await.1).await;
    until(async || matches!(old.ping().await.unwrap(), Reply::Pong(Pong { credential_warning: Some(_), .. }))).await;
}

#[tokio::test]
async fn a_bearer_gets_back_in_with_its_expired_first_credential() {
    let bench = short_lived().await;
    let (realm, first) = enrol(&bench, kind("Old", "*")).await;
    let caller = neighbour(&bench, &realm, kind("Caller", "*")).await;
    until(async || unix_now() >= first.turn_credential.expires_at).await;

    // It had no chance to renew, so its heartbeat is refused, and that makes it renew.
    let mut old = open(&bench, &first).await;
    assert_refused(old.ping().await.unwrap_err(), 401, "expired");
    assert_eq!(caller.find("Old").await, []);
    old.credential = renew(&bench, &first).await;
    old.ping().await.unwrap();
    assert_eq!(caller.find("Old").await, std::slice::from_ref(&first.actr_id));

    // The same holds once the AIS has forgotten the key that signed the first credential.
    let forgotten = AIdCredential { key_id: 99, ..first.credential.clone() };
    let mut again = Raw::open(&bench, &first.actr_id, &forgotten).await.unwrap();
    assert_refused(again.ping().await.unwrap_err(), 401, "");
    old.ping().await.expect("a provisional socket replaces none");
    again.credential = renew(&bench, &first).await;
    again.ping().await.unwrap();
    assert_refused(old.farewell(1008).await, 409, "replaced");

    assert_refused(open(&bench, &first).await.farewell(1008).await, 401, "expired");
}
