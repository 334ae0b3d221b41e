//! Each way in which a link comes about, or must not.

use crate::orders::{ECHO, Lane, Order};
use crate::passed;
use crate::peer::Peer;
use crate::stage::{ACTR, HOST, STRANGER, Setup, Stage, TROUPE, eventually, nft};
use crate::traffic::{both_ways, one_way};

pub(crate) const FIXED_PORTS: &str = "port_range_start = 20000\nport_range_end = 20099\n";
pub(crate) const FORCE_RELAY: &str = "force_relay = true\n";

/// How many offers and answers actr has sent, which only its log tells. A link that was lost and replaced shows here.
pub(crate) fn offers_and_answers(actr: &Peer) -> (usize, usize) {
    (actr.logged("Sent Offer to"), actr.logged("Sent Answer to"))
}

pub(crate) fn ice_rounds(actr: &Peer) -> usize {
    actr.logged("ICE Connection State Changed: Checking")
}

pub(crate) fn path(troupe: &mut Peer, actr: &Peer) -> String {
    troupe.order(Order::Path { to: actr.id.clone() }).unwrap()
}

pub(crate) fn dial(dialler: &mut Peer, other: &mut Peer) {
    dialler.finds(other);
    passed!("{} finds {} by its type", dialler.name, other.name);
    both_ways(dialler, other);
}

/// Each side dials once, since dialling and offering are independent.
fn link(actr_config: &str, troupe_flags: &[&str], roles: (usize, usize), expected_path: &str) {
    let mut stage = Stage::new(Setup::default());
    for actr_dials in [true, false] {
        let (mut actr, mut troupe) = (stage.actr(actr_config).unwrap(), stage.troupe(TROUPE, troupe_flags));
        if actr_dials {
            dial(&mut actr, &mut troupe)
        } else {
            dial(&mut troupe, &mut actr)
        }
        assert_eq!(offers_and_answers(&actr), roles);
        assert_eq!(path(&mut troupe, &actr), expected_path);
        passed!("all on one link, in the role that was forced; path: {expected_path}");
        actr.stop();
        troupe.stop();
    }
}

#[test]
fn actr_offers() {
    link("", &["--fixed-ports"], (1, 0), "direct");
}

#[test]
fn actr_answers() {
    link(FIXED_PORTS, &[], (0, 1), "direct");
}

#[test]
fn actr_offers_through_turn() {
    link(FORCE_RELAY, &["--fixed-ports"], (1, 0), "relay");
}

#[test]
fn actr_answers_with_both_through_turn() {
    link(&[FIXED_PORTS, FORCE_RELAY].concat(), &["--relay-only"], (0, 1), "relay");
}

#[test]
fn server_with_tls() {
    let mut stage = Stage::new(Setup { tls: true, ..Setup::default() });
    dial(&mut stage.actr("").unwrap(), &mut stage.troupe(TROUPE, &[]));
}

#[test]
fn direct_websocket() {
    let mut stage = Stage::new(Setup::default());
    let mut actr = stage.actr(&format!("[websocket]\nlisten_port = 8100\nadvertised_host = \"{HOST}\"")).unwrap();
    let mut troupe = stage.troupe(TROUPE, &["--dial-websockets"]);
    troupe.finds(&actr);
    one_way(&mut troupe, &mut actr);
    assert_eq!(offers_and_answers(&actr), (0, 0));
    passed!("all without WebRTC");
    // actr calls over WebRTC, but goes on answering on the socket.
    both_ways(&mut actr, &mut troupe);
}

#[test]
fn troupe_offers_a_websocket() {
    let mut stage = Stage::new(Setup::default());
    dial(&mut stage.actr("").unwrap(), &mut stage.troupe(TROUPE, &["--websocket", &format!("{HOST}:8100")]));
}

fn in_both_roles(check: impl Fn(&mut Peer, &mut Peer)) {
    let mut stage = Stage::new(Setup::default());
    for (actr_config, troupe_flags) in [("", &["--fixed-ports"][..]), (FIXED_PORTS, &[])] {
        let (mut actr, mut troupe) = (stage.actr(actr_config).unwrap(), stage.troupe(TROUPE, troupe_flags));
        troupe.finds(&actr);
        check(&mut actr, &mut troupe);
    }
}

#[test]
fn both_dial_at_once() {
    in_both_roles(|actr, troupe| {
        let echo = |to: &Peer| Order::Call {
            to: to.id.clone(),
            lane: Lane::RpcReliable,
            route: ECHO.into(),
            payload: "hello".into(),
        };
        actr.begin(echo(troupe));
        troupe.begin(echo(actr));
        assert_eq!(troupe.outcome().unwrap(), "hello");
        // Told twice to offer, actr starts two connections, and may give up the one that its own call waits for.
        let reply = actr.outcome().or_else(|failure| {
            assert!(failure.message.contains("Connection factory returned no connections"), "{failure:?}");
            assert_eq!(actr.logged("is_offerer=true"), 2);
            println!("note: actr lost its first call to a race of its own, and calls again");
            actr.order(echo(troupe))
        });
        assert_eq!(reply.unwrap(), "hello");
        passed!("both are answered; actr's offers and answers: {:?}", offers_and_answers(actr));
    });
}

#[test]
fn ice_restart() {
    in_both_roles(|actr, troupe| {
        troupe.call(&actr.id, Lane::RpcReliable, ECHO, "").unwrap();
        let roles = offers_and_answers(actr);
        // On the way in, since a send that fails makes actr give the connection up.
        nft("table ip outage { chain input { type filter hook input priority 0; meta l4proto udp drop; }; }");
        eventually("ICE restarts", || (ice_rounds(actr) > 1).then_some(()));
        nft("delete table ip outage");
        both_ways(troupe, actr);
        assert_eq!(offers_and_answers(actr), roles);
        passed!("the link has survived a loss of all UDP; actr's offers and answers: {roles:?}");
    });
}

#[test]
fn each_acl_holds() {
    let mut stage = Stage::new(Setup::default());
    let (mut actr, mut stranger) = (stage.actr("").unwrap(), stage.troupe(STRANGER, &[]));
    let mut closed = stage.troupe(TROUPE, &["--allow", STRANGER]);
    closed.finds(&actr);

    assert_eq!(stranger.find(&actr), None);
    assert_eq!(stranger.call(&actr.id, Lane::RpcReliable, ECHO, "").unwrap_err().code, 10004);
    one_way(&mut actr, &mut stranger);
    assert_eq!(stranger.call(&actr.id, Lane::RpcReliable, ECHO, "").unwrap_err().code, 10004);
    passed!("a type that actr.toml leaves out is called by actr, and can neither find it nor call it");

    assert_eq!(actr.find(&closed), None);
    one_way(&mut closed, &mut actr);
    assert_eq!(actr.call(&closed.id, Lane::RpcReliable, ECHO, "").unwrap_err().code, 10004);
    passed!("a Troupe actor that does not allow actr calls it, and cannot be found or called back");
}

#[test]
fn actr_leaves() {
    let mut stage = Stage::new(Setup::default());
    let (actr, mut troupe) = (stage.actr("").unwrap(), stage.troupe(TROUPE, &[]));
    troupe.finds(&actr);
    let id = actr.id.clone();
    assert_eq!(troupe.call(&id, Lane::RpcReliable, ECHO, "hello").unwrap(), "hello");
    actr.stop();
    let find = || Order::Find { actr_type: ACTR.into() };
    eventually("actr is no longer found", || troupe.order(find()).err());
    assert_eq!(troupe.call(&id, Lane::RpcReliable, ECHO, "").unwrap_err().code, 10001);
    passed!("after its shutdown, actr is not found, and a call to it fails as unavailable");
}
