//! UDP sockets that read in batches, know which address was asked, and write runs of datagrams in one call.

use std::cell::RefCell;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Holds a link's whole SCTP window. The kernel caps it at `net.core.rmem_max`, and uses only what is queued.
pub(super) const BUFFER_BYTES: usize = 4 << 20;
/// One read takes this many datagrams, or runs of them that the kernel has joined.
const READ_SLOTS: usize = 16;
const SLOT_BYTES: usize = 1 << 16;
/// A run must fit one UDP length field.
const MAX_RUN_BYTES: usize = 64_000;
/// Larger datagrams go one by one: a run of them over the MTU would turn runs off for the whole socket.
const MAX_RUN_SEGMENT_BYTES: usize = 1350;

thread_local! {
    /// One megabyte for each thread, so that an idle allocation costs no buffer.
    static READ_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_SLOTS * SLOT_BYTES]);
}

pub(super) struct Socket {
    io: UdpSocket,
    state: UdpSocketState,
    pub(super) address: SocketAddr,
}

/// Both ends of a datagram, as its socket names them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Path {
    pub(super) remote: SocketAddr,
    pub(super) local: Option<IpAddr>,
}

impl Socket {
    pub(super) fn bind(address: SocketAddr, dual_stack: bool) -> io::Result<Arc<Self>> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(!dual_stack)?;
        }
        socket.bind(&address.into())?;
        // Where the system refuses instead of capping, its default still works.
        let _ = socket.set_recv_buffer_size(BUFFER_BYTES);
        let _ = socket.set_send_buffer_size(BUFFER_BYTES);
        let state = UdpSocketState::new((&socket).into())?;
        let io = UdpSocket::from_std(socket.into())?;
        Ok(Arc::new(Self { address: io.local_addr()?, io, state }))
    }

    pub(super) fn receive_buffer_bytes(&self) -> usize {
        self.state.recv_buffer_size((&self.io).into()).unwrap_or(0)
    }

    /// Waits for datagrams and hands one batch of them to `each`. Cancel-safe.
    pub(super) async fn receive(&self, mut each: impl FnMut(Path, &[u8])) {
        let read = || {
            READ_BUFFER.with_borrow_mut(|buffer| {
                let mut chunks = buffer.chunks_mut(SLOT_BYTES);
                let mut slots = [(); READ_SLOTS].map(|()| IoSliceMut::new(chunks.next().unwrap_or_default()));
                let mut metas = [RecvMeta::default(); READ_SLOTS];
                let count = self.state.recv((&self.io).into(), &mut slots, &mut metas)?;
                for (slot, meta) in slots.iter().zip(&metas[..count]) {
                    let path = Path { remote: meta.addr, local: meta.dst_ip };
                    if meta.len == 0 {
                        each(path, &[]);
                    }
                    slot[..meta.len].chunks(meta.stride.max(1)).for_each(|datagram| each(path, datagram));
                }
                Ok(())
            })
        };
        if let Err(error) = self.io.async_io(Interest::READABLE, read).await {
            tracing::debug!(%error, "a TURN socket could not be read");
        }
    }

    fn send(&self, path: Path, contents: &[u8], segment_size: Option<usize>) -> io::Result<()> {
        let transmit = Transmit { destination: path.remote, src_ip: path.local, ecn: None, contents, segment_size };
        self.state.try_send((&self.io).into(), &transmit)
    }
}

/// Gathers consecutive datagrams of one size and path, for the kernel to cut apart; dropping it sends the last.
/// It never waits: what a full socket refuses is lost, as it would be at a router.
pub(super) struct Outbox {
    run: Vec<u8>,
    target: Option<(Arc<Socket>, Path)>,
    segment_bytes: usize,
    unsent: Counter,
}

impl Outbox {
    pub(super) fn new(unsent: Counter) -> Self {
        Self { run: Vec::new(), target: None, segment_bytes: 0, unsent }
    }

    /// Queues the datagram that `header` and `body` make up.
    pub(super) fn push(&mut self, socket: &Arc<Socket>, path: Path, header: &[u8], body: &[u8]) {
        let length = header.len() + body.len();
        if !self.continues_run(socket, path, length) {
            self.flush();
            self.target = Some((socket.clone(), path));
            self.segment_bytes = length;
        }
        self.run.extend_from_slice(header);
        self.run.extend_from_slice(body);
    }

    pub(super) fn count_unsent(&self) {
        self.unsent.inc();
    }

    /// Ends a batch, and lets the tunnels write out their share of it before the next one overflows their queues.
    pub(super) async fn finish(mut self) {
        self.flush();
        tokio::task::yield_now().await;
    }

    fn flush(&mut self) {
        let Some((socket, path)) = self.target.take() else { return };
        if self.run.len() == self.segment_bytes {
            self.unsent.inc_by(socket.send(path, &self.run, None).is_err().into());
        } else if socket.send(path, &self.run, Some(self.segment_bytes)).is_err() {
            let refused = self.run.chunks(self.segment_bytes).filter(|one| socket.send(path, one, None).is_err());
            self.unsent.inc_by(refused.count() as u64);
        }
        self.run.clear();
    }

    /// Only the last datagram of a run may be shorter than the first.
    fn continues_run(&self, socket: &Arc<Socket>, path: Path, length: usize) -> bool {
        self.target.as_ref().is_some_and(|target| Arc::ptr_eq(&target.0, socket) && target.1 == path)
            && (1..=self.segment_bytes).contains(&length)
            && self.segment_bytes <= MAX_RUN_SEGMENT_BYTES
            && self.run.len().is_multiple_of(self.segment_bytes)
            && self.run.len() / self.segment_bytes < socket.state.max_gso_segments()
            && self.run.len() + length <= MAX_RUN_BYTES
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.flush();
    }
}
