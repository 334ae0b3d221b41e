//! Links across NATs, firewalls and changing addresses.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use troupe_transport::{Lane, Path};

use crate::harness::{Actor, Payload, pattern};
use crate::ice::candidates;
use crate::lab::Lab;

async fn path_between(mut a: Actor, mut b: Actor, len: usize) -> Path {
    let (mut ours, mut theirs) = a.dial(&mut b).await;
    ours.echo(&mut theirs, len).await;
    assert_eq!(ours.link.path().await, theirs.link.path().await);
    ours.link.path().await
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
async fn every_pairing_of_networks_takes_the_best_path_it_has() {
    let lab = Lab::new().await;
    let side = || {
        let ((home, first), (symmetric, second)) = (lab.behind_nat(""), lab.behind_nat("fully-random"));
        let (refusing, (swallowing, third)) = (lab.open(), lab.behind_nat(""));
        refusing.filter("output", "meta l4proto udp drop");
        third.filter("forward", "meta l4proto udp drop");
        let machines = [lab.open(), home, symmetric, refusing, swallowing];
        (machines, [first, second, third])
    };
    let ((ours, _routers), (theirs, _more_routers)) = (side(), side());
    let mut found = Vec::new();
    for a in &ours {
        let row = theirs.iter().map(|b| path_between(a.start(lab.plan()), b.start(lab.plan()), 20_000));
        found.push(join_all(row).await.iter().map(Path::to_string).collect::<Vec<_>>().join(" "));
    }
    // Open, port-preserving NAT, symmetric NAT, UDP refused with EPERM, UDP dropped on the way.
    let expected = [
        "direct direct direct relay relay",
        "direct direct relay relay relay",
        "direct relay relay relay relay",
        "relay relay relay relay relay",
        "relay relay relay relay relay",
    ];
    assert_eq!(found, expected);
}

/// With no TURN, only the working STUN server can have made the link.
#[tokio::test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
async fn one_silent_stun_server_does_not_delay_the_other() {
    let lab = Lab::new().await;
    lab.internet.sh("nft 'table inet f { counter asked {}; }'");
    lab.internet.filter("input", "udp dport 9 counter name asked drop");
    let urls = vec!["stun:198.51.100.1:9".into(), lab.coturn.url("stun")];
    let plan = || lab.plan().with(|plan| (plan.ice_urls, plan.ice.tunnel) = (urls.clone(), None));
    let (a, b) = (lab.behind_nat(""), lab.behind_nat(""));
    assert_eq!(path_between(a.0.start(plan()), b.0.start(plan()), 10).await, Path::Direct);
    // Each end gives the silent one seven tries. The link came and went well before that.
    lab.internet.sh("nft list counter inet f asked | grep -E 'packets ([2-9]|1[0-3]) '");
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
async fn a_mebibyte_crosses_a_path_that_drops_payloads_above_1232_bytes() {
    let lab = Lab::new().await;
    let (a, b) = (lab.open(), lab.open());
    for machine in [&a, &b] {
        // A virtual link would otherwise pass a batch of datagrams as one.
        machine.sh("ip link set eth0 gso_max_segs 1");
        machine.filter("input", "udp length > 1240 drop");
    }
    lab.internet.filter("input", "udp length > 1240 drop");
    for (relay_only, path) in [(false, Path::Direct), (true, Path::Relay)] {
        let plan = || lab.plan().with(|plan| plan.ice.relay_only = relay_only);
        assert_eq!(path_between(a.start(plan()), b.start(plan()), 1 << 20).await, path);
    }
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
async fn useless_addresses_are_skipped_and_an_advertised_one_is_reached() {
    let lab = Lab::new().await;
    let ((server, router), (client, _its_router)) = (lab.behind_nat("fully-random"), lab.behind_nat("fully-random"));
    router.sh(
        "nft 'table ip n { chain in { type nat hook prerouting priority -100; udp dport 4000 dnat to 10.2.0.2; }; }'",
    );
    // The last address stays tentative, and so cannot be bound, while its link has no carrier.
    server.sh("ip link add docker0 up type bridge; ip addr add 172.17.0.1/16 dev docker0
               ip addr add 169.254.7.7/16 dev eth0
               ip link add unplugged up type veth; ip addr add 2001:db8::7/64 dev unplugged");
    let bare = || lab.plan().with(|plan| (plan.ice_urls, plan.ice.tunnel) = (Vec::new(), None));
    let plan =
        bare().with(|plan| (plan.ice.ports, plan.ice.advertised) = (Some(4000..=4000), vec![[198, 51, 100, 2].into()]));
    let (id, log) = (plan.identity.id.clone(), lab.realm.record());
    assert_eq!(path_between(client.start(bare()), server.start(plan), 10).await, Path::Direct);

    log.lock().retain(|relay| relay.source == id);
    let offered: BTreeSet<_> = candidates(&log.lock()).iter().map(|words| words[4..6].join(":")).collect();
    assert_eq!(offered, ["10.2.0.2:4000".into(), "198.51.100.2:4000".into()].into());
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
async fn ipv6_alone_is_enough_directly_and_through_the_tunnel() {
    let lab = Lab::new().await;
    let (a, b, ipv4) = (lab.open(), lab.open(), lab.open());
    a.sh("ip -4 addr flush dev eth0; ip addr add 2001:db8::a/64 dev eth0 nodad");
    b.sh("ip -4 addr flush dev eth0; ip addr add 2001:db8::b/64 dev eth0 nodad");
    let plan = || lab.plan().with(|plan| plan.ice.tunnel = None);
    assert_eq!(path_between(a.start(plan()), b.start(plan()), 100_000).await, Path::Direct);
    assert_eq!(path_between(a.start(lab.plan()), ipv4.start(lab.plan()), 100_000).await, Path::Relay);
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
async fn a_loopback_actor_offers_and_contacts_nothing_else() {
    let lab = Lab::new().await;
    let machine = lab.open();
    machine.sh("nft 'table inet f { counter strayed {}; }'");
    machine.filter("output", "ip daddr != 127.0.0.1 counter name strayed");
    let (plan, log) =
        (|| lab.plan().with(|plan| (plan.ice.loopback_only, plan.ice.tunnel) = (true, None)), lab.realm.record());
    path_between(machine.start(plan()), machine.start(plan()), 10).await;
    assert_eq!(candidates(&log.lock()).iter().map(|words| &words[4]).collect::<Vec<_>>(), ["127.0.0.1"; 2]);

    lab.realm.meddle(|relay| {
        let mut lure = relay.clone();
        let Some(Payload::IceCandidate(candidate)) = &mut lure.payload else { return vec![relay] };
        candidate.candidate = candidate.candidate.replace("127.0.0.1", "198.51.100.2");
        vec![lure, relay]
    });
    path_between(machine.start(plan()), machine.start(plan()), 10).await;
    machine.sh("nft list counter inet f strayed | grep 'packets 0 '");
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
async fn a_link_survives_a_new_address_at_either_end_and_a_move_to_the_tunnel() {
    let lab = &Lab::new().await;
    let moves = [
        (true, "ip -4 addr flush dev eth0; ip addr add 198.51.100.101/24 dev eth0", Path::Direct),
        (false, "ip -4 addr flush dev eth0; ip addr add 198.51.100.102/24 dev eth0", Path::Direct),
        (
            false,
            "nft 'table inet f { chain o { type filter hook output priority 0; meta l4proto udp drop; }; }'",
            Path::Relay,
        ),
    ];
    let machines = moves.map(|_| (lab.open(), lab.open()));
    let cases = moves.iter().zip(&machines).map(async |((offerer_moves, change, path), (first, second))| {
        let timeout = |config: troupe_transport::EndpointConfig| config.link_timeout(Duration::from_secs(15));
        let (mut a, mut b) = (first.start_with(lab.plan(), timeout), second.start_with(lab.plan(), timeout));
        let (mut ours, mut theirs) = a.dial(&mut b).await;
        for index in 0..20 {
            ours.send(Lane::StreamReliable, pattern(index, 30_000)).await;
            theirs.send(Lane::StreamReliable, pattern(index, 30_000)).await;
            if index == 10 {
                if *offerer_moves { second } else { first }.sh(change);
            }
        }
        for index in 0..20 {
            assert!(theirs.next(Lane::StreamReliable).await.unwrap() == pattern(index, 30_000));
            assert!(ours.next(Lane::StreamReliable).await.unwrap() == pattern(index, 30_000));
        }
        assert_eq!((ours.link.path().await, theirs.link.path().await), (*path, *path));
        assert!(a.links.is_empty() && b.links.is_empty());
    });
    join_all(cases).await;
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
async fn a_path_that_comes_back_while_signaling_is_away_is_kept() {
    let lab = Lab::new().await;
    let (first, second) = (lab.open(), lab.open());
    let timeout = |config: troupe_transport::EndpointConfig| config.link_timeout(Duration::from_secs(15));
    let (mut a, mut b) = (first.start_with(lab.plan(), timeout), second.start_with(lab.plan(), timeout));
    let (mut ours, mut theirs) = a.dial(&mut b).await;
    let (tried, mut tries) = tokio::sync::mpsc::channel(64);
    lab.realm.meddle(move |relay| {
        if let Some(Payload::SessionDescription(_)) = relay.payload {
            tried.try_send(()).unwrap();
        }
        Vec::new()
    });
    first.filter("input", "drop");
    first.filter("output", "drop");
    crate::harness::soon(tries.recv()).await;
    first.sh("nft flush ruleset");
    ours.echo(&mut theirs, 10).await;
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
async fn a_lossy_path_loses_nothing_on_the_reliable_lanes() {
    let lab = Lab::new().await;
    let (first, second) = (lab.open(), lab.open());
    for machine in [&first, &second] {
        machine.sh("ip link set eth0 gso_max_segs 1");
        machine.filter("input", "meta l4proto udp numgen inc mod 29 == 9 drop");
    }
    let (mut a, mut b) = (first.start(lab.plan()), second.start(lab.plan()));
    let (mut ours, mut theirs) = a.dial(&mut b).await;
    for index in 0..20 {
        ours.send(Lane::StreamLatencyFirst, pattern(index, 3000)).await;
        ours.send(Lane::StreamReliable, pattern(index, 30_000)).await;
    }
    for index in 0..20 {
        assert!(theirs.next(Lane::StreamReliable).await.unwrap() == pattern(index, 30_000));
    }
    let unordered = theirs.next(Lane::StreamLatencyFirst).await.unwrap();
    assert!(unordered == pattern(unordered[0], 3000));
    ours.echo(&mut theirs, 10).await;
}
