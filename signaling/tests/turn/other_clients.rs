//! Clients that others wrote: the one inside `webrtc`, and coturn's.

use std::time::Instant;

use bytes::BytesMut;
use rtc::sansio::Protocol;
use rtc::shared::{TransportContext, TransportMessage};
use rtc::turn::client::{Client, ClientConfig, Event};
use tokio::net::UdpSocket;
use troupe_signaling::turn::TurnConfig;

use crate::client::Received;
use crate::harness::{Server, closed, ip, soon};

/// Sends what the client has queued, and feeds it until it has something to say.
async fn next_event(client: &mut Client, socket: &UdpSocket) -> Event {
    loop {
        flush(client, socket).await;
        if let Some(event) = client.poll_event() {
            return event;
        }
        let mut message = BytesMut::with_capacity(2048);
        let (_, peer_addr) = soon(socket.recv_buf_from(&mut message)).await.unwrap();
        let transport = TransportContext { peer_addr, ..TransportContext::default() };
        client.handle_read(TransportMessage { now: Instant::now(), transport, message }).unwrap();
    }
}

async fn flush(client: &mut Client, socket: &UdpSocket) {
    while let Some(transmit) = client.poll_write() {
        socket.send_to(&transmit.message, transmit.transport.peer_addr).await.unwrap();
    }
}

#[tokio::test]
async fn the_client_of_webrtc_allocates_relays_and_releases() {
    for host in ["127.0.0.1", "::1"].map(ip) {
        let server = Server::start(TurnConfig::new((host, 0).into(), vec![host])).await;
        let (socket, login) = (UdpSocket::bind((host, 0)).await.unwrap(), server.login().await);
        let config = ClientConfig {
            turn_serv_addr: server.turn.local_addr().to_string(),
            local_addr: socket.local_addr().unwrap(),
            username: login.username,
            password: login.password,
            ..ClientConfig::default()
        };
        let mut client = Client::new(config, rtc::crypto::default_provider().unwrap()).unwrap();
        client.allocate(Instant::now()).unwrap();
        let Event::AllocateResponse(_, relayed) = next_event(&mut client, &socket).await else { panic!("refused") };

        let (mut peer, peer_address) = server.allocated().await;
        peer.permit(relayed).await.unwrap();
        client.relay(relayed).unwrap().create_permission(Instant::now(), peer_address).unwrap();
        assert!(matches!(next_event(&mut client, &socket).await, Event::CreatePermissionResponse(..)));
        // The first datagram goes as an indication and binds a channel, which the second takes.
        for payload in [&b"first"[..], b"second"] {
            client.relay(relayed).unwrap().send_to(Instant::now(), payload, peer_address).unwrap();
            flush(&mut client, &socket).await;
            assert_eq!(peer.receive().await, Received::Indication(relayed, payload.into()));
            peer.send_to(relayed, payload).await;
            let event = next_event(&mut client, &socket).await;
            assert!(matches!(event, Event::DataIndicationOrChannelData(Some(_), from, data)
                if from == peer_address && data == payload));
        }
        client.relay(relayed).unwrap().close(Instant::now()).unwrap();
        flush(&mut client, &socket).await;
        assert_eq!((peer.refresh(600).await, server.metric("allocations")), (Ok(600), 1));
    }
}

/// Runs pairs of clients that send to each other, and checks that nothing was lost.
async fn assert_uclient_passes(config: TurnConfig, flags: &[&str]) {
    let server = Server::start(config).await;
    let (login, address) = (server.login().await, server.turn.local_addr());
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    let mut uclient = tokio::process::Command::new("turnutils_uclient");
    uclient.args(["-y", "-n", "10", "-l", "1001", "-u", &login.username, "-w", &login.password]).args(flags);
    let output = soon(uclient.args(["-L", &host, "-p", &port, &host]).kill_on_drop(true).output()).await;
    let output = output.expect("turnutils_uclient, from coturn, is installed");
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("Total lost packets 0 "), "{flags:?}: {report}");
    assert!(server.metric("relayed_datagrams_total") >= 20, "{flags:?}: {report}");
}

#[tokio::test]
#[ignore = "needs coturn; run scripts/test"]
async fn coturns_client_loses_nothing() {
    let ipv6 = TurnConfig::new((ip("::1"), 0).into(), vec![ip("::1")]);
    tokio::join!(
        assert_uclient_passes(closed(), &[]),
        assert_uclient_passes(closed(), &["-c", "-s", "-g"]),
        assert_uclient_passes(closed(), &["-c", "-D", "-X"]),
        assert_uclient_passes(ipv6, &["-c", "-x"]),
    );
}
