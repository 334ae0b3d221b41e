//! The live allocations.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use rtc_stun::message::TransactionId;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::client::{Client, ClientId};
use super::lease::Lease;
use super::login::Login;
use super::quota::{Allowance, Owner};
use super::socket::Socket;

/// A bound socket, and the address that peers are told for it.
pub(super) struct Port {
    pub(super) socket: Arc<Socket>,
    pub(super) relayed: SocketAddr,
}

/// The port after an allocation's own, kept for whoever brings the token.
pub(super) struct Reservation {
    pub(super) port: Port,
    pub(super) expires: Instant,
}

pub(super) struct Allocation {
    pub(super) client: Client,
    pub(super) port: Port,
    pub(super) login: Arc<Login>,
    pub(super) owner: Owner,
    /// Shared by the owner's allocations.
    pub(super) allowance: Option<Arc<Mutex<Allowance>>>,
    /// Of the request that made it, to tell a retransmission from a second request.
    pub(super) transaction_id: TransactionId,
    pub(super) reservation_token: Option<[u8; 8]>,
    pub(super) lease: Mutex<Lease>,
}

struct Entry {
    allocation: Arc<Allocation>,
    reservation: Option<Reservation>,
    _stop_reading: DropGuard,
}

/// Bounded by the quotas, which are checked before each insertion.
pub(super) struct Table {
    by_client: HashMap<ClientId, Entry>,
    by_relayed: HashMap<SocketAddr, Arc<Allocation>>,
    size: Gauge,
}

impl Table {
    pub(super) fn new(size: Gauge) -> Self {
        Self { by_client: HashMap::new(), by_relayed: HashMap::new(), size }
    }

    pub(super) fn of_client(&self, client: ClientId) -> Option<Arc<Allocation>> {
        self.by_client.get(&client).map(|entry| entry.allocation.clone())
    }

    pub(super) fn at(&self, relayed: SocketAddr) -> Option<Arc<Allocation>> {
        self.by_relayed.get(&relayed).cloned()
    }

    /// Returns a token that is cancelled when the allocation ends.
    pub(super) fn insert(
        &mut self,
        allocation: Arc<Allocation>,
        reservation: Option<Reservation>,
    ) -> CancellationToken {
        let ended = CancellationToken::new();
        self.by_relayed.insert(allocation.port.relayed, allocation.clone());
        let client = allocation.client.id();
        self.by_client.insert(client, Entry { allocation, reservation, _stop_reading: ended.clone().drop_guard() });
        self.size.inc();
        ended
    }

    pub(super) fn remove(&mut self, client: ClientId) {
        if let Some(entry) = self.by_client.remove(&client) {
            self.by_relayed.remove(&entry.allocation.port.relayed);
            self.size.dec();
        }
    }

    pub(super) fn remove_where(&mut self, ends: impl Fn(&Allocation) -> bool) {
        let ending = self.by_relayed.values().filter(|allocation| ends(allocation));
        let clients: Vec<_> = ending.map(|allocation| allocation.client.id()).collect();
        clients.into_iter().for_each(|client| self.remove(client));
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.remove_where(|allocation| !allocation.lease.lock().is_live(now));
        for entry in self.by_client.values_mut() {
            entry.reservation.take_if(|reservation| reservation.expires <= now);
        }
    }

    /// How many ports `owner` holds, or everyone does; reserved ones count.
    pub(super) fn ports_held(&self, owner: Option<Owner>) -> usize {
        let held = self.by_client.values().filter(|entry| owner.is_none_or(|owner| entry.allocation.owner == owner));
        held.map(|entry| 1 + usize::from(entry.reservation.is_some())).sum()
    }

    pub(super) fn allowance_of(&self, owner: Owner) -> Option<Arc<Mutex<Allowance>>> {
        self.by_relayed.values().find(|allocation| allocation.owner == owner)?.allowance.clone()
    }

    pub(super) fn take_reserved(&mut self, token: [u8; 8], owner: Owner) -> Option<Port> {
        let mut owned = self.by_client.values_mut().filter(|entry| entry.allocation.owner == owner);
        let entry = owned.find(|entry| entry.allocation.reservation_token == Some(token))?;
        Some(entry.reservation.take()?.port)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::turn::lease::LIFETIME;

    fn port() -> Port {
        let socket = Socket::bind(([127, 0, 0, 1], 0).into(), false).unwrap();
        Port { relayed: socket.address, socket }
    }

    #[tokio::test]
    async fn a_reservation_and_then_its_allocation_expire() {
        let (start, port, next) = (Instant::now(), port(), port());
        let relayed = port.relayed;
        let allocation = Allocation {
            client: Client::Tunnel { number: 1, address: relayed, queue: tokio::sync::mpsc::channel(1).0 },
            port,
            login: Arc::new(Login { actor: "b@7/acme:Echo:1".parse().unwrap(), expires_at: 0, key: Vec::new() }),
            owner: Owner::Realm(7),
            allowance: None,
            transaction_id: TransactionId::default(),
            reservation_token: Some([1; 8]),
            lease: Mutex::new(Lease::new(start)),
        };
        let mut table = Table::new(Gauge::default());
        let reserved_for = Duration::from_secs(30);
        let ended = table.insert(allocation.into(), Some(Reservation { port: next, expires: start + reserved_for }));
        assert!(table.take_reserved([1; 8], Owner::Realm(8)).is_none());
        let states = [Duration::ZERO, reserved_for, LIFETIME].map(|elapsed| {
            table.expire(start + elapsed);
            (table.ports_held(None), table.at(relayed).is_some(), ended.is_cancelled())
        });
        assert_eq!(states, [(2, true, false), (1, true, false), (0, false, true)]);
    }
}
