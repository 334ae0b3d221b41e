//! Waiting longer after each failure.

use std::time::Duration;

/// Delays that double up to a limit. Each is drawn from the upper half of its range, so that actors which lost the
/// server together do not come back together.
#[derive(Debug, Clone)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        let first = first.min(longest);
        Self { first, longest, next: first }
    }

    pub fn next_delay(&mut self) -> Duration {
        let ceiling = self.next;
        self.next = ceiling.saturating_mul(2).min(self.longest);
        ceiling - (ceiling / 2).mul_f64(rand::random())
    }

    /// Starts again from the first delay, as after a success.
    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_the_limit_and_start_again() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
        for _ in 0..2 {
            for ceiling in [1, 2, 4, 5, 5].map(Duration::from_secs) {
                assert!((ceiling / 2..=ceiling).contains(&backoff.next_delay()));
            }
            backoff.reset();
        }
    }
}
