//! Connections to servers on a job's own loopback interface.
//!
//! A socket belongs for life to the network namespace in which it was made. So a short-lived helper joins the job's
//! namespace, makes sockets and hands them back; nothing runs in the job, and no bytes are copied.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use tokio::net::{TcpSocket, TcpStream};

use crate::job::{Job, Shape};

/// The ports of one job.
#[derive(Debug, Clone)]
pub struct Ports(pub(crate) Arc<Job>);

impl Ports {
    /// Connects to `port` on the job's 127.0.0.1, or else its ::1. Without confinement they are the machine's.
    ///
    /// # Errors
    /// `ConnectionRefused` if nothing listens there yet, `NotConnected` once the job has ended, and `Unsupported` if
    /// the job's network is out of this process's reach.
    pub async fn connect(&self, port: u16) -> io::Result<TcpStream> {
        let job = self.0.clone();
        let sockets = tokio::task::spawn_blocking(move || sockets_of(&job)).await?;
        if self.0.has_ended() {
            return Err(io::Error::new(ErrorKind::NotConnected, "the job has ended"));
        }
        for (socket, address) in sockets?.into_iter().zip([IpAddr::V4(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()])
        {
            // A socket that is given the port that it calls, as its own, connects to itself.
            if let Ok(stream) = socket.connect((address, port).into()).await
                && stream.local_addr().is_ok_and(|local| local.port() != port)
            {
                stream.set_nodelay(true)?;
                return Ok(stream);
            }
        }
        Err(io::Error::new(ErrorKind::ConnectionRefused, format!("nothing in the job listens on port {port}")))
    }
}

/// One for IPv4, and one for IPv6 if the machine has it.
fn sockets_of(job: &Job) -> io::Result<Vec<TcpSocket>> {
    if matches!(job.shape, Shape::Unconfined) {
        return Ok([TcpSocket::new_v4()?].into_iter().chain(TcpSocket::new_v6().ok()).collect());
    }
    let not_running = || io::Error::new(ErrorKind::ConnectionRefused, "the job is not running on this machine yet");
    #[cfg(target_os = "linux")]
    if let Some(first) = job.first() {
        return namespace::sockets_beside(first).map_err(|error| match error.kind() {
            _ if error.raw_os_error() == Some(libc::ESRCH) => not_running(),
            ErrorKind::NotFound => not_running(),
            ErrorKind::PermissionDenied => io::Error::new(
                ErrorKind::Unsupported,
                "the worker may not enter the job's network, as when a Docker daemon runs as root and the worker does \
                 not; use Podman, rootless Docker or bubblewrap",
            ),
            _ => error,
        });
    }
    Err(not_running())
}

#[cfg(target_os = "linux")]
mod namespace;
