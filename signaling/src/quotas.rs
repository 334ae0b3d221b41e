//! The limits that sockets share.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use parking_lot::Mutex;
use troupe_ais::limits::KeyedLimiter;
use troupe_protocol::{ErrorResponse, codes};

use crate::SignalingConfig;
use crate::peer::Account;

/// Counts sockets by a key, and holds no key that has none.
pub(crate) struct Tally<K> {
    counts: HashMap<K, usize>,
    total: usize,
}

impl<K> Default for Tally<K> {
    fn default() -> Self {
        Self { counts: HashMap::new(), total: 0 }
    }
}

impl<K: Hash + Eq> Tally<K> {
    pub(crate) fn of(&self, key: &K) -> usize {
        self.counts.get(key).copied().unwrap_or(0)
    }

    pub(crate) fn add(&mut self, key: K) {
        *self.counts.entry(key).or_default() += 1;
        self.total += 1;
    }

    pub(crate) fn remove(&mut self, key: &K) {
        let Some(count) = self.counts.get_mut(key) else { return };
        *count -= 1;
        self.total -= 1;
        if *count == 0 {
            self.counts.remove(key);
        }
    }
}

pub(crate) struct Quotas {
    config: SignalingConfig,
    sockets: Arc<Mutex<Tally<IpNet>>>,
    subnet_connections: KeyedLimiter<IpNet>,
    subnet_messages: KeyedLimiter<IpNet>,
    member_messages: KeyedLimiter<Account>,
}

/// One socket's place in the counts, given back on drop.
pub(crate) struct Seat {
    pub(crate) subnet: IpNet,
    sockets: Arc<Mutex<Tally<IpNet>>>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.sockets.lock().remove(&self.subnet);
    }
}

impl Quotas {
    pub(crate) fn new(config: &SignalingConfig) -> Self {
        Self {
            config: config.clone(),
            sockets: Arc::default(),
            subnet_connections: KeyedLimiter::new(config.subnet_connections.rate()),
            subnet_messages: KeyedLimiter::new(config.subnet_messages.rate()),
            member_messages: KeyedLimiter::new(config.member_messages.rate()),
        }
    }

    pub(crate) fn seat(&self, subnet: IpNet, now: Instant) -> Result<Seat, ErrorResponse> {
        if !self.subnet_connections.take(subnet, now) {
            return Err(too_many(format!("too many attempts to connect from {subnet}; wait a moment")));
        }
        let SignalingConfig { max_sockets, max_sockets_per_subnet, .. } = self.config;
        let mut sockets = self.sockets.lock();
        if sockets.total >= max_sockets {
            return Err(too_many(format!("the server has its limit of {max_sockets} sockets open; try again later")));
        }
        if sockets.of(&subnet) >= max_sockets_per_subnet {
            return Err(too_many(format!("{subnet} has its limit of {max_sockets_per_subnet} sockets open")));
        }
        sockets.add(subnet);
        Ok(Seat { subnet, sockets: self.sockets.clone() })
    }

    /// The member pays first, so that one over its own rate costs its neighbours nothing.
    pub(crate) fn charge(&self, account: Account, subnet: IpNet, now: Instant) -> Result<(), ErrorResponse> {
        if !self.member_messages.take(account, now) {
            return Err(over_rate("this member", self.config.member_messages.per_second));
        }
        if !self.subnet_messages.take(subnet, now) {
            return Err(over_rate(&subnet.to_string(), self.config.subnet_messages.per_second));
        }
        Ok(())
    }
}

pub(crate) fn over_rate(sender: &str, per_second: u32) -> ErrorResponse {
    too_many(format!("{sender} is over its rate of {per_second} messages a second; slow down"))
}

fn too_many(message: String) -> ErrorResponse {
    ErrorResponse::new(codes::TOO_MANY_REQUESTS, message)
}
