//! The `Runtime` that one connection's driver runs on: Tokio's, with our sockets and without the driver's naps.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};
use std::{fmt, io};

use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use webrtc::data_channel::DataChannel;
use webrtc::runtime::{
    AsyncInterval, AsyncTcpListener, AsyncTcpStream, AsyncUdpSocket, JoinHandle, Runtime, TokioRuntime,
};

use super::round_trip::RoundTrip;
use super::socket::Socket;
use super::tail::Tail;
use super::tunnel::UdpTurn;
use crate::IceConfig;

/// What a connection, its runtime and its sockets share.
pub(super) struct Wiring {
    pub(super) ice: IceConfig,
    pub(super) round: Mutex<Arc<Round>>,
    /// The driver writes before it reads, so what a datagram sets off would wait for the next timer. This many
    /// more times, it must go round its loop before it sleeps.
    passes_owed: AtomicU8,
    driver: OnceLock<tokio::task::Id>,
    /// Signalled each time the driver has been round its loop.
    pub(super) passed: Notify,
    /// Signalled when DTLS turns the peer's certificate down, which the library does not report.
    pub(super) certificate_rejected: Notify,
    is_nudged: AtomicBool,
    pub(super) tail: Mutex<Tail>,
    /// Signalled by the first datagram after a silence.
    pub(super) has_sent: Notify,
    /// Weak, since a channel holds its connection and so this.
    pub(super) channels: Mutex<Vec<Weak<dyn DataChannel>>>,
}

/// The state of one round of ICE: the first, or a restart.
pub(super) struct Round {
    pub(super) started: Instant,
    pub(super) is_connected: AtomicBool,
    /// Whether any socket of this round carries the tunnel yet.
    pub(super) has_tunnel: AtomicBool,
    pub(super) udp_turn: watch::Sender<UdpTurn>,
    /// The peer's relay candidates.
    pub(super) relays: Mutex<HashSet<SocketAddr>>,
    pub(super) reader: AtomicWaker,
    pub(super) round_trip: Mutex<RoundTrip>,
}

impl Round {
    pub(super) fn new(udp_turn: UdpTurn) -> Arc<Self> {
        Arc::new(Self {
            started: Instant::now(),
            is_connected: false.into(),
            has_tunnel: false.into(),
            udp_turn: watch::Sender::new(udp_turn),
            relays: Mutex::default(),
            reader: AtomicWaker::new(),
            round_trip: Mutex::default(),
        })
    }
}

impl Wiring {
    pub(super) fn new(ice: IceConfig, round: Arc<Round>) -> Arc<Self> {
        Arc::new(Self {
            ice,
            round: round.into(),
            passes_owed: 0.into(),
            driver: OnceLock::new(),
            passed: Notify::new(),
            certificate_rejected: Notify::new(),
            is_nudged: false.into(),
            tail: Mutex::default(),
            has_sent: Notify::new(),
            channels: Mutex::default(),
        })
    }

    pub(super) fn round(&self) -> Arc<Round> {
        self.round.lock().clone()
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.round().round_trip.lock().get()
    }

    pub(super) async fn has_unacknowledged(&self) -> bool {
        let channels: Vec<_> = self.channels.lock().iter().filter_map(Weak::upgrade).collect();
        for channel in channels {
            if channel.outstanding_bytes().await.is_ok_and(|bytes| bytes > 0) {
                return true;
            }
        }
        false
    }

    pub(super) fn owe_passes(&self, passes: u8) {
        self.passes_owed.fetch_max(passes, Ordering::Relaxed);
    }

    /// Has a socket report a datagram that means nothing. Only a datagram makes the library look again at what it
    /// has set aside, and no call of its API does.
    pub(super) fn nudge(&self) {
        self.is_nudged.store(true, Ordering::Release);
        self.round().reader.wake();
    }

    pub(super) fn take_nudge(&self) -> bool {
        self.is_nudged.swap(false, Ordering::Acquire)
    }
}

pub(super) struct TunedRuntime(pub(super) Arc<Wiring>);

impl fmt::Debug for TunedRuntime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TunedRuntime")
    }
}

fn no_tcp() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "ICE over TCP is not used")
}

impl Runtime for TunedRuntime {
    fn spawn(&self, future: BoxFuture<'static, ()>) -> Box<dyn JoinHandle> {
        TokioRuntime.spawn(future)
    }

    /// Runs the driver as an ordinary task. We ask for a reactor only because the library then stops the driver
    /// when the connection is dropped.
    fn spawn_reactor(&self, _: usize, driver: BoxFuture<'static, ()>) -> Box<dyn JoinHandle> {
        let wiring = self.0.clone();
        self.spawn(Box::pin(async move {
            wiring.driver.get_or_init(tokio::task::id);
            driver.await;
        }))
    }

    fn wrap_udp_socket(&self, socket: std::net::UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        Ok(Arc::new(Socket::new(socket, self.0.clone())?))
    }

    fn wrap_tcp_listener(&self, _: std::net::TcpListener) -> io::Result<Arc<dyn AsyncTcpListener>> {
        Err(no_tcp())
    }

    fn connect_tcp(&self, _: SocketAddr) -> BoxFuture<'_, io::Result<Arc<dyn AsyncTcpStream>>> {
        Box::pin(async { Err(no_tcp()) })
    }

    /// The driver stands still while it waits for this, so it is given addresses only.
    fn resolve_host<'a>(&'a self, host: &'a str) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        let parse = || {
            let (ip, port) = host.rsplit_once(':')?;
            Some(vec![SocketAddr::new(ip.trim_matches(['[', ']']).parse().ok()?, port.parse().ok()?)])
        };
        Box::pin(std::future::ready(parse().ok_or_else(|| io::ErrorKind::InvalidInput.into())))
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let wiring = &self.0;
        if tokio::task::try_id().is_some_and(|task| wiring.driver.get() == Some(&task)) {
            wiring.passed.notify_waiters();
            // Only the driver touches the count, so this cannot race.
            if let Some(left) = wiring.passes_owed.load(Ordering::Relaxed).checked_sub(1) {
                wiring.passes_owed.store(left, Ordering::Relaxed);
                return Box::pin(async {});
            }
        }
        TokioRuntime.sleep(duration)
    }

    fn interval(&self, period: Duration) -> Box<dyn AsyncInterval> {
        TokioRuntime.interval(period)
    }

    fn block_on(&self, future: Pin<Box<dyn Future<Output = ()> + '_>>) {
        TokioRuntime.block_on(future);
    }

    fn yield_now(&self) -> BoxFuture<'static, ()> {
        TokioRuntime.yield_now()
    }
}
