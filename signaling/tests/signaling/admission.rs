//! Who gets a socket, and who loses it.

use std::sync::Arc;

use troupe_protocol::wire::actr::UnregisterRequest;
use troupe_protocol::wire::signaling::actr_to_signaling::Payload as Request;
use troupe_protocol::{AIdCredential, SecretKey};
use troupe_signaling::SignalingConfig;
use troupe_uplink::signaling::{Event, Options};
use troupe_uplink::unix_now;

use crate::bench::*;
use crate::raw::Raw;

#[tokio::test]
async fn a_forged_or_borrowed_credential_is_refused_at_the_door() {
    let bench = Bench::start().await;
    let (mine, other) = (bench.register("Echo", "*").await, bench.register("Echo", "*").await);
    let real = mine.current().credential.clone();
    let forged = AIdCredential { signature: SecretKey::generate().sign_unlabelled(&real.claims), ..real.clone() };
    assert_refused(Raw::open(&bench, mine.id(), &forged).await.err().unwrap(), 401, "forged");
    let unknown_key = AIdCredential { key_id: 99, ..real.clone() };
    assert_refused(Raw::open(&bench, mine.id(), &unknown_key).await.err().unwrap(), 401, "");
    assert_refused(Raw::open(&bench, other.id(), &real).await.err().unwrap(), 401, "mismatched id");
    assert_refused(bench.admin.server().websocket("/signaling/ws").await.err().unwrap(), 401, "no credential");
    assert_eq!(bench.metric(r#"refused_total{code="401"}"#), 4);
}

#[tokio::test]
async fn an_expired_credential_is_refused_and_in_time_ends_its_socket() {
    let bench = Bench::with(|ais| ais.credential_lifetime(5 * SECOND).heartbeat(SECOND), Default::default()).await;
    let mut raw = Raw::proved(&bench, &bench.register("Echo", "*").await).await;
    until(async || raw.ping().await.is_err()).await;
    assert_refused(Raw::open(&bench, &raw.id, &raw.credential).await.err().unwrap(), 401, "expired");
    assert_refused(raw.farewell(1008).await, 401, "expired");
}

#[tokio::test]
async fn a_credential_shown_without_its_key_is_refused_and_evicts_nobody() {
    let bench = Bench::start().await;
    let (mut echo, caller) = (bench.actor("Echo", "*").await, bench.actor("Caller", "*").await);
    let (key, root, other_key) = (echo.credentials.holder(), bench.admin.server().root(), SecretKey::generate());
    for attempt in 0..5 {
        let (mut raw, nonce) = Raw::challenged(&bench, &echo.credentials).await;
        let envelope = match attempt {
            0 => raw.request(raw.proof(&other_key, root, &nonce)),
            1 => raw.request(raw.proof(key, root, b"an earlier nonce")),
            2 => raw.request(raw.proof(key, other_key.public(), &nonce)),
            3 => raw.request(Request::Ping(power(5.0))),
            _ => raw.relay(&caller.id(), offer()),
        };
        assert_refused(raw.exchange(envelope).await.unwrap_err(), 401, "the credential was shown without its key");
        assert_refused(raw.farewell(1008).await, 401, "without its key");
    }
    caller.send(&echo.id(), offer()).await;
    assert_eq!(echo.relayed().await, (caller.id(), offer()));
}

#[tokio::test]
async fn a_socket_that_proves_nothing_is_never_found_and_soon_closed() {
    let bench = Bench::limited(SignalingConfig::default().proof_timeout(3 * SECOND)).await;
    let caller = bench.actor("Caller", "*").await;
    let (mut silent, _) = Raw::challenged(&bench, &bench.register("Echo", "*").await).await;
    assert_eq!(caller.find("Echo").await, []);
    assert_refused(silent.farewell(1008).await, 401, "without its key");
}

#[tokio::test]
async fn every_envelope_must_be_from_the_sockets_own_actor() {
    let bench = Bench::start().await;
    let (mine, other) = (bench.register("Echo", "*").await, bench.actor("Echo", "*").await);
    let mut raw = Raw::proved(&bench, &mine).await;
    raw.id = other.id();
    assert_refused(raw.ping().await.unwrap_err(), 403, "mismatched id");
    raw.credential = other.credentials.current().credential.clone();
    assert_refused(raw.ping().await.unwrap_err(), 403, "mismatched id");
    raw.id = mine.id().clone();
    assert_refused(raw.ping().await.unwrap_err(), 401, "mismatched id");
    raw.credential = AIdCredential { signature: vec![1; 64].into(), ..mine.current().credential.clone() };
    assert_refused(raw.ping().await.unwrap_err(), 401, "forged");
    raw.credential = mine.current().credential.clone();
    let unregister = Request::UnregisterRequest(UnregisterRequest { actr_id: other.id(), reason: None });
    assert_refused(raw.ask(unregister).await.unwrap_err(), 403, "only itself");
    raw.ping().await.unwrap();
}

#[tokio::test]
async fn revocation_closes_the_socket_and_reaches_linked_peers() {
    let bench = Bench::with(|ais| ais.heartbeat(SECOND), Default::default()).await;
    let member = bench.member("leaver").await;
    let mut leaver = Actor::connect(register(&member, kind("Echo", "*")).await).await;
    let mut raw = Raw::proved(&bench, &register(&member, kind("Echo", "*")).await).await;
    let stayer = bench.actor("Echo", "*").await;
    // More links than one Ping holds.
    let linked = [vec![stayer.id(); 1500], vec![leaver.id()]].concat();
    let options = Options::default().linked_peers(Arc::new(move || linked.clone()));
    let mut caller = Actor::connect_with(bench.register("Caller", "*").await, power(1.0), options).await.unwrap();

    bench.admin.admin().revoke_member("leaver").await.unwrap();
    assert_refused(raw.farewell(1008).await, 403, "revoked");
    assert_refused(leaver.end().await, 403, "revoked");
    assert_refused(leaver.client.route(idlest("Echo")).await.unwrap_err(), 403, "revoked");
    assert_refused(Raw::open(&bench, &raw.id, &raw.credential).await.err().unwrap(), 403, "revoked");
    assert_eq!(caller.event().await, Event::Revoked(vec![leaver.id()]));
    assert_eq!(caller.find("Echo").await, [stayer.id()]);
}

#[tokio::test]
async fn the_client_outlives_its_credentials_and_their_signing_key() {
    let bench = Bench::with(|ais| ais.credential_lifetime(5 * SECOND).heartbeat(SECOND), Default::default()).await;
    let (mut echo, caller) = (bench.actor("Echo", "*").await, bench.actor("Caller", "*").await);
    let first = echo.credentials.current();
    let key_id = bench.admin.admin().rotate_key().await.unwrap();
    // Past the grace that the first credential's socket would have had.
    until(async || caller.find("Echo").await.len() == 1 && unix_now() > first.identity.expires_at + 4).await;
    assert_eq!(echo.credentials.current().credential.key_id, key_id);
    caller.send(&echo.id(), offer()).await;
    assert_eq!(echo.relayed().await, (caller.id(), offer()));
}

#[tokio::test]
async fn a_warning_makes_the_client_renew_long_before_its_timer() {
    let bench = Bench::with(|ais| ais.heartbeat(SECOND), Default::default()).await;
    let echo = bench.actor("Echo", "*").await;
    let key_id = bench.admin.admin().rotate_key().await.unwrap();
    soon(echo.credentials.watch().wait_for(|grant| grant.credential.key_id == key_id)).await.unwrap();
    let credential = &echo.credentials.current().credential;
    assert!(credential.verify_signature(&echo.client.signing_key(key_id).await.unwrap()).is_ok());
    assert_refused(echo.client.signing_key(key_id + 1).await.unwrap_err(), 404, "no signing key");
}

#[tokio::test]
async fn unregistering_ends_the_credential_and_closing_does_not() {
    let bench = Bench::start().await;
    let mut caller = bench.actor("Caller", "*").await;
    for unregister in [false, true] {
        let mut echo = bench.actor("Echo", "*").await;
        echo.send(&caller.id(), offer()).await;
        echo.client.close(unregister).await;
        assert_eq!(caller.relayed().await, (echo.id(), offer()), "what was queued still left");
        assert_eq!(soon(echo.events.recv()).await, None);
        assert_refused(echo.client.route(idlest("Echo")).await.unwrap_err(), 410, "closed");
        until(async || caller.find("Echo").await.is_empty()).await;
        let again = Raw::open(&bench, &echo.id(), &echo.credentials.current().credential).await;
        assert_eq!(again.is_err(), unregister);
    }
}
