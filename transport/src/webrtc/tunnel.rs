//! TURN through the server's HTTP port. The library is told of one more TURN server, at an address that no
//! network has, and a socket diverts what is sent there.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::runtime::Round;
use crate::{Tunnel, TunnelDialer};

/// One for each family, from `0.0.0.0/8` and the discard prefix.
pub(super) const ADDRESSES: [SocketAddr; 2] = [
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(0, 0, 0, 1)), 3478),
    SocketAddr::new(IpAddr::V6(Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 1)), 3478),
];
/// A full SCTP window of datagrams, so that a burst is not lost: about 4 MiB each way.
const QUEUED_DATAGRAMS: usize = 3072;
/// Nothing that we send or expect is larger than an Ethernet frame.
const MAX_DATAGRAM_BYTES: usize = 1500;
/// How long UDP has to show a sign of life: the 200 ms before the first Allocate, and a slow round trip.
const UDP_HEAD_START: Duration = Duration::from_millis(700);
/// How much longer a TURN server that has answered gets to grant the allocation.
const ALLOCATION_WAIT: Duration = Duration::from_secs(2);
/// How long the last datagrams, which free the allocation, get to leave.
const FAREWELL: Duration = Duration::from_secs(1);

/// How far TURN over UDP has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum UdpTurn {
    NotOffered,
    Silent,
    Heard,
    Allocated,
}

pub(super) struct TunnelPort {
    outgoing: mpsc::Sender<Bytes>,
    incoming: Mutex<mpsc::Receiver<Bytes>>,
    server: SocketAddr,
}

impl TunnelPort {
    /// The tunnel is dialled only if it turns out to be needed, and ends shortly after this is dropped.
    pub(super) fn new(dialer: TunnelDialer, local: SocketAddr, round: Arc<Round>, relay_only: bool) -> Self {
        let (outgoing, to_send) = mpsc::channel(QUEUED_DATAGRAMS);
        let (received, incoming) = mpsc::channel(QUEUED_DATAGRAMS);
        tokio::spawn(async move {
            let open = async {
                if !is_needed(&round, relay_only).await {
                    return None;
                }
                dialer().await.inspect_err(|cause| tracing::debug!(%cause, "cannot open the TURN tunnel")).ok()
            };
            tokio::select! {
                Some(tunnel) = open => carry(tunnel, to_send, received).await,
                () = received.closed() => {}
            }
        });
        Self { outgoing, incoming: incoming.into(), server: ADDRESSES[usize::from(local.is_ipv6())] }
    }

    /// Like UDP, drops what does not fit.
    pub(super) fn send(&self, datagram: &[u8]) {
        let _ = self.outgoing.try_send(Bytes::copy_from_slice(datagram));
    }

    pub(super) fn poll_recv(&self, cx: &mut Context<'_>) -> Option<(Bytes, SocketAddr)> {
        match self.incoming.lock().poll_recv(cx) {
            Poll::Ready(Some(datagram)) => Some((datagram, self.server)),
            Poll::Ready(None) | Poll::Pending => None,
        }
    }
}

async fn is_needed(round: &Round, relay_only: bool) -> bool {
    let mut udp_turn = round.udp_turn.subscribe();
    if relay_only && *udp_turn.borrow() == UdpTurn::NotOffered {
        return true;
    }
    sleep(UDP_HEAD_START).await;
    if *udp_turn.borrow() == UdpTurn::Heard {
        let _ = timeout(ALLOCATION_WAIT, udp_turn.wait_for(|state| *state == UdpTurn::Allocated)).await;
    }
    *udp_turn.borrow() != UdpTurn::Allocated && !round.is_connected.load(Ordering::Relaxed)
}

async fn carry(mut tunnel: Tunnel, mut to_send: mpsc::Receiver<Bytes>, received: mpsc::Sender<Bytes>) {
    // All that has queued so far is one Allocate and its retransmissions.
    let allocate = std::iter::from_fn(|| to_send.try_recv().ok()).last();
    let datagrams = stream::iter(allocate).chain(stream::poll_fn(move |cx| to_send.poll_recv(cx)));
    let sending = AbortOnDropHandle::new(tokio::spawn(datagrams.map(Ok).forward(tunnel.sink)));
    let receiving = async {
        while let Some(datagram) = tunnel.stream.next().await {
            if datagram.len() <= MAX_DATAGRAM_BYTES && received.send(datagram).await.is_err() {
                break;
            }
        }
    };
    tokio::select! {
        () = receiving => {}
        () = received.closed() => {}
    }
    let _ = timeout(FAREWELL, sending).await;
}
