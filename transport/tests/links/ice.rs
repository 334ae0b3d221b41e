//! STUN, TURN, the tunnel and restarts, on loopback.

use std::net::UdpSocket;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::mpsc;
use troupe_protocol::wire::actr::IceRestartRequest;
use troupe_protocol::wire::signaling::ActrRelay;
use troupe_protocol::wire::webrtc::session_description::Type;
use troupe_transport::{Lane, Path, probe};

use crate::coturn::Coturn;
use crate::harness::{Payload, Plan, Realm, pattern, soon, unix_now};
use crate::messages::greet_at_once;

fn relayed(realm: &Realm, coturn: &Coturn) -> Plan {
    realm.plan().with(|plan| (plan.ice.relay_only, plan.ice_urls) = (true, vec![coturn.url("turn")]))
}

/// The words of each candidate in `log`.
pub(crate) fn candidates(log: &[ActrRelay]) -> Vec<Vec<String>> {
    let lines = log.iter().filter_map(|relay| match &relay.payload {
        Some(Payload::IceCandidate(candidate)) => Some(&candidate.candidate),
        _ => None,
    });
    lines.map(|line| line.split(' ').map(String::from).collect()).collect()
}

#[tokio::test]
#[ignore = "needs coturn; run scripts/test"]
async fn what_is_sent_the_instant_a_relayed_link_opens_is_delivered_once() {
    let (realm, coturn) = (Realm::new(), Coturn::on_loopback().await);
    let round = |_| greet_at_once(relayed(&realm, &coturn).start(), relayed(&realm, &coturn).start(), Path::Relay);
    futures_util::stream::iter(0..200).for_each_concurrent(8, round).await;
}

#[tokio::test]
#[ignore = "needs coturn; run scripts/test"]
async fn a_direct_path_wins_unless_one_end_is_relay_only() {
    let (realm, coturn) = (Realm::new(), Coturn::on_loopback().await);
    let free = || {
        relayed(&realm, &coturn).with(|plan| (plan.ice.relay_only, plan.ice.tunnel) = (false, Some(coturn.tunnel())))
    };
    let strict = || relayed(&realm, &coturn).with(|plan| plan.ice.tunnel = Some(coturn.tunnel()));
    for (a, b, path) in
        [(free(), free(), Path::Direct), (free(), strict(), Path::Relay), (strict(), free(), Path::Relay)]
    {
        let (mut a, mut b) = (a.start(), b.start());
        let (mut ours, mut theirs) = a.dial(&mut b).await;
        ours.echo(&mut theirs, 300_000).await;
        assert_eq!((ours.link.path().await, theirs.link.path().await), (path, path));
    }
    assert_eq!(coturn.tunnels_opened.load(Ordering::Relaxed), 0, "UDP works, so no tunnel is needed");
}

#[tokio::test]
#[ignore = "needs coturn; run scripts/test"]
async fn a_silent_server_holds_nothing_up_and_the_tunnel_stands_in_for_it() {
    let (realm, coturn, silent) = (Realm::new(), Coturn::on_loopback().await, UdpSocket::bind("127.0.0.1:0").unwrap());
    let silent = format!("turn:{}", silent.local_addr().unwrap());
    let plan = || {
        relayed(&realm, &coturn)
            .with(|plan| (plan.ice_urls, plan.ice.tunnel) = (vec![silent.clone()], Some(coturn.tunnel())))
    };
    let (mut a, mut b) = (plan().start(), plan().start());
    let (mut ours, mut theirs) = a.dial(&mut b).await;
    ours.echo(&mut theirs, 1 << 20).await;
    assert_eq!((ours.link.path().await, coturn.tunnels_opened.load(Ordering::Relaxed)), (Path::Relay, 2));
}

#[tokio::test]
#[ignore = "needs coturn; run scripts/test"]
async fn a_relayed_link_outlives_its_turn_credential_and_the_next_uses_the_renewed_one() {
    let (realm, coturn) = (Realm::new(), Coturn::on_loopback().await);
    let expires_at = unix_now() + 4;
    let plan =
        relayed(&realm, &coturn).with(|plan| (plan.ice_urls, plan.ice.tunnel) = (Vec::new(), Some(coturn.tunnel())));
    let short_lived = plan.clone().with(|plan| plan.identity.expires_at = expires_at);
    // A short link timeout makes refreshes frequent too.
    let mut a = short_lived.start_with(|config| config.link_timeout(Duration::from_secs(4)));
    let mut b = relayed(&realm, &coturn).start();
    let (mut ours, mut theirs) = a.dial(&mut b).await;
    realm.meddle(|_| Vec::new());

    let mut refreshes = coturn.refreshes.subscribe();
    let granted = *soon(refreshes.wait_for(|_| unix_now() > expires_at)).await.unwrap();
    drop(soon(refreshes.wait_for(|count| *count > granted)).await);
    ours.echo(&mut theirs, 10).await;

    realm.record();
    ours.link.close("to dial again");
    a.endpoint.set_papers(plan.papers());
    let (mut ours, mut theirs) = a.dial(&mut b).await;
    ours.echo(&mut theirs, 10).await;
}

#[tokio::test]
#[ignore = "needs coturn; run scripts/test"]
async fn the_probe_reports_each_server() {
    let (realm, coturn, silent) = (Realm::new(), Coturn::on_loopback().await, UdpSocket::bind("127.0.0.1:0").unwrap());
    let silent = format!("stun:{}", silent.local_addr().unwrap());
    let urls = [coturn.url("stun"), coturn.url("turn"), silent, coturn.url("turns"), "nonsense".into()];
    let plan = realm.plan().with(|plan| (plan.ice_urls, plan.ice.tunnel) = (urls.to_vec(), Some(coturn.tunnel())));
    let mut wrong = plan.papers();
    wrong.turn.password = "wrong".into();
    let (found, refused) = tokio::join!(async { probe(&plan.papers(), &plan.ice).await }, probe(&wrong, &plan.ice));

    let outcomes =
        found.servers.iter().map(|(_, outcome)| outcome.clone().map_or_else(|cause| cause, |it| it.ip().to_string()));
    let expected = ["127.0.0.1", "127.0.0.1", "no answer over UDP", "only stun: and turn:", "write it as", "127.0.0.1"];
    assert_eq!((found.servers.len(), found.servers[5].0.as_str()), (6, "tunnel"));
    outcomes.zip(expected).for_each(|(outcome, start)| assert!(outcome.starts_with(start), "{outcome}"));
    assert_eq!(found.local_addresses, [coturn.address.ip()]);
    assert!(found.receive_buffer_bytes >= 64 << 10);
    assert!(refused.servers[1].1.as_ref().unwrap_err().contains("401"), "{refused:?}");
}

#[tokio::test]
#[ignore = "needs coturn; run scripts/test"]
async fn a_port_whose_allocation_was_just_freed_can_relay_again() {
    let (realm, coturn) = (Realm::new(), Coturn::on_loopback().await);
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    for _ in 0..2 {
        let mut fixed = relayed(&realm, &coturn).with(|plan| plan.ice.ports = Some(port..=port)).start();
        let mut other = realm.actor();
        let (mut ours, mut theirs) = fixed.dial(&mut other).await;
        ours.echo(&mut theirs, 10).await;
        fixed.endpoint.close().await;
    }
}

#[tokio::test]
async fn a_fixed_port_is_used_and_a_full_range_is_named() {
    let (realm, taken) = (Realm::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port();
    let (mut a, mut b) = (realm.actor(), realm.plan().with(|plan| plan.ice.ports = Some(port..=port)).start());
    for error in [b.fail_to_dial(&a.id).await, a.fail_to_dial(&b.id).await] {
        assert!(error.to_string().contains(&format!("no UDP port from {port} to {port} is free")), "{error}");
    }
    let log = realm.record();
    drop(taken);
    a.dial(&mut b).await;
    assert!(candidates(&log.lock()).iter().any(|words| words[5] == port.to_string()));
}

#[tokio::test]
async fn a_restart_keeps_the_link_and_every_message_even_if_its_answer_is_lost_or_it_is_replayed() {
    let realm = Realm::new();
    let start = || realm.plan().start_with(|config| config.link_timeout(Duration::from_secs(15)));
    let (mut answerer, mut offerer) = (start(), start());
    let (mut ours, mut theirs) = answerer.dial(&mut offerer).await;
    let (seen, mut descriptions) = mpsc::channel(64);
    let mut answers = 0;
    realm.meddle(move |relay| {
        let Some(Payload::SessionDescription(description)) = &relay.payload else { return vec![relay] };
        let is_answer = description.r#type() == Type::Answer;
        answers += usize::from(is_answer);
        if is_answer && answers == 1 {
            return Vec::new();
        }
        seen.try_send((is_answer, relay.clone())).unwrap();
        vec![relay]
    });
    let ask = || realm.route(&answerer.id, &offerer.id, Payload::IceRestartRequest(IceRestartRequest::default()));

    let (link, count) = (ours.link.clone(), 50);
    tokio::spawn(async move {
        for index in 0..count {
            link.send(Lane::StreamReliable, pattern(index, 100_000)).await.unwrap();
        }
    });
    ask();
    let (_, first_offer) = soon(descriptions.recv()).await.unwrap();
    while !soon(descriptions.recv()).await.unwrap().0 {}
    for index in 0..count {
        assert!(theirs.next(Lane::StreamReliable).await.unwrap() == pattern(index, 100_000));
    }

    // A request is ignored while the last restart is still fresh.
    while descriptions.is_empty() {
        ask();
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    while !soon(descriptions.recv()).await.unwrap().0 {}
    ours.echo(&mut theirs, 10).await;
    while descriptions.try_recv().is_ok() {}
    answerer.endpoint.handle_relay(first_offer);
    ours.echo(&mut theirs, 10).await;
    assert!(descriptions.is_empty(), "the replay was answered");
    assert!(answerer.links.is_empty() && offerer.links.is_empty());
}
