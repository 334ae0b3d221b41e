//! The embedded STUN and TURN server (RFC 8489, RFC 8656), on the credentials that the AIS issues.

mod addresses;
mod allocate;
mod client;
mod config;
mod lease;
mod login;
mod message;
mod metrics;
mod quota;
mod relay;
mod requests;
mod server;
mod socket;
mod table;
mod tunnel;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use prometheus_client::registry::Registry;
use troupe_ais::Ais;

pub use self::config::{TurnConfig, TurnError};
use self::server::Server;
use self::socket::{BUFFER_BYTES, Socket};

/// A running STUN and TURN server. It stops with its last clone; its router holds one.
#[derive(Clone)]
pub struct Turn(Arc<Running>);

struct Running(Arc<Server>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Turn {
    pub async fn start(ais: Ais, mut config: TurnConfig) -> Result<Self, TurnError> {
        config.check()?;
        let listener = listen(config.listen).map_err(|cause| TurnError::Listen { address: config.listen, cause })?;
        config.listen = listener.address;
        if listener.receive_buffer_bytes() < BUFFER_BYTES {
            tracing::debug!("TURN may drop bursts; raise net.core.rmem_max and net.core.wmem_max to {BUFFER_BYTES}");
        }
        if let Some(most) = descriptor_share().filter(|&most| most < config.total_allocations) {
            tracing::debug!("the limit on open files (ulimit -n) leaves room for {most} TURN allocations");
            config.total_allocations = most;
        }
        let server = Server::new(ais, config)?;
        server.spawn(server.clone().read_from_clients(listener));
        server.spawn(server.clone().keep_up());
        Ok(Self(Arc::new(Running(server))))
    }

    /// The UDP address it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.server().config.listen
    }

    /// `GET /turn/ws`: TURN over a WebSocket. It needs `ConnectInfo<PeerAddr>`.
    pub fn router(&self) -> Router {
        Router::new().route("/turn/ws", get(tunnel::upgrade)).with_state(self.clone())
    }

    pub fn register_metrics(&self, registry: &mut Registry) {
        self.server().metrics.register(registry);
    }

    /// Ends every allocation and tunnel, and returns once the UDP ports are free.
    pub async fn shutdown(&self) {
        self.server().stop();
        self.server().tasks.wait().await;
    }

    fn server(&self) -> &Arc<Server> {
        &self.0.0
    }
}

/// On a machine without IPv6, `[::]` means every IPv4 address.
fn listen(address: SocketAddr) -> io::Result<Arc<Socket>> {
    match Socket::bind(address, true) {
        Err(error) if address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != io::ErrorKind::AddrInUse => {
            Socket::bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), false)
        }
        bound => bound,
    }
}

/// A third of the descriptors for relay ports and a third for tunnels, so that they cannot starve signaling.
fn descriptor_share() -> Option<usize> {
    #[cfg(unix)]
    return usize::try_from(rustix::process::getrlimit(rustix::process::Resource::Nofile).current? / 3).ok();
    #[cfg(not(unix))]
    None
}
