//! Staying under the rate that the server allows.

use std::time::Duration;

use tokio::time::Instant;

/// Keeps below the server's figures, since messages that leave evenly can arrive in a bunch.
pub(super) struct Pacer {
    interval: Duration,
    /// How far ahead of an even pace a burst may run.
    lead: Duration,
    /// When the messages so far would have been sent at an even pace.
    even: Instant,
}

impl Pacer {
    pub(super) fn new(per_second: u32, burst: u32, now: Instant) -> Self {
        let interval = Duration::from_millis(1100) / per_second.max(1);
        Self { interval, lead: interval * (burst / 4 * 3), even: now }
    }

    pub(super) fn interval(&self) -> Duration {
        self.interval
    }

    /// Counts one message, and says how long it must wait.
    pub(super) fn delay(&mut self, now: Instant) -> Duration {
        let ahead = self.even.saturating_duration_since(now);
        self.even = now + ahead + self.interval;
        ahead.saturating_sub(self.lead)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_free_and_the_rest_keeps_under_the_rate() {
        let start = Instant::now();
        let mut pacer = Pacer::new(100, 40, start);
        let mut now = start;
        for sent in 1..=1000 {
            now += pacer.delay(now);
            assert_eq!(now == start, sent <= 31);
            assert!(f64::from(sent) <= 40.0 + 100.0 * (now - start).as_secs_f64());
        }
        assert!(now - start < Duration::from_secs(11));
        assert_eq!(pacer.delay(now + Duration::from_secs(1)), Duration::ZERO);
    }
}
