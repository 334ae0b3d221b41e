//! Setting up links, and the answers to what cannot be passed on.

use futures_util::SinkExt;
use futures_util::future::join_all;
use prost::Message as _;
use tokio_tungstenite::tungstenite::Message;
use troupe_protocol::ActrId;
use troupe_protocol::wire::actr::{RoleAssignment, RoleNegotiation};
use troupe_protocol::wire::signaling::SignalingEnvelope;
use troupe_protocol::wire::signaling::actr_relay::Payload;
use troupe_protocol::wire::webrtc::session_description::Type;
use troupe_uplink::signaling::Options;

use crate::bench::*;
use crate::raw::Raw;

fn negotiation(from: &Actor, to: &Actor) -> Payload {
    Payload::RoleNegotiation(RoleNegotiation { from: from.id(), to: to.id(), realm_id: from.id().realm.realm_id })
}

#[tokio::test]
async fn a_callee_can_offer_when_told_to_and_restart_ice_after_a_server_restart() {
    let mut bench = Bench::start().await;
    let mut echo = bench.actor("Echo", "Caller").await;
    let options = Options::default().prefer_answering(true);
    let mut caller = Actor::connect_with(bench.register("Caller", "Nobody").await, power(1.0), options).await.unwrap();
    assert_refused(echo.refusal(&caller.id(), offer()).await, 403, "ACL");

    caller.send(&echo.id(), negotiation(&caller, &echo)).await;
    let role = |is_offerer| Payload::RoleAssignment(RoleAssignment { is_offerer, remote_fixed: None });
    assert_eq!(caller.relayed().await.1, role(false));
    assert_eq!(echo.relayed().await, (caller.id(), role(true)));
    echo.send(&caller.id(), offer()).await;
    assert_eq!(caller.relayed().await, (echo.id(), offer()));

    bench.kill().await;
    bench.revive().await;
    echo.comes_back().await;
    caller.comes_back().await;
    echo.send(&caller.id(), description(Type::IceRestartOffer, "v=0")).await;
    assert_eq!(caller.relayed().await, (echo.id(), description(Type::IceRestartOffer, "v=0")));
}

#[tokio::test]
async fn a_denied_caller_is_told_so_and_cannot_get_round_by_misnaming_the_type() {
    let bench = Bench::start().await;
    let (mut echo, mut stranger) = (bench.actor("Echo", "Caller").await, bench.actor("Stranger", "Nobody").await);
    let (_open, caller) = (bench.actor("Open", "*").await, bench.actor("Caller", "Nobody").await);
    for payload in [negotiation(&stranger, &echo), offer(), candidate(1)] {
        let error = stranger.refusal(&echo.id(), payload).await;
        assert_refused(error, 403, "the ACL of acme:Echo:1 does not admit acme:Stranger:1");
    }
    let misnamed = ActrId { r#type: acme("Open"), ..echo.id() };
    assert_refused(stranger.refusal(&misnamed, offer()).await, 404, "offline");
    caller.send(&echo.id(), offer()).await;
    assert_eq!(echo.relayed().await.0, caller.id(), "nothing of the stranger's came before it");
}

#[tokio::test]
async fn every_bad_message_is_answered_and_the_socket_lives() {
    let bench = Bench::start().await;
    let echo = bench.actor("Echo", "*").await;
    let mut raw = Raw::proved(&bench, &bench.register("Caller", "*").await).await;

    let gone = ActrId { serial_number: 12345, ..echo.id() };
    let large = description(Type::Offer, &"x".repeat(70_000));
    for (target, payload, code, words) in [(gone, offer(), 404, "offline"), (echo.id(), large, 413, "too large")] {
        let envelope = raw.relay(&target, payload);
        let error = raw.exchange(envelope).await.unwrap_err();
        assert_eq!(error.peer, Some(target));
        assert_refused(error, code, words);
    }
    let sound = raw.relay(&echo.id(), offer());
    let future = SignalingEnvelope { envelope_version: 2, ..sound.clone() };
    assert_refused(raw.exchange(future).await.unwrap_err(), 400, "version 2");
    assert_refused(raw.exchange(SignalingEnvelope { flow: None, ..sound.clone() }).await.unwrap_err(), 400, "nothing");

    raw.socket.send(Message::binary(sound.encode_to_vec()[..40].to_vec())).await.unwrap();
    assert_eq!(raw.next().await.reply_for, Some(sound.envelope_id));
    for (message, words) in [(Message::binary(vec![0xff; 9]), "undecodable"), (Message::text("hello"), "binary")] {
        raw.socket.send(message).await.unwrap();
        assert_refused(raw.error().await, 400, words);
    }
    raw.ping().await.unwrap();
}

#[tokio::test]
async fn a_message_beyond_the_limit_ends_the_socket_and_the_client_sends_none() {
    let bench = Bench::start().await;
    let echo = bench.actor("Echo", "*").await;
    let huge = description(Type::Offer, &"x".repeat(300_000));
    let mut raw = Raw::proved(&bench, &bench.register("Caller", "*").await).await;
    let envelope = raw.relay(&echo.id(), huge.clone());
    // The server may hang up before all of it is written.
    let _ = raw.socket.send(Message::binary(envelope.encode_to_vec())).await;
    assert_refused(raw.farewell(1009).await, 413, "too large");
    assert_refused(echo.client.relay(raw.id, huge).await.unwrap_err(), 413, "too large");
}

#[tokio::test]
async fn trace_context_goes_along() {
    let bench = Bench::start().await;
    let mut echo = Raw::proved(&bench, &bench.register("Echo", "*").await).await;
    let mut caller = Raw::proved(&bench, &bench.register("Caller", "*").await).await;
    let traceparent = Some("00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01".to_owned());
    let envelope = SignalingEnvelope { traceparent: traceparent.clone(), ..caller.relay(&echo.id, offer()) };
    caller.send(&envelope).await;
    assert_eq!(echo.next().await.traceparent, traceparent);
}

#[tokio::test]
async fn one_actor_dials_a_hundred_and_is_answered_by_all_within_the_default_limits() {
    let bench = Bench::start().await;
    let messages = |kind| [description(kind, &"x".repeat(1500))].into_iter().chain((0..16).map(candidate));
    let mut peers = Vec::new();
    for _ in 0..100 {
        peers.push(bench.actor("Echo", "Caller").await);
    }
    let mut caller = bench.actor("Caller", "Nobody").await;
    let (client, ids) = (caller.client.clone(), caller.find("Echo").await);
    let dial = join_all(ids.iter().map(async |id| {
        for payload in messages(Type::Offer) {
            client.relay(id.clone(), payload).await.unwrap();
        }
    }));
    let answer = join_all(peers.iter_mut().map(async |peer| {
        for (expected, reply) in messages(Type::Offer).zip(messages(Type::Answer)) {
            let (source, payload) = peer.relayed().await;
            assert_eq!(payload, expected);
            peer.send(&source, reply).await;
        }
    }));
    let hear = async {
        for _ in 0..100 * 17 {
            caller.relayed().await;
        }
    };
    tokio::join!(dial, answer, hear);
}
