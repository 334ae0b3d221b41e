//! Whom an allocation is counted against, and how much they may relay.

use std::num::NonZeroU64;
use std::time::Instant;

use troupe_protocol::MemberId;

/// So that the largest datagram can pass at any rate.
const MIN_BURST_BYTES: f64 = 65_536.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Owner {
    Member(MemberId),
    /// Every actor of that realm that has no member.
    Realm(u32),
}

/// Bytes that an owner may still relay. It saves up one second's worth at most.
#[derive(Debug)]
pub(super) struct Allowance {
    bytes_per_second: f64,
    bytes: f64,
    updated: Instant,
}

impl Allowance {
    pub(super) fn new(bytes_per_second: NonZeroU64, now: Instant) -> Self {
        Self { bytes_per_second: bytes_per_second.get() as f64, bytes: f64::INFINITY, updated: now }
    }

    pub(super) fn spend(&mut self, bytes: usize, now: Instant) -> bool {
        let earned = now.duration_since(self.updated).as_secs_f64() * self.bytes_per_second;
        self.updated = self.updated.max(now);
        self.bytes = (self.bytes + earned).min(self.bytes_per_second.max(MIN_BURST_BYTES));
        let affordable = self.bytes >= bytes as f64;
        if affordable {
            self.bytes -= bytes as f64;
        }
        affordable
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_allowance_refills_at_its_rate_up_to_one_second() {
        let start = Instant::now();
        let mut allowance = Allowance::new(NonZeroU64::new(100_000).unwrap(), start);
        let mut kilobytes_at =
            |millis| (0..1000).filter(|_| allowance.spend(1000, start + Duration::from_millis(millis))).count();
        assert_eq!([0, 0, 250, 60_000].map(&mut kilobytes_at), [100, 0, 25, 100]);
    }
}
