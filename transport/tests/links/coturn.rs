//! A coturn process, and a stand-in for the server's tunnel that leads to it.

use std::net::{IpAddr, SocketAddr};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{sink, stream};
use tokio::net::UdpSocket;
use tokio::runtime::Handle;
use tokio::sync::watch;
use troupe_transport::{Tunnel, TunnelDialer};

use crate::harness::{TURN_SECRET, soon};

pub(crate) struct Coturn {
    pub(crate) address: SocketAddr,
    pub(crate) tunnels_opened: Arc<AtomicUsize>,
    /// How many Refresh requests coturn has granted through a tunnel.
    pub(crate) refreshes: watch::Sender<usize>,
    process: Child,
    runtime: Handle,
    _folder: tempfile::TempDir,
}

impl Coturn {
    pub(crate) async fn on_loopback() -> Self {
        Self::start([127, 0, 0, 1].into()).await
    }

    /// In the network namespace of the calling thread.
    pub(crate) async fn start(ip: IpAddr) -> Self {
        let address = std::net::UdpSocket::bind((ip, 0)).unwrap().local_addr().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let arguments = format!(
            "-n --no-cli --no-tcp --no-tls --no-dtls --allow-loopback-peers --relay-threads=0 --realm=test --simple-log \
             --use-auth-secret --log-file=log --pidfile=pid --db=db -L {ip} -E {ip} -p {}",
            address.port()
        );
        let mut command = Command::new("turnserver");
        command.args(arguments.split_whitespace()).arg(format!("--static-auth-secret={TURN_SECRET}"));
        command.current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null());
        let process = command.spawn().expect("coturn is not installed");
        let (tunnels_opened, refreshes) = Default::default();
        let coturn = Self { address, tunnels_opened, refreshes, process, runtime: Handle::current(), _folder: folder };

        let socket = UdpSocket::bind((ip, 0)).await.unwrap();
        let answers = async || {
            socket.send_to(b"\x00\x01\x00\x00\x21\x12\xa4\x42are you up? ", address).await.unwrap();
            tokio::time::timeout(Duration::from_millis(50), socket.recv(&mut [0; 200])).await.is_ok()
        };
        soon(async { while !answers().await {} }).await;
        coturn
    }

    pub(crate) fn url(&self, scheme: &str) -> String {
        format!("{scheme}:{}", self.address)
    }

    /// Each tunnel is a UDP socket next to coturn, so it works wherever its user is.
    pub(crate) fn tunnel(&self) -> TunnelDialer {
        let (server, runtime) = (self.address, self.runtime.clone());
        let (opened, refreshes) = (self.tunnels_opened.clone(), self.refreshes.clone());
        Arc::new(move || {
            opened.fetch_add(1, Ordering::Relaxed);
            let opening = runtime.spawn(bridge(server, refreshes.clone()));
            Box::pin(async { opening.await? })
        })
    }
}

async fn bridge(server: SocketAddr, refreshes: watch::Sender<usize>) -> std::io::Result<Tunnel> {
    let socket = Arc::new(UdpSocket::bind((server.ip(), 0)).await?);
    socket.connect(server).await?;
    let outgoing =
        sink::unfold(socket.clone(), async |socket, datagram: Bytes| socket.send(&datagram).await.map(|_| socket));
    let incoming = stream::unfold((socket, refreshes), async |(socket, refreshes)| {
        let mut datagram = BytesMut::with_capacity(1500);
        socket.recv_buf(&mut datagram).await.ok()?;
        refreshes.send_modify(|count| *count += usize::from(datagram.starts_with(&[0x01, 0x04])));
        Some((datagram.freeze(), (socket, refreshes)))
    });
    Ok(Tunnel::new(outgoing, incoming))
}

impl Drop for Coturn {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
