//! Who may allocate, how much, and towards whom.

use std::net::SocketAddr;

use rtc::stun::message::{CLASS_REQUEST, METHOD_ALLOCATE, METHOD_BINDING, METHOD_CREATE_PERMISSION};
use troupe_ais::limits::Rate;
use troupe_protocol::{ActrId, TurnCredential, turn_username_parts};
use troupe_uplink::{Enrolment, unix_now};

use crate::client::{Client, Peer, assert_linked, message};
use crate::harness::{Server, closed, ip, register, until};

fn actor_of(login: &TurnCredential) -> ActrId {
    turn_username_parts(&login.username).unwrap().1
}

async fn allocate(server: &Server, login: TurnCredential) -> Result<(Client, SocketAddr), u16> {
    let mut client = Client::udp(server.turn.local_addr(), login).await;
    let relayed = client.allocate().await?;
    Ok((client, relayed))
}

#[tokio::test]
async fn only_a_registered_actor_with_the_right_password_allocates() {
    let server = Server::start(closed()).await;
    let login = server.login().await;
    let (actor, secret) = (actor_of(&login), server.ais.turn_secret());
    let stranger = ActrId { serial_number: actor.serial_number + 2, ..actor.clone() };
    for wrong in [
        TurnCredential::issue(b"another server's", &actor, login.expires_at),
        TurnCredential::issue(secret, &stranger, login.expires_at),
        TurnCredential { username: format!("9{}", login.username), ..login.clone() },
        TurnCredential { username: "nobody".into(), ..login.clone() },
    ] {
        assert_eq!(allocate(&server, wrong).await.err(), Some(401));
    }
    let (mut client, _) = allocate(&server, login).await.unwrap();
    client.login = server.login().await;
    assert_eq!(client.refresh(0).await, Err(441));
}

#[tokio::test]
async fn an_expired_credential_keeps_its_allocation_but_makes_no_other() {
    let server = Server::start(closed()).await;
    let renewed = server.login().await;
    let expiring = |seconds| TurnCredential::issue(server.ais.turn_secret(), &actor_of(&renewed), unix_now() + seconds);
    let mut seconds = 1;
    let mut first = loop {
        match allocate(&server, expiring(seconds)).await {
            Ok(allocated) => break allocated,
            Err(code) => assert!(code == 401 && seconds < 30),
        }
        seconds *= 2;
    };
    let expired = first.0.login.clone();
    until(|| unix_now() >= expired.expires_at).await;

    assert_eq!(allocate(&server, expired.clone()).await.err(), Some(401));
    assert_eq!(first.0.refresh(600).await, Ok(600));
    let mut second = allocate(&server, renewed.clone()).await.unwrap();
    assert_linked(&mut first, &mut second).await;
    (first.0.login, second.0.login) = (renewed, expired);
    assert_eq!([first.0.refresh(600).await, second.0.refresh(600).await], [Ok(600), Err(441)]);
}

#[tokio::test]
async fn revoking_a_member_ends_its_allocations_and_no_others() {
    let server = Server::start(closed()).await;
    let leaver = server.member("leaver").await;
    let (mut revoked, _) = allocate(&server, register(&leaver).await).await.unwrap();
    let (unregistered, _) = allocate(&server, register(&leaver).await).await.unwrap();
    server.ais.unregister(&actor_of(&unregistered.login)).await.unwrap();
    let (mut other, _) = server.allocated().await;
    server.admin.admin().revoke_member("leaver").await.unwrap();
    until(|| server.metric("allocations") == 1).await;
    assert_eq!(revoked.refresh(600).await, Err(437));
    assert_eq!(revoked.allocate().await, Err(403));
    assert_eq!(other.refresh(600).await, Ok(600));
}

#[tokio::test]
async fn quotas_span_the_actors_of_a_member_or_of_a_realm() {
    let server = Server::start(closed().member_allocations(2).total_allocations(5)).await;
    let realm = server.admin.admin().create_realm("guests", true).await.unwrap();
    let guests = Enrolment::RealmSecret {
        server: server.admin.server().clone(),
        realm_id: realm.realm_id,
        secret: realm.secret,
    };
    let mut held = Vec::new();
    for owner in [server.member("busy").await, guests] {
        for _ in 0..2 {
            held.push(allocate(&server, register(&owner).await).await.unwrap());
        }
        assert_eq!(allocate(&server, register(&owner).await).await.err(), Some(486));
    }
    let _fifth = server.allocated().await;
    let mut waiting = server.client().await;
    assert_eq!(waiting.allocate().await, Err(508));
    held[0].0.refresh(0).await.unwrap();
    assert!(waiting.allocate().await.is_ok());
}

#[tokio::test]
async fn relay_ports_come_from_the_range_and_taken_ones_are_skipped() {
    let taken = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let server = Server::start(closed().relay_ports(port..=port)).await;
    assert_eq!(server.client().await.allocate().await, Err(508));
    let server = Server::start(closed().relay_ports(port - 20..=port)).await;
    for _ in 0..8 {
        assert!((port - 20..port).contains(&server.allocated().await.1.port()));
    }
}

#[tokio::test]
async fn a_members_allocations_share_its_bandwidth() {
    let server = Server::start(closed().member_bandwidth(1)).await;
    let (mut left, mut right) = (server.allocated().await, server.allocated().await);
    assert_linked(&mut left, &mut right).await;
    left.0.send_to(right.1, &[0; 40_000]).await;
    right.0.receive().await;
    right.0.send_on(0x4001, &[0; 40_000]).await;
    until(|| server.dropped("bandwidth") == 1).await;

    let mut other = allocate(&server, register(&server.member("other").await).await).await.unwrap();
    other.0.permit(right.1).await.unwrap();
    other.0.send_to(right.1, &[0; 40_000]).await;
    right.0.receive().await;
}

#[tokio::test]
async fn peers_that_are_not_public_are_refused() {
    let server = Server::start(closed()).await;
    let (mut client, _) = server.allocated().await;
    let at = |host| SocketAddr::new(ip(host), 9);
    for host in ["127.0.0.2", "10.1.2.3", "169.254.7.7", "100.64.0.1", "224.0.0.9", "0.0.0.0", "::ffff:10.1.2.3"] {
        assert_eq!([client.permit(at(host)).await, client.bind(0x4000, at(host)).await], [Err(403); 2], "{host}");
    }
    let mixed = [Peer(at("198.51.100.7")), Peer(at("10.1.2.3"))];
    assert_eq!(client.request(METHOD_CREATE_PERMISSION, &mixed).await.err(), Some(403));
    assert_eq!(client.permit(at("198.51.100.7")).await, Ok(()));
}

#[tokio::test]
async fn other_ports_of_the_relay_address_are_closed() {
    let server = Server::start(closed()).await;
    let (mut client, relayed) = server.allocated().await;
    let neighbour = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    assert_eq!(client.permit(relayed).await, Ok(()));
    assert_eq!(client.bind(0x4000, neighbour.local_addr().unwrap()).await, Err(403));
    assert_eq!(client.bind(0x4000, server.turn.local_addr()).await, Err(403));
    neighbour.send_to(b"in", relayed).unwrap();
    until(|| server.dropped("forbidden") == 1).await;
}

#[tokio::test]
async fn unauthenticated_replies_run_out_but_an_allocation_is_still_served() {
    let server = Server::start(closed().unauthenticated_rate(Rate::new(0.0001, 5))).await;
    let (mut established, _) = server.allocated().await;
    let mut stranger = server.client().await;
    for method in [METHOD_BINDING; 5].into_iter().chain([METHOD_ALLOCATE; 5]) {
        stranger.write(&message(method, CLASS_REQUEST, &[]).raw).await;
    }
    until(|| server.dropped("rate_limit") == 7).await;
    assert_eq!(server.metric("bindings_total"), 3);
    assert_eq!(established.refresh(600).await, Ok(600));
}
