//! The path's round trip, timed from ICE's own checks. The library keeps no such figure.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::packets::{BINDING_REQUEST, BINDING_SUCCESS, check_id};

/// Checks go out every 25 ms on each pair until one works.
const CHECKS_REMEMBERED: usize = 64;
const PRESUMED: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct RoundTrip {
    unanswered: VecDeque<([u8; 12], Instant)>,
    shortest: Option<Duration>,
}

impl RoundTrip {
    /// The shortest seen, since our own queues lengthen the others.
    pub(super) fn get(&self) -> Duration {
        self.shortest.unwrap_or(PRESUMED)
    }

    pub(super) fn sent(&mut self, datagram: &[u8], now: Instant) {
        if let Some(id) = check_id(datagram, BINDING_REQUEST) {
            self.unanswered.truncate(CHECKS_REMEMBERED - 1);
            self.unanswered.push_front((id, now));
        }
    }

    pub(super) fn received(&mut self, datagram: &[u8], now: Instant) {
        let Some(id) = check_id(datagram, BINDING_SUCCESS) else { return };
        let answered = self.unanswered.iter().rfind(|(asked, _)| *asked == id).map(|(_, when)| now - *when);
        self.shortest = self.shortest.into_iter().chain(answered).min();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stun(kind: [u8; 2], id: u8, attributes: u8) -> Vec<u8> {
        [&kind[..], &[0, attributes, 0x21, 0x12, 0xa4, 0x42], &[id; 12], &vec![0; attributes.into()]].concat()
    }

    #[test]
    fn checks_are_timed_bare_or_relayed_and_a_stun_servers_answers_are_not() {
        let (mut round_trip, start) = (RoundTrip::default(), Instant::now());
        let mut exchange = |wrapper: &[u8], id, attributes, millis| {
            round_trip.sent(&[wrapper, &stun(BINDING_REQUEST, id, attributes)].concat(), start);
            let answer = [wrapper, &stun(BINDING_SUCCESS, id, 44)].concat();
            round_trip.received(&answer, start + Duration::from_millis(millis));
            round_trip.get().as_millis()
        };
        assert_eq!(exchange(&[], 1, 8, 1), PRESUMED.as_millis());
        assert_eq!(exchange(&[], 2, 80, 300), 300);
        assert_eq!(exchange(&[0x40, 0, 0, 100], 3, 80, 20), 20);
        assert_eq!(exchange(&[], 4, 80, 50), 20);
    }
}
