//! A client's 5-tuple, and the way back to it.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;

use super::socket::{Outbox, Path, Socket};

/// Three times the largest datagram that WebRTC sends. It bounds a tunnel's buffers.
pub(super) const MAX_TUNNEL_DATAGRAM_BYTES: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum ClientId {
    Udp(Path),
    Tunnel(u64),
}

#[derive(Clone)]
pub(super) enum Client {
    Udp { listener: Arc<Socket>, path: Path },
    Tunnel { number: u64, address: SocketAddr, queue: mpsc::Sender<Bytes> },
}

impl Client {
    pub(super) fn id(&self) -> ClientId {
        match self {
            Self::Udp { path, .. } => ClientId::Udp(*path),
            Self::Tunnel { number, .. } => ClientId::Tunnel(*number),
        }
    }

    /// Where the client seems to be.
    pub(super) fn address(&self) -> SocketAddr {
        match self {
            Self::Udp { path, .. } => canonical(path.remote),
            Self::Tunnel { address, .. } => canonical(*address),
        }
    }

    pub(super) fn is_gone(&self) -> bool {
        matches!(self, Self::Tunnel { queue, .. } if queue.is_closed())
    }

    /// Sends the datagram that `header` and `body` make up, unless the way back is full.
    pub(super) fn send(&self, outbox: &mut Outbox, header: &[u8], body: &[u8]) {
        match self {
            Self::Udp { listener, path } => outbox.push(listener, *path, header, body),
            Self::Tunnel { queue, .. } => match queue.try_reserve() {
                Ok(slot) if header.len() + body.len() <= MAX_TUNNEL_DATAGRAM_BYTES => {
                    slot.send([header, body].concat().into());
                }
                _ => outbox.count_unsent(),
            },
        }
    }
}

/// The address without IPv4 mapping, flow label or scope.
pub(super) fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}
