//! TURN over the WebSocket.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::Message;
use troupe_uplink::{Error, WebSocket};

use crate::client::{Client, Wire, assert_linked};
use crate::harness::{Server, closed, soon, until};

async fn dial(server: &Server) -> Result<WebSocket, Error> {
    server.admin.server().websocket("/turn/ws").await
}

async fn allocated(server: &Server) -> (Client, SocketAddr) {
    let login = server.login().await;
    let mut client = Client::new(Wire::Tunnel(dial(server).await.unwrap().into()), login);
    let relayed = client.allocate().await.unwrap();
    (client, relayed)
}

async fn close_code(socket: &mut WebSocket) -> u16 {
    loop {
        if let Message::Close(frame) = soon(socket.next()).await.unwrap().unwrap() {
            return frame.unwrap().code.into();
        }
    }
}

#[tokio::test]
async fn a_tunnel_is_a_client_like_any_other_until_it_closes() {
    let server = Server::start(closed()).await;
    let (mut first, mut second) = (allocated(&server).await, allocated(&server).await);
    assert_linked(&mut first, &mut second).await;
    assert_linked(&mut server.allocated().await, &mut first).await;
    second.0.login.password.push('x');
    assert_eq!(second.0.refresh(0).await, Err(401));

    assert_eq!((server.metric("tunnels"), server.metric("allocations")), (2, 3));
    drop(second);
    until(|| (server.metric("tunnels"), server.metric("allocations")) == (1, 2)).await;
    soon(server.turn.shutdown()).await;
    let Wire::Tunnel(socket) = &mut first.0.wire else { unreachable!() };
    assert_eq!(close_code(socket).await, 1001);
}

#[tokio::test]
async fn only_a_tunnel_with_an_allocation_stays_open() {
    let server = Server::start(closed().tunnel_timeout(Duration::from_secs(3))).await;
    let (mut kept, _) = allocated(&server).await;
    assert_eq!(close_code(&mut dial(&server).await.unwrap()).await, 1008);
    assert_eq!(kept.refresh(600).await, Ok(600));
}

#[tokio::test]
async fn tunnels_are_limited_for_each_subnet_and_in_all() {
    for (config, status) in [(closed().subnet_tunnels(2), 429), (closed().total_allocations(2), 503)] {
        let server = Server::start(config).await;
        let (first, _second) = (allocated(&server).await, allocated(&server).await);
        assert!(matches!(dial(&server).await, Err(Error::Refused { code, .. }) if code == status));
        drop(first);
        until(|| server.metric("tunnels") == 1).await;
        assert!(dial(&server).await.is_ok());
    }
}

#[tokio::test]
async fn what_is_no_datagram_closes_the_tunnel() {
    let server = Server::start(closed()).await;
    for message in [Message::text("hello"), Message::binary(vec![0; 4097])] {
        let mut socket = dial(&server).await.unwrap();
        socket.send(message).await.unwrap();
        assert_eq!(close_code(&mut socket).await, 1002);
    }
}

#[tokio::test]
async fn a_tunnel_that_is_not_read_loses_datagrams_and_holds_up_nobody() {
    let server = Server::start(closed()).await;
    let (mut stalled, mut sender) = (allocated(&server).await, server.allocated().await);
    assert_linked(&mut stalled, &mut sender).await;
    while server.dropped("unsent") == 0 {
        assert!(server.metric("relayed_bytes_total") < 64 << 20);
        for _ in 0..16 {
            sender.0.send_on(0x4001, &[0; 4000]).await;
        }
        assert_eq!(sender.0.refresh(600).await, Ok(600));
    }
}
