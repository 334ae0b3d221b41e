//! Sizing a round from the one before it. Work is counted in hashes or operations.

use std::time::Duration;

/// A worker that misreports its times gets no more rounds than this.
pub(crate) const MAX_ROUNDS: usize = 5;
/// The time of a tiny round is mostly noise. Three such steps still lead from the smallest matrix to the largest.
const MAX_GROWTH: f64 = 256.0;

/// What one device was given, and how long it needed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Effort {
    pub(crate) work: f64,
    pub(crate) took: Duration,
}

/// The work for each device in another round, or `None` if this one says enough: if each device was busy for at least
/// half of `duration` and half of the round. No device can be given over `most`, which may shorten the round for all.
pub(crate) fn next_round(efforts: &[Effort], duration: Duration, most: f64) -> Option<Vec<f64>> {
    let seconds = |effort: &Effort| effort.took.as_secs_f64().max(1e-6);
    let aim = efforts.iter().map(|effort| seconds(effort) * most / effort.work).fold(duration.as_secs_f64(), f64::min);
    let longest = efforts.iter().map(seconds).fold(aim, f64::max);
    let resized = |effort: &Effort| effort.work * (aim / seconds(effort)).min(MAX_GROWTH);
    efforts.iter().any(|effort| seconds(effort) < longest / 2.0).then(|| efforts.iter().map(resized).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For a challenge of 4 s, after each device did 1000 in so many seconds.
    fn after(seconds: &[f64], most: f64) -> Option<Vec<f64>> {
        let effort = |&seconds| Effort { work: 1000.0, took: Duration::from_secs_f64(seconds) };
        next_round(&seconds.iter().map(effort).collect::<Vec<_>>(), Duration::from_secs(4), most)
    }

    #[test]
    fn a_round_that_was_far_too_short_is_repeated_harder() {
        assert_eq!(after(&[0.5], f64::INFINITY), Some(vec![8000.0]));
        assert_eq!(after(&[0.0], f64::INFINITY), Some(vec![256_000.0]));
        assert_eq!(after(&[2.0], f64::INFINITY), None);
        assert_eq!(after(&[20.0], f64::INFINITY), None);
    }

    #[test]
    fn no_device_is_left_waiting_for_a_slow_one() {
        assert_eq!(after(&[4.0, 16.0], f64::INFINITY), Some(vec![1000.0, 250.0]));
        assert_eq!(after(&[3.0, 5.0], f64::INFINITY), None);
    }

    #[test]
    fn a_device_that_has_all_it_can_be_given_sets_the_length() {
        assert_eq!(after(&[0.25], 1000.0), None);
        assert_eq!(after(&[0.25, 4.0], 2000.0), Some(vec![2000.0, 125.0]));
    }
}
