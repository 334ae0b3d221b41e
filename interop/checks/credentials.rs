//! How a bearer gets in, stays in, and is put out.

use std::time::{Duration, UNIX_EPOCH};

use crate::links::{FIXED_PORTS, FORCE_RELAY, dial, ice_rounds, offers_and_answers, path};
use crate::orders::{ECHO, Lane, Order};
use crate::passed;
use crate::peer::Peer;
use crate::stage::{NEWCOMER, Setup, Stage, TROUPE, eventually};
use crate::traffic::both_ways;

/// Three of actr's heartbeats, which are its only chances to renew.
const SHORT_LIVED: Setup = Setup { credential_lifetime: Some("30s"), tls: false, keys_only: false };

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs()
}

fn expiry(actr: &mut Peer) -> u64 {
    actr.order(Order::Expiry).unwrap().parse().unwrap()
}

fn echo_both_ways(actr: &mut Peer, troupe: &mut Peer) {
    assert_eq!(actr.call(&troupe.id, Lane::RpcReliable, ECHO, "there").unwrap(), "there");
    assert_eq!(troupe.call(&actr.id, Lane::RpcReliable, ECHO, "and back").unwrap(), "and back");
}

/// Each newcomer needs the server, and one new link.
fn meets_newcomers(stage: &mut Stage, actr: &mut Peer, flags: &[&str]) {
    for actr_dials in [true, false] {
        let mut newcomer = stage.troupe(NEWCOMER, flags);
        if actr_dials {
            dial(actr, &mut newcomer)
        } else {
            dial(&mut newcomer, actr)
        }
        newcomer.stop();
    }
    assert_eq!(actr.order(Order::Id).unwrap(), actr.id);
    passed!("actr has kept its id, dialled a new peer, and been found and dialled by another");
}

fn renewal(actr_config: &str, troupe_flags: &[&str], expected_path: &str) {
    let mut stage = Stage::new(SHORT_LIVED);
    let (mut troupe, mut actr) = (stage.troupe(TROUPE, troupe_flags), stage.actr(actr_config).unwrap());
    let first = expiry(&mut actr);
    echo_both_ways(&mut actr, &mut troupe);
    let roles = offers_and_answers(&actr);

    eventually("the first credential has expired", || {
        echo_both_ways(&mut actr, &mut troupe);
        assert_eq!(actr.find(&troupe).as_ref(), Some(&troupe.id), "the server turned actr away");
        assert_eq!(troupe.find(&actr).as_ref(), Some(&actr.id), "actr dropped out of the ranking");
        (now() > first + 1).then_some(())
    });
    let current = expiry(&mut actr);
    assert!(current > now(), "actr has not renewed");
    passed!("actr renewed (its credential ends {} s after the first), and no call or query failed", current - first);

    both_ways(&mut actr, &mut troupe);
    assert_eq!(offers_and_answers(&actr), roles);
    assert_eq!(path(&mut troupe, &actr), expected_path);
    passed!("the link has outlived the first credential; path: {expected_path}");
    meets_newcomers(&mut stage, &mut actr, troupe_flags);
}

#[test]
fn renewal_as_offerer() {
    renewal("", &["--fixed-ports"], "direct");
}

#[test]
fn renewal_as_answerer_through_turn() {
    renewal(&[FIXED_PORTS, FORCE_RELAY].concat(), &[], "relay");
}

/// TURN's permissions last five minutes, and its allocations and channels ten. actr refreshes them all with the
/// username that it began with.
#[test]
#[ignore = "takes 11 minutes; run interop/run --ignored"]
fn relayed_for_longer_than_turn_remembers() {
    let mut stage = Stage::new(SHORT_LIVED);
    let (mut troupe, mut actr) = (stage.troupe(TROUPE, &["--fixed-ports"]), stage.actr(FORCE_RELAY).unwrap());
    let end = now() + 11 * 60;
    while now() < end {
        echo_both_ways(&mut actr, &mut troupe);
        std::thread::sleep(Duration::from_secs(5));
    }
    assert_eq!((offers_and_answers(&actr), ice_rounds(&actr)), ((1, 0), 1));
    assert_eq!(path(&mut troupe, &actr), "relay");
    passed!("one relayed link has carried calls for 11 minutes, without an ICE restart");
}

#[test]
fn server_restarts() {
    let mut stage = Stage::new(SHORT_LIVED);
    let (mut troupe, mut actr) = (stage.troupe(TROUPE, &[]), stage.actr("").unwrap());
    let first = expiry(&mut actr);
    echo_both_ways(&mut actr, &mut troupe);
    stage.admin(&["key", "rotate"]);
    eventually("the first credential has expired", || (now() > first + 1).then_some(()));

    stage.stop_server();
    stage.start_server();
    troupe.finds(&actr);
    passed!("actr is back after a restart, although its first credential has expired and that key was rotated out");
    meets_newcomers(&mut stage, &mut actr, &[]);

    stage.stop_server();
    eventually("the current credential has expired too", || {
        echo_both_ways(&mut actr, &mut troupe);
        (now() > expiry(&mut actr) + 1).then_some(())
    });
    passed!("calls go on while the server is away");
    stage.start_server();
    troupe.finds(&actr);
    assert!(expiry(&mut actr) > now());
    passed!("actr is back after an outage that outlasted its credential");
    meets_newcomers(&mut stage, &mut actr, &[]);
}

#[test]
fn refused_without_allow_bearer() {
    let mut stage = Stage::new(Setup { keys_only: true, ..Setup::default() });
    let refusal = stage.actr("").err().expect("actr got in");
    assert!(refusal.contains("--allow-bearer"), "{refusal}");
    passed!("{refusal}");
}

#[test]
fn revoked_with_the_realm_secret() {
    let mut stage = Stage::new(Setup::default());
    let (mut troupe, mut actr) = (stage.troupe(TROUPE, &[]), stage.actr("").unwrap());
    echo_both_ways(&mut actr, &mut troupe);
    stage.admin(&["realm", "revoke", "interop"]);
    eventually("the link has ended", || troupe.call(&actr.id, Lane::RpcReliable, ECHO, "").err());
    assert_eq!(troupe.find(&actr), None);
    assert_eq!(actr.find(&troupe), None);
    assert!(stage.actr("").is_err());
    passed!("actr has lost its link and its socket, and the secret admits nobody new");
}
