//! The UDP socket that the driver sees.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use std::{fmt, io};

use futures_util::task::AtomicWaker;
use socket2::{Domain, SockRef, Type};
use webrtc::runtime::{AsyncUdpSocket, RecvMeta, Runtime, TokioRuntime, Transmit};

use super::packets::{self, ALLOCATE_ERROR, ALLOCATE_REQUEST, ALLOCATE_SUCCESS};
use super::round_trip::RoundTrip;
use super::runtime::{Round, Wiring};
use super::tunnel::{self, TunnelPort, UdpTurn};

/// What we ask for. Linux grants no more than `net.core.rmem_max`, often 208 KiB.
const BUFFER_BYTES: usize = 4 << 20;
/// The first Allocate is held back and its retransmission, at 200 ms, goes out. By then a link on a nearby direct
/// path is up, and never takes an allocation.
const ALLOCATE_AFTER: Duration = Duration::from_millis(150);

/// Enlarges the buffers, and returns the size of the one for receiving, without the share that Linux adds for
/// its bookkeeping.
fn enlarge_buffers(socket: &socket2::Socket) -> usize {
    // Some systems refuse a size that is too large, where Linux cuts it down.
    let sizes = || (0..6).map(|halvings| BUFFER_BYTES >> halvings);
    sizes().find(|size| socket.set_send_buffer_size(*size).is_ok());
    sizes().find(|size| socket.set_recv_buffer_size(*size).is_ok());
    socket.recv_buffer_size().unwrap_or(0) / if cfg!(target_os = "linux") { 2 } else { 1 }
}

/// The receive buffer that a link's socket would be granted.
pub(crate) fn receive_buffer_bytes() -> usize {
    socket2::Socket::new(Domain::IPV4, Type::DGRAM, None).map_or(0, |socket| enlarge_buffers(&socket))
}

pub(super) struct Socket {
    udp: Arc<dyn AsyncUdpSocket>,
    reader: Arc<AtomicWaker>,
    tunnel: Option<TunnelPort>,
    wiring: Arc<Wiring>,
    round: Arc<Round>,
}

impl Socket {
    pub(super) fn new(socket: UdpSocket, wiring: Arc<Wiring>) -> io::Result<Self> {
        enlarge_buffers(&SockRef::from(&socket));
        let (round, local) = (wiring.round(), socket.local_addr()?);
        let dialer = wiring.ice.tunnel.clone().filter(|_| !round.has_tunnel.swap(true, Ordering::Relaxed));
        let tunnel = dialer.map(|dialer| TunnelPort::new(dialer, local, round.clone(), wiring.ice.relay_only));
        Ok(Self { udp: TokioRuntime.wrap_udp_socket(socket)?, reader: Arc::default(), tunnel, wiring, round })
    }

    fn is_held_back(&self, datagram: &[u8]) -> bool {
        packets::is_stun(datagram, ALLOCATE_REQUEST)
            && (self.round.is_connected.load(Ordering::Relaxed)
                || !self.wiring.ice.relay_only && self.round.started.elapsed() < ALLOCATE_AFTER)
    }

    /// A check from the peer's relay can overtake the candidate that announces it. ICE would take it for a direct
    /// path, and prefer it to a real one.
    fn is_from_unannounced_relay(&self, datagram: &[u8], from: SocketAddr) -> bool {
        !self.round.is_connected.load(Ordering::Relaxed)
            && packets::is_check_from_relay(datagram)
            && !self.round.relays.lock().contains(&from)
    }

    /// Done on the driver's turn, since a socket wakes only one sender. A copy that does not fit now is not needed.
    fn resend_tail(&self, cx: &mut Context<'_>) {
        self.reader.register(cx.waker());
        if let Some((destination, datagrams)) = self.wiring.tail.lock().take_due(&self.reader) {
            for contents in datagrams {
                let _ = self
                    .udp
                    .poll_send(cx, &Transmit { destination, contents, ecn: None, segment_size: None, src_ip: None });
            }
        }
    }

    fn observe(&self, datagram: &[u8], time: fn(&mut RoundTrip, &[u8], Instant)) {
        if !packets::is_data(datagram) {
            time(&mut self.round.round_trip.lock(), datagram, Instant::now());
        }
    }

    fn poll_udp(
        &self,
        cx: &mut Context<'_>,
        bufs: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.udp.poll_recv(cx, &mut bufs[..1], &mut meta[..1]))?;
            let first = &bufs[0][..meta[0].len.min(meta[0].stride)];
            if packets::is_stun(first, ALLOCATE_SUCCESS) {
                self.round.udp_turn.send_replace(UdpTurn::Allocated);
            } else if packets::is_stun(first, ALLOCATE_ERROR) {
                self.round.udp_turn.send_modify(|state| *state = UdpTurn::Heard.max(*state));
            }
            // coturn keeps a freed allocation for a second, and our port may be that of a link just closed. Hidden
            // from the library, the refusal leads to a retransmission instead of the end of the relay.
            if !packets::is_allocation_mismatch(first) && !self.is_from_unannounced_relay(first, meta[0].addr) {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.udp.fmt(f)
    }
}

fn fill(buffer: &mut [u8], meta: &mut RecvMeta, datagram: &[u8], from: SocketAddr) {
    let len = datagram.len().min(buffer.len());
    buffer[..len].copy_from_slice(&datagram[..len]);
    (meta.addr, meta.len, meta.stride) = (from, len, len);
}

impl AsyncUdpSocket for Socket {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.udp.local_addr()
    }

    /// A send that fails counts as a lost datagram. The library would give up the TURN server at the first error.
    fn poll_send(&self, cx: &mut Context<'_>, transmit: &Transmit<'_>) -> Poll<io::Result<usize>> {
        let (contents, to) = (transmit.contents, transmit.destination);
        if packets::is_bad_certificate_alert(contents) {
            self.wiring.certificate_rejected.notify_one();
        }
        if tunnel::ADDRESSES.contains(&to) {
            if let Some(tunnel) = &self.tunnel {
                contents.chunks(transmit.segment_size.unwrap_or(usize::MAX)).for_each(|one| tunnel.send(one));
            }
        } else if self.wiring.ice.may_contact(to.ip()) && !self.is_held_back(contents) {
            if let Err(cause) = ready!(self.udp.poll_send(cx, transmit)) {
                tracing::trace!(%to, %cause, "a datagram was not sent");
            }
            let size = transmit.segment_size.unwrap_or(usize::MAX);
            if packets::is_data(contents)
                && self.wiring.tail.lock().note((&self.reader, to), contents, size, Instant::now())
            {
                self.wiring.has_sent.notify_one();
            }
        }
        self.observe(contents, RoundTrip::sent);
        Poll::Ready(Ok(contents.len()))
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        bufs: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.round.reader.register(cx.waker());
        self.resend_tail(cx);
        if self.wiring.take_nudge() {
            fill(&mut bufs[0], &mut meta[0], &[packets::FILLER], (Ipv4Addr::UNSPECIFIED, 0).into());
        } else if let Some((datagram, from)) = self.tunnel.as_ref().and_then(|tunnel| tunnel.poll_recv(cx)) {
            fill(&mut bufs[0], &mut meta[0], &datagram, from);
        } else {
            ready!(self.poll_udp(cx, bufs, meta))?;
        }
        self.observe(&bufs[0][..meta[0].len], RoundTrip::received);
        // Unwrapping what came through TURN takes the driver a pass of its own.
        self.wiring.owe_passes(if packets::is_dtls(&bufs[0][..meta[0].len]) { 1 } else { 2 });
        Poll::Ready(Ok(1))
    }

    fn max_gso_segments(&self) -> usize {
        self.udp.max_gso_segments()
    }

    fn max_gro_segments(&self) -> usize {
        self.udp.max_gro_segments()
    }
}
