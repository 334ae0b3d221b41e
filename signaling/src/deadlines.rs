//! The timers of one socket.

use std::time::{Duration, Instant};

/// actr pings the WebSocket every 5 s whatever the heartbeat, so this is many misses.
const LEAST_SILENCE: Duration = Duration::from_secs(60);
/// Keeps a far-off expiry within what an `Instant` holds. Each envelope sets the timer anew.
const LONGEST_CREDENTIAL_SECS: u64 = 365 * 86_400;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Timer {
    /// The key has not been proved.
    Proof,
    /// Heartbeats are missing.
    Heartbeat,
    /// The credential ran out and no other has been shown.
    Credential,
    /// Nothing at all has been heard.
    Silence,
}

const TIMERS: [Timer; 4] = [Timer::Proof, Timer::Heartbeat, Timer::Credential, Timer::Silence];

pub(crate) struct Deadlines {
    /// Three heartbeats, and half of one for delay. That is also the time an actr actor needs to show a new
    /// credential: its next Ping is refused, it renews, and the Ping after that brings the new one.
    grace: Duration,
    times: [Option<Instant>; TIMERS.len()],
}

impl Deadlines {
    pub(crate) fn new(heartbeat: Duration) -> Self {
        // Actors are told the interval in whole seconds.
        Self { grace: heartbeat.max(Duration::from_secs(1)) * 7 / 2, times: [None; _] }
    }

    pub(crate) fn set(&mut self, timer: Timer, time: Option<Instant>) {
        self.times[timer as usize] = time;
    }

    pub(crate) fn heard(&mut self, now: Instant) {
        self.set(Timer::Silence, Some(now + LEAST_SILENCE.max(2 * self.grace)));
    }

    pub(crate) fn heartbeat(&mut self, now: Instant) {
        self.set(Timer::Heartbeat, Some(now + self.grace));
    }

    /// An older credential, shown after a newer one, takes no time away.
    pub(crate) fn credential(&mut self, secs_left: u64, now: Instant) {
        let end = now + Duration::from_secs(secs_left.min(LONGEST_CREDENTIAL_SECS)) + self.grace;
        self.set(Timer::Credential, self.times[Timer::Credential as usize].max(Some(end)));
    }

    pub(crate) fn earliest(&self) -> Option<Instant> {
        self.times.iter().flatten().min().copied()
    }

    /// Takes one timer that has run out.
    pub(crate) fn take_due(&mut self, now: Instant) -> Option<Timer> {
        TIMERS.into_iter().find(|timer| self.times[*timer as usize].take_if(|time| *time <= now).is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_fire_once_and_in_their_order() {
        let start = Instant::now();
        let at = |secs| start + Duration::from_secs(secs);
        let mut deadlines = Deadlines::new(Duration::from_secs(10));
        deadlines.heard(start);
        deadlines.heartbeat(start);
        deadlines.credential(20, start);
        deadlines.credential(5, start);
        for (secs, timer) in [(35, Timer::Heartbeat), (55, Timer::Credential), (70, Timer::Silence)] {
            assert_eq!(deadlines.earliest(), Some(at(secs)));
            assert_eq!(deadlines.take_due(at(secs - 1)), None);
            assert_eq!(deadlines.take_due(at(secs)), Some(timer));
        }
        assert_eq!(deadlines.earliest(), None);
    }
}
