//! The data path, between clients and their peers.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use rtc_stun::attributes::ATTR_DATA;
use rtc_stun::message::{CLASS_INDICATION, CLASS_REQUEST, METHOD_SEND, Message};

use super::client::{Client, canonical};
use super::message;
use super::server::Server;
use super::socket::{Outbox, Path, Socket};
use super::table::Allocation;

/// What still fits a Data indication in one UDP datagram.
const MAX_PAYLOAD_BYTES: usize = 65_400;

impl Server {
    pub(super) async fn read_from_clients(self: Arc<Self>, listener: Arc<Socket>) {
        loop {
            let mut outbox = self.outbox();
            let each = |path: Path, datagram: &[u8]| {
                // The kernel would refuse the reply, and `quinn-udp` take that for a lack of segmentation offload.
                let asked = path.local.map(|ip| ip.to_canonical());
                let is_to_many = asked.is_some_and(|ip| ip.is_multicast() || ip == Ipv4Addr::BROADCAST);
                if path.remote.port() != 0 && !is_to_many {
                    self.on_datagram(datagram, &Client::Udp { listener: listener.clone(), path }, &mut outbox);
                }
            };
            listener.receive(each).await;
            outbox.finish().await;
        }
    }

    pub(super) async fn read_from_peers(self: Arc<Self>, allocation: Arc<Allocation>) {
        loop {
            let mut outbox = self.outbox();
            let each = |path: Path, payload: &[u8]| {
                let peer = canonical(path.remote);
                if self.addresses.read().may_reach(peer) {
                    self.send_to_client(&allocation, peer, payload, &allocation, Instant::now(), &mut outbox);
                } else {
                    self.metrics.dropped.forbidden.inc();
                }
            };
            allocation.port.socket.receive(each).await;
            outbox.finish().await;
        }
    }

    /// Handles one datagram from a client, whichever way it came.
    pub(super) fn on_datagram(self: &Arc<Self>, datagram: &[u8], client: &Client, outbox: &mut Outbox) {
        let now = Instant::now();
        let allocation = || self.table.read().of_client(client.id());
        let handled = if let Some((number, payload)) = message::channel_data(datagram) {
            allocation().and_then(|allocation| {
                let peer = allocation.lease.lock().peer_of(number, now)?;
                self.send_to_peer(&allocation, peer, payload, now, outbox);
                Some(())
            })
        } else {
            message::decode(datagram).and_then(|message| {
                if message.typ.class == CLASS_REQUEST {
                    self.answer(message, client, now, outbox);
                } else {
                    let (peer, payload) = send_indication(&message)?;
                    self.send_to_peer(&*allocation()?, peer, payload, now, outbox);
                }
                Some(())
            })
        };
        if handled.is_none() {
            self.metrics.dropped.invalid.inc();
        }
    }

    fn send_to_peer(&self, from: &Allocation, peer: SocketAddr, payload: &[u8], now: Instant, outbox: &mut Outbox) {
        if !from.lease.lock().permits(peer.ip(), now) {
            self.metrics.dropped.no_permission.inc();
            return;
        }
        // Between two allocations the network is left out: it may not lead back to our relay address.
        let neighbour = self.table.read().at(peer);
        if let Some(neighbour) = neighbour {
            self.send_to_client(&neighbour, from.port.relayed, payload, from, now, outbox);
        } else if peer.is_ipv4() != from.port.relayed.is_ipv4() || !self.addresses.read().may_reach(peer) {
            self.metrics.dropped.forbidden.inc();
        } else if self.charge(from, payload, now) {
            outbox.push(&from.port.socket, Path { remote: peer, local: None }, &[], payload);
        }
    }

    fn send_to_client(
        &self,
        to: &Allocation,
        peer: SocketAddr,
        payload: &[u8],
        payer: &Allocation,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        let lease = to.lease.lock();
        let (is_permitted, channel) = (lease.permits(peer.ip(), now), lease.channel_of(peer, now));
        drop(lease);
        if !is_permitted {
            self.metrics.dropped.no_permission.inc();
        } else if payload.len() > MAX_PAYLOAD_BYTES {
            outbox.count_unsent();
        } else if self.charge(payer, payload, now) {
            match channel {
                Some(number) => {
                    let header = (u32::from(number) << 16 | payload.len() as u32).to_be_bytes();
                    to.client.send(outbox, &header, payload);
                }
                None => to.client.send(outbox, &[], &message::data_indication(peer, payload).raw),
            }
        }
    }

    /// Counts `payload` as relayed, if the owner's bandwidth allows it.
    fn charge(&self, payer: &Allocation, payload: &[u8], now: Instant) -> bool {
        let is_allowed = payer.allowance.as_ref().is_none_or(|allowance| allowance.lock().spend(payload.len(), now));
        if is_allowed {
            self.metrics.datagrams.inc();
            self.metrics.bytes.inc_by(payload.len() as u64);
        } else {
            self.metrics.dropped.bandwidth.inc();
        }
        is_allowed
    }
}

fn send_indication(message: &Message) -> Option<(SocketAddr, &[u8])> {
    let is_send = message.typ.class == CLASS_INDICATION && message.typ.method == METHOD_SEND;
    if !is_send || !message::unknown_attributes(message).is_empty() {
        return None;
    }
    Some((message::peers(message).next()?.ok()?, message::attribute(message, ATTR_DATA)?))
}
