//! Lost sockets, lost servers, and two processes with one key.

use troupe_protocol::wire::actr::RouteCandidatesRequest;
use troupe_uplink::signaling::{Event, Options};
use troupe_uplink::{Error, unix_now};

use crate::bench::*;
use crate::raw::Raw;

#[tokio::test]
async fn a_new_socket_replaces_a_dead_one_and_survives_its_clean_up() {
    let bench = Bench::start().await;
    let (caller, credentials) = (bench.actor("Caller", "*").await, bench.register("Echo", "*").await);
    let mut dead = Raw::proved(&bench, &credentials).await;
    let mut echo = Actor::connect(credentials).await;
    assert_refused(dead.farewell(1008).await, 409, "replaced");
    drop(dead);
    until(async || bench.metric("sockets") == 2).await;
    assert_eq!(caller.find("Echo").await, [echo.id()]);
    caller.send(&echo.id(), offer()).await;
    assert_eq!(echo.relayed().await, (caller.id(), offer()));
}

#[tokio::test]
async fn a_replaced_client_does_not_fight_back() {
    let bench = Bench::start().await;
    let mut first = bench.actor("Echo", "*").await;
    let second = Actor::connect(first.credentials.clone()).await;
    assert_refused(first.end().await, 409, "another process");
    first.client.close(true).await;
    assert_eq!(second.find("Echo").await, []);
    assert_eq!(bench.metric(r#"messages_total{kind="unregister"}"#), 0);
}

#[tokio::test]
async fn a_hundred_actors_are_all_back_after_a_restart() {
    let mut bench = Bench::start().await;
    let mut actors = Vec::new();
    for _ in 0..100 {
        actors.push(bench.actor("Echo", "*").await);
    }
    let mut caller = bench.actor("Caller", "*").await;
    caller.client.subscribe(acme("Late")).await.unwrap();
    bench.kill().await;
    until(async || !caller.client.is_connected()).await;
    let error = caller.client.route(idlest("Echo")).await.unwrap_err();
    assert!(matches!(error, Error::Unreachable { .. }), "{error}");

    // That wait has brought every actor to its longest delay.
    bench.revive().await;
    for actor in actors.iter_mut().chain([&mut caller]) {
        actor.comes_back().await;
    }
    assert_eq!(caller.find("Echo").await.len(), 100);
    let late = bench.actor("Late", "*").await;
    assert_eq!(caller.event().await, Event::Up(late.id()), "the subscription is back too");

    drop((actors, caller, late));
    until(async || bench.metric("sockets") + bench.metric("actors") == 0).await;
}

#[tokio::test]
async fn the_client_comes_back_from_an_outage_longer_than_its_credential() {
    let mut bench = Bench::with(|ais| ais.credential_lifetime(5 * SECOND), Default::default()).await;
    let mut echo = bench.actor("Echo", "*").await;
    bench.kill().await;
    until(async || unix_now() > echo.credentials.current().identity.expires_at).await;
    bench.revive().await;
    echo.comes_back().await;
    assert_eq!(bench.actor("Caller", "*").await.find("Echo").await, [echo.id()]);
}

#[tokio::test]
async fn a_credential_that_the_server_refuses_is_replaced_before_connecting() {
    let bench = Bench::start().await;
    let echo = bench.actor("Echo", "*").await;
    echo.client.close(true).await;
    until(async || bench.metric("sockets") == 0).await;
    let again = Actor::connect(echo.credentials.clone()).await;
    assert_eq!(bench.metric(r#"refused_total{code="401"}"#), 1);
    assert_eq!(bench.actor("Caller", "*").await.find("Echo").await, [again.id()]);
}

#[tokio::test]
async fn a_request_and_a_report_whose_credential_ran_out_on_the_way_are_sent_again() {
    let bench = Bench::with(|ais| ais.credential_lifetime(4 * SECOND), Default::default()).await;
    let (caller, echo) = (bench.actor("Caller", "*").await, bench.actor("Echo", "*").await);
    let frozen = bench.freeze();
    echo.client.report(power(4.0));
    let expired = |actor: &Actor| unix_now() >= actor.credentials.current().identity.expires_at;
    let (found, ()) = tokio::join!(caller.find("Echo"), async {
        until(async || expired(&caller) && expired(&echo)).await;
        drop(frozen);
    });
    assert_eq!(found, [echo.id()]);
    let request = RouteCandidatesRequest { with_details: Some(true), ..idlest("Echo") };
    until(async || caller.client.route(request.clone()).await.unwrap().details[0].power_reserve() == 4.0).await;
    assert!(bench.metric(r#"errors_total{code="401"}"#) >= 2);
}

#[tokio::test]
async fn the_client_notices_a_silent_server() {
    let bench = Bench::start().await;
    let options = Options::default().silence_limit(2 * SECOND);
    let mut echo = Actor::connect_with(bench.register("Echo", "*").await, power(1.0), options).await.unwrap();
    let frozen = bench.freeze();
    let Event::Disconnected(cause) = echo.event().await else { panic!("expected a disconnection") };
    assert!(cause.to_string().contains("stopped answering"), "{cause}");
    drop(frozen);
    assert_eq!(echo.event().await, Event::Reconnected);
}

#[tokio::test]
async fn a_shutdown_says_so_and_a_first_attempt_fails_at_once() {
    let mut bench = Bench::start().await;
    let mut raw = Raw::proved(&bench, &bench.register("Echo", "*").await).await;
    let (mut echo, waiting) = (bench.actor("Echo", "*").await, bench.register("Echo", "*").await);
    let health = async || bench.http("GET /signaling/health HTTP/1.0", &[]).await;
    assert!(health().await.starts_with(b"HTTP/1.0 200"));
    soon(bench.server().shutdown()).await;
    assert!(health().await.starts_with(b"HTTP/1.0 503"));
    assert_eq!(bench.metric("sockets"), 0);
    assert!(raw.closed(1001).await.contains("shutting down"));
    assert!(matches!(echo.event().await, Event::Disconnected(cause) if cause.to_string().contains("shutting down")));

    let connect = async || Actor::connect_with(waiting.clone(), power(1.0), Options::default()).await.err().unwrap();
    assert_refused(connect().await, 503, "shutting down");
    bench.kill().await;
    assert!(connect().await.to_string().contains("cannot reach the server"));
}
