//! The limits that an operator can change.

use std::time::Duration;

use troupe_ais::limits::Rate;

/// The limits of a signaling server. Actors that came in with a realm secret count as one member for each realm,
/// and a subnet is a /24 or a /64.
#[derive(Debug, Clone)]
pub struct SignalingConfig {
    pub(crate) max_sockets: usize,
    pub(crate) max_sockets_per_member: usize,
    pub(crate) max_sockets_per_subnet: usize,
    pub(crate) subnet_connections: Pace,
    pub(crate) socket_messages: Pace,
    pub(crate) member_messages: Pace,
    pub(crate) subnet_messages: Pace,
    pub(crate) send_queue_bytes: usize,
    pub(crate) send_timeout: Duration,
    pub(crate) proof_timeout: Duration,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Pace {
    pub(crate) per_second: u32,
    pub(crate) burst: u32,
}

impl Pace {
    fn new(per_second: u32, burst: u32) -> Self {
        Self { per_second: per_second.max(1), burst: burst.max(1) }
    }

    pub(crate) fn rate(self) -> Rate {
        Rate::new(self.per_second.into(), self.burst)
    }
}

impl Default for SignalingConfig {
    fn default() -> Self {
        Self {
            // Under 2 GB of idle sockets.
            max_sockets: 50_000,
            // A rack of machines under one membership, and a campus behind one NAT.
            max_sockets_per_member: 2000,
            max_sockets_per_subnet: 5000,
            // A full subnet is back within 10 s of a restart.
            subnet_connections: Pace::new(500, 2000),
            // One link takes about 20 messages from each end, so the burst sets up 200 at once.
            socket_messages: Pace::new(200, 4000),
            member_messages: Pace::new(2000, 20_000),
            subnet_messages: Pace::new(5000, 50_000),
            // The descriptions and candidates of 100 peers that dial at once, twice over.
            send_queue_bytes: 1 << 20,
            send_timeout: Duration::from_secs(10),
            proof_timeout: Duration::from_secs(5),
        }
    }
}

impl SignalingConfig {
    /// Open sockets in all; 50,000 by default.
    #[must_use]
    pub fn max_sockets(self, max_sockets: usize) -> Self {
        Self { max_sockets, ..self }
    }

    /// Connected actors of one member; 2,000 by default.
    #[must_use]
    pub fn max_sockets_per_member(self, max_sockets_per_member: usize) -> Self {
        Self { max_sockets_per_member, ..self }
    }

    /// Open sockets from one subnet; 5,000 by default.
    #[must_use]
    pub fn max_sockets_per_subnet(self, max_sockets_per_subnet: usize) -> Self {
        Self { max_sockets_per_subnet, ..self }
    }

    /// Attempts to connect from one subnet; by default 500 a second, and 2,000 at once.
    #[must_use]
    pub fn subnet_connection_rate(self, per_second: u32, burst: u32) -> Self {
        Self { subnet_connections: Pace::new(per_second, burst), ..self }
    }

    /// Messages on one socket; by default 200 a second, and 4,000 at once.
    #[must_use]
    pub fn socket_message_rate(self, per_second: u32, burst: u32) -> Self {
        Self { socket_messages: Pace::new(per_second, burst), ..self }
    }

    /// Messages from one member's actors, heartbeats aside; by default 2,000 a second, and 20,000 at once.
    #[must_use]
    pub fn member_message_rate(self, per_second: u32, burst: u32) -> Self {
        Self { member_messages: Pace::new(per_second, burst), ..self }
    }

    /// Messages from one subnet, heartbeats aside; by default 5,000 a second, and 50,000 at once.
    #[must_use]
    pub fn subnet_message_rate(self, per_second: u32, burst: u32) -> Self {
        Self { subnet_messages: Pace::new(per_second, burst), ..self }
    }

    /// How much may wait for one socket; 1 MiB by default.
    #[must_use]
    pub fn send_queue_bytes(self, send_queue_bytes: usize) -> Self {
        Self { send_queue_bytes, ..self }
    }

    /// How long a socket may leave a message unread before it is dropped; 10 s by default.
    #[must_use]
    pub fn send_timeout(self, send_timeout: Duration) -> Self {
        Self { send_timeout, ..self }
    }

    /// How long an actor has to prove its key; 5 s by default.
    #[must_use]
    pub fn proof_timeout(self, proof_timeout: Duration) -> Self {
        Self { proof_timeout, ..self }
    }
}
