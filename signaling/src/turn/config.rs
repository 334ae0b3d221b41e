//! Settings of the TURN server.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use troupe_ais::limits::Rate;

/// Why the TURN server cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TurnError {
    #[error("cannot listen for STUN and TURN on UDP {address}: {cause}; choose another address or port")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("TURN needs one or two relay addresses that peers can reach, at most one of each family, not {0:?}")]
    RelayIps(Vec<IpAddr>),
    #[error("the TURN relay ports {}-{} are no range of ports; write one such as 49152-65535", .0.start(), .0.end())]
    RelayPorts(RangeInclusive<u16>),
    #[error("cannot list this machine's addresses, to which TURN must not relay: {0}")]
    Interfaces(io::Error),
    #[error("TURN cannot set up its cryptography: {0}")]
    Crypto(String),
}

/// How the TURN server listens, and what it allows.
#[derive(Debug, Clone)]
#[must_use]
pub struct TurnConfig {
    pub(super) listen: SocketAddr,
    pub(super) relay_ips: Vec<IpAddr>,
    pub(super) relay_ports: RangeInclusive<u16>,
    pub(super) allow_peers: Vec<IpNet>,
    pub(super) member_allocations: usize,
    pub(super) total_allocations: usize,
    pub(super) member_bandwidth: Option<NonZeroU64>,
    pub(super) unauthenticated_rate: Rate,
    pub(super) subnet_tunnels: usize,
    pub(super) tunnel_timeout: Duration,
}

impl TurnConfig {
    /// `[::]` as `listen` serves both families. `relay_ips` is what peers are told, at most one address of each
    /// family; behind a 1:1 NAT it is the outer address.
    pub fn new(listen: SocketAddr, relay_ips: Vec<IpAddr>) -> Self {
        Self {
            listen,
            relay_ips: relay_ips.into_iter().map(|ip| ip.to_canonical()).collect(),
            relay_ports: 49152..=65535,
            allow_peers: Vec::new(),
            // Every link takes one or two, even if it then goes direct, and a killed actor's last ten minutes.
            member_allocations: 512,
            // Half of the default ports. Each costs a descriptor and a few kilobytes.
            total_allocations: 8192,
            member_bandwidth: None,
            // Setting up a link takes about four, and a whole office may reconnect at once.
            unauthenticated_rate: Rate::new(200.0, 2000),
            subnet_tunnels: 256,
            tunnel_timeout: Duration::from_secs(10),
        }
    }

    /// The UDP ports that allocations take. Default: 49152 to 65535.
    pub fn relay_ports(self, relay_ports: RangeInclusive<u16>) -> Self {
        Self { relay_ports, ..self }
    }

    /// Networks to relay to although they are not public, or are the server's own.
    pub fn allow_peers(self, allow_peers: Vec<IpNet>) -> Self {
        Self { allow_peers, ..self }
    }

    /// How many allocations a member may hold; actors without a member share one such quota in each realm.
    /// Default: 512.
    pub fn member_allocations(self, member_allocations: usize) -> Self {
        Self { member_allocations, ..self }
    }

    /// How many allocations, and how many tunnels, there may be in all. Default: 8192. It is cut to a third of the
    /// process's limit on open files.
    pub fn total_allocations(self, total_allocations: usize) -> Self {
        Self { total_allocations, ..self }
    }

    /// How many bytes a second a member may relay, both directions together. Default, and 0: no limit.
    pub fn member_bandwidth(self, bytes_per_second: u64) -> Self {
        Self { member_bandwidth: NonZeroU64::new(bytes_per_second), ..self }
    }

    /// How many requests from outside an allocation are answered for one subnet. Default: 200 a second, 2000 at once.
    pub fn unauthenticated_rate(self, unauthenticated_rate: Rate) -> Self {
        Self { unauthenticated_rate, ..self }
    }

    /// How many tunnels one subnet may have open. Default: 256.
    pub fn subnet_tunnels(self, subnet_tunnels: usize) -> Self {
        Self { subnet_tunnels, ..self }
    }

    /// How long a tunnel may stay open without an allocation. Default: 10 s.
    pub fn tunnel_timeout(self, tunnel_timeout: Duration) -> Self {
        Self { tunnel_timeout, ..self }
    }

    pub(super) fn check(&self) -> Result<(), TurnError> {
        let one_a_family = match self.relay_ips[..] {
            [_] => true,
            [first, second] => first.is_ipv4() != second.is_ipv4(),
            _ => false,
        };
        if !one_a_family || self.relay_ips.iter().any(|ip| ip.is_unspecified() || ip.is_multicast()) {
            return Err(TurnError::RelayIps(self.relay_ips.clone()));
        }
        if self.relay_ports.is_empty() || self.relay_ports.contains(&0) {
            return Err(TurnError::RelayPorts(self.relay_ports.clone()));
        }
        Ok(())
    }
}
