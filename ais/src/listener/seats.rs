//! Counting open connections.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use parking_lot::Mutex;

use crate::limits::subnet;

pub(super) struct Seats {
    max_total: usize,
    max_per_subnet: usize,
    taken: Arc<Mutex<Taken>>,
}

#[derive(Default)]
struct Taken {
    total: usize,
    by_subnet: HashMap<IpNet, usize>,
}

/// One connection's place in the counts, given up on drop.
pub(super) struct Seat {
    subnet: Option<IpNet>,
    taken: Arc<Mutex<Taken>>,
}

impl Seats {
    pub(super) fn new(max_total: usize, max_per_subnet: usize) -> Self {
        Self { max_total, max_per_subnet, taken: Arc::default() }
    }

    pub(super) fn take(&self, address: IpAddr) -> Option<Seat> {
        let subnet = subnet(address);
        let mut taken = self.taken.lock();
        if taken.total >= self.max_total || taken.by_subnet.get(&subnet).unwrap_or(&0) >= &self.max_per_subnet {
            tracing::debug!(%subnet, "too many connections; closing a new one");
            return None;
        }
        taken.total += 1;
        *taken.by_subnet.entry(subnet).or_default() += 1;
        Some(Seat { subnet: Some(subnet), taken: self.taken.clone() })
    }
}

impl Seat {
    /// For a WebSocket, whose handler has limits of its own and can see past a proxy.
    pub(super) fn leave_subnet(&mut self) {
        let Some(subnet) = self.subnet.take() else { return };
        if let Entry::Occupied(mut count) = self.taken.lock().by_subnet.entry(subnet) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.leave_subnet();
        self.taken.lock().total -= 1;
    }
}
