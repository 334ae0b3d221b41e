//! The provider's cap on bandwidth.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// How much unused time may be made up for. It lets a fast rate hold although timers tick only every millisecond.
const BURST: Duration = Duration::from_millis(100);
/// Transfers take turns of at most this size, so that one with large pieces gets no more than one with small ones.
const TURN_BYTES: u64 = 16 << 10;

/// One rate, shared evenly by all the transfers that wait on it.
#[derive(Debug)]
pub(crate) struct Throttle(Option<Mutex<Schedule>>);

impl Throttle {
    /// `None` is no cap. A rate of 0 counts as 1.
    pub(crate) fn new(bytes_per_sec: Option<u64>) -> Self {
        Self(bytes_per_sec.map(|rate| Mutex::new(Schedule::new(rate, Instant::now()))))
    }

    /// Waits until `bytes` more fit under the cap. Dropping this gives back all but the current turn.
    pub(crate) async fn pass(&self, mut bytes: u64) {
        let Some(schedule) = &self.0 else { return };
        while bytes > 0 {
            let now = Instant::now();
            let (booked, wait) = schedule.lock().book(bytes, now);
            bytes -= booked;
            if !wait.is_zero() {
                tokio::time::sleep_until(now + wait).await;
            }
        }
    }
}

#[derive(Debug)]
struct Schedule {
    bytes_per_sec: u64,
    /// When all that is booked will have passed.
    busy_until: Instant,
}

impl Schedule {
    fn new(bytes_per_sec: u64, now: Instant) -> Self {
        Self { bytes_per_sec: bytes_per_sec.max(1), busy_until: now }
    }

    /// Books the next turn, and returns how many of the `wanted` bytes it holds and how long they must wait.
    fn book(&mut self, wanted: u64, now: Instant) -> (u64, Duration) {
        let bytes = wanted.min((self.bytes_per_sec / 10).clamp(1, TURN_BYTES));
        let takes = Duration::from_nanos((bytes * 1_000_000_000).div_ceil(self.bytes_per_sec));
        self.busy_until = self.busy_until.max(now) + takes;
        (bytes, self.busy_until.saturating_duration_since(now + BURST))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// What each of some transfers, sending pieces of these sizes without pause, has passed after `seconds`.
    fn passed<const N: usize>(rate: u64, pieces: [u64; N], seconds: u64) -> [u64; N] {
        let start = Instant::now();
        let mut schedule = Schedule::new(rate, start);
        let (mut wakes, mut totals) = ([start; N], [0; N]);
        while let Some(next) = (0..N).filter(|&n| (wakes[n] - start).as_secs() < seconds).min_by_key(|&n| wakes[n]) {
            let (bytes, wait) = schedule.book(pieces[next] - totals[next] % pieces[next], wakes[next]);
            totals[next] += bytes;
            wakes[next] += Duration::from_millis(wait.as_nanos().div_ceil(1_000_000) as u64);
        }
        totals
    }

    #[test]
    fn the_rate_holds_from_a_trickle_to_ten_gigabits() {
        for rate in [100, 50_000, 1_250_000_000] {
            let [total] = passed(rate, [65_000], 10);
            assert!((rate * 10..=rate * 103 / 10).contains(&total), "{total} at {rate}");
        }
    }

    #[test]
    fn large_pieces_win_no_larger_share() {
        for total in passed(3_000_000, [16 << 10, 65_000, 1 << 30], 20) {
            assert!(total.abs_diff(20_000_000) < 500_000, "{total}");
        }
    }

    #[test]
    fn an_idle_hour_saves_up_only_one_burst() {
        let start = Instant::now();
        let (mut schedule, later) = (Schedule::new(1000, start), start + Duration::from_secs(3600));
        assert_eq!(schedule.book(5000, later), (100, Duration::ZERO));
        assert_eq!(schedule.book(4900, later), (100, Duration::from_millis(100)));
    }

    #[tokio::test]
    async fn only_a_cap_makes_a_transfer_wait() {
        assert!(Throttle::new(None).pass(u64::MAX).now_or_never().is_some());
        assert!(Throttle::new(Some(0)).pass(u64::MAX).now_or_never().is_none());
    }
}
