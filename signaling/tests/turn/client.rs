//! A TURN client that sends exactly what a test asks for, over UDP or the tunnel.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use futures_util::{SinkExt, StreamExt};
use rtc::stun::attributes::*;
use rtc::stun::error_code::ErrorCodeAttribute;
use rtc::stun::fingerprint::FINGERPRINT;
use rtc::stun::integrity::MessageIntegrity;
use rtc::stun::message::*;
use rtc::stun::xoraddr::XorMappedAddress;
use tokio::net::UdpSocket;
use tokio_tungstenite::tungstenite;
use troupe_protocol::TurnCredential;
use troupe_uplink::WebSocket;

use crate::harness::soon;

pub(crate) enum Attribute<'a> {
    Raw(AttrType, &'a [u8]),
    Peer(SocketAddr),
}
pub(crate) use Attribute::{Peer, Raw};

pub(crate) const OVER_UDP: Attribute = Raw(ATTR_REQUESTED_TRANSPORT, &[17, 0, 0, 0]);

pub(crate) enum Wire {
    /// Connected, so it takes replies only from the address that it asked.
    Udp(UdpSocket),
    Tunnel(Box<WebSocket>),
}

#[derive(Debug, PartialEq)]
pub(crate) enum Received {
    Indication(SocketAddr, Vec<u8>),
    Channel(u16, Vec<u8>),
}

pub(crate) struct Client {
    pub(crate) wire: Wire,
    pub(crate) login: TurnCredential,
    pub(crate) last_request: Vec<u8>,
    /// The server's realm and nonce.
    challenge: Option<[Vec<u8>; 2]>,
}

pub(crate) fn address(message: &Message, kind: AttrType) -> SocketAddr {
    let mut address = XorMappedAddress::default();
    address.get_from_as(message, kind).unwrap();
    SocketAddr::new(address.ip, address.port)
}

pub(crate) fn message(method: Method, class: MessageClass, attributes: &[Attribute]) -> Message {
    let mut message = Message::new();
    message.build(&[Box::new(TransactionId::new()), Box::new(MessageType::new(method, class))]).unwrap();
    for attribute in attributes {
        match attribute {
            Raw(kind, value) => message.add(*kind, value),
            Peer(peer) => {
                let peer = XorMappedAddress { ip: peer.ip(), port: peer.port() };
                peer.add_to_as(&mut message, ATTR_XOR_PEER_ADDRESS).unwrap();
            }
        }
    }
    message
}

fn decode(datagram: &[u8]) -> Message {
    let mut message = Message::new();
    message.unmarshal_binary(datagram).unwrap();
    message
}

impl Client {
    pub(crate) fn new(wire: Wire, login: TurnCredential) -> Self {
        Self { wire, login, last_request: Vec::new(), challenge: None }
    }

    pub(crate) async fn udp(server: SocketAddr, login: TurnCredential) -> Self {
        let local: SocketAddr =
            if server.is_ipv4() { (Ipv4Addr::LOCALHOST, 0).into() } else { (Ipv6Addr::LOCALHOST, 0).into() };
        let socket = UdpSocket::bind(local).await.unwrap();
        socket.connect(server).await.unwrap();
        Self::new(Wire::Udp(socket), login)
    }

    pub(crate) async fn write(&mut self, datagram: &[u8]) {
        match &mut self.wire {
            Wire::Udp(socket) => drop(socket.send(datagram).await.unwrap()),
            Wire::Tunnel(socket) => socket.send(tungstenite::Message::binary(datagram.to_vec())).await.unwrap(),
        }
    }

    pub(crate) async fn read(&mut self) -> Vec<u8> {
        let mut datagram = Vec::with_capacity(1 << 16);
        match &mut self.wire {
            Wire::Udp(socket) => drop(soon(socket.recv_buf(&mut datagram)).await.unwrap()),
            Wire::Tunnel(socket) => loop {
                if let tungstenite::Message::Binary(binary) = soon(socket.next()).await.unwrap().unwrap() {
                    return binary.into();
                }
            },
        }
        datagram
    }

    /// The reply, or its error code. The first challenge is answered.
    pub(crate) async fn request(&mut self, method: Method, attributes: &[Attribute<'_>]) -> Result<Message, u16> {
        let provider = rtc::crypto::default_provider().unwrap();
        let crypto = provider.crypto();
        loop {
            let mut request = message(method, CLASS_REQUEST, attributes);
            let key = self.challenge.as_ref().filter(|_| method != METHOD_BINDING).map(|[realm, nonce]| {
                let TurnCredential { username, password, .. } = self.login.clone();
                request.add(ATTR_USERNAME, username.as_bytes());
                request.add(ATTR_REALM, realm);
                request.add(ATTR_NONCE, nonce);
                let realm = String::from_utf8(realm.clone()).unwrap();
                let key = MessageIntegrity::long_term_integrity_key(username, realm, password, crypto).unwrap();
                MessageIntegrity::new_raw_integrity_with_provider(key.clone(), crypto).add_to(&mut request).unwrap();
                key
            });
            FINGERPRINT.add_to(&mut request).unwrap();
            self.write(&request.raw).await;
            self.last_request = request.raw;

            let mut reply = decode(&self.read().await);
            assert_eq!(reply.transaction_id, request.transaction_id);
            FINGERPRINT.check(&reply).unwrap();
            let mut error = ErrorCodeAttribute::default();
            if error.get_from(&reply).is_err() {
                key.inspect(|key| MessageIntegrity::check(&mut reply, key, crypto).unwrap());
                return Ok(reply);
            }
            if error.code.0 != 401 || key.is_some() {
                return Err(error.code.0);
            }
            self.challenge = Some([ATTR_REALM, ATTR_NONCE].map(|kind| reply.get(kind).unwrap()));
        }
    }

    pub(crate) async fn allocate(&mut self) -> Result<SocketAddr, u16> {
        self.allocate_with(&[OVER_UDP]).await
    }

    pub(crate) async fn allocate_with(&mut self, attributes: &[Attribute<'_>]) -> Result<SocketAddr, u16> {
        Ok(address(&self.request(METHOD_ALLOCATE, attributes).await?, ATTR_XOR_RELAYED_ADDRESS))
    }

    /// Returns the seconds granted.
    pub(crate) async fn refresh(&mut self, seconds: u32) -> Result<u32, u16> {
        let reply = self.request(METHOD_REFRESH, &[Raw(ATTR_LIFETIME, &seconds.to_be_bytes())]).await?;
        Ok(u32::from_be_bytes(reply.get(ATTR_LIFETIME).unwrap().try_into().unwrap()))
    }

    pub(crate) async fn permit(&mut self, peer: SocketAddr) -> Result<(), u16> {
        self.request(METHOD_CREATE_PERMISSION, &[Peer(peer)]).await.map(drop)
    }

    pub(crate) async fn bind(&mut self, channel: u16, peer: SocketAddr) -> Result<(), u16> {
        let number = (u32::from(channel) << 16).to_be_bytes();
        self.request(METHOD_CHANNEL_BIND, &[Raw(ATTR_CHANNEL_NUMBER, &number), Peer(peer)]).await.map(drop)
    }

    pub(crate) async fn send_to(&mut self, peer: SocketAddr, payload: &[u8]) {
        self.write(&message(METHOD_SEND, CLASS_INDICATION, &[Peer(peer), Raw(ATTR_DATA, payload)]).raw).await;
    }

    pub(crate) async fn send_on(&mut self, channel: u16, payload: &[u8]) {
        self.write(&[&channel.to_be_bytes()[..], &(payload.len() as u16).to_be_bytes(), payload].concat()).await;
    }

    pub(crate) async fn receive(&mut self) -> Received {
        let datagram = self.read().await;
        if datagram[0] >= 0x40 {
            assert_eq!(usize::from(u16::from_be_bytes([datagram[2], datagram[3]])), datagram.len() - 4);
            return Received::Channel(u16::from_be_bytes([datagram[0], datagram[1]]), datagram[4..].into());
        }
        let indication = decode(&datagram);
        assert_eq!(indication.typ, MessageType::new(METHOD_DATA, CLASS_INDICATION));
        Received::Indication(address(&indication, ATTR_XOR_PEER_ADDRESS), indication.get(ATTR_DATA).unwrap())
    }
}

/// Checks that two allocations reach each other, one by indications and the other on a channel.
pub(crate) async fn assert_linked(left: &mut (Client, SocketAddr), right: &mut (Client, SocketAddr)) {
    left.0.permit(right.1).await.unwrap();
    right.0.bind(0x4001, left.1).await.unwrap();
    left.0.send_to(right.1, b"there").await;
    assert_eq!(right.0.receive().await, Received::Channel(0x4001, b"there".into()));
    right.0.send_on(0x4001, b"back").await;
    assert_eq!(left.0.receive().await, Received::Indication(right.1, b"back".into()));
}
