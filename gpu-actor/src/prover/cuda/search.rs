//! The search for low hashes.

use std::ops::Range;
use std::time::{Duration, Instant};

use cudarc::driver::{CudaSlice, DriverError, PushKernelArg};

use super::{Card, failure, shape};
use crate::prover::{ProverError, Search};

/// The solutions that one launch can return (8 KiB). A launch that finds more is repeated with fewer nonces.
const CAPACITY: u64 = 1024;
/// Long beside the cost of a launch, and short enough for a desktop on the same card to stay smooth.
const LAUNCH_TIME: Duration = Duration::from_millis(10);
/// The nonces in the first launch, before the card's speed is known.
const FIRST_BATCH: u64 = 1 << 16;
const THREADS_PER_BLOCK: u32 = 256;
/// Enough to fill the largest card. Beyond it each thread takes several nonces, and hashes the seed's part once.
const MAX_BLOCKS: u64 = 4096;

impl Card {
    /// Counts up from nonce 0 until `enough`, given the number of solutions so far, says so.
    pub(in crate::prover) fn search(
        &self,
        seed: [u8; 32],
        target: u64,
        enough: impl Fn(usize) -> bool,
    ) -> Result<Search, ProverError> {
        let failed = |error| failure(&self.uuid, error);
        let (seed, mut results) = self.search_buffers(seed).map_err(failed)?;
        let mut search = Search::default();
        let mut batch = FIRST_BATCH;
        loop {
            let start = Instant::now();
            let copied = self.launch(&seed, target, search.hashes, batch, &mut results).map_err(failed)?;
            let found = copied[0];
            if found <= CAPACITY {
                search.solutions.extend(&copied[1..=found as usize]);
                search.hashes += batch;
                batch = next_batch(batch, start.elapsed());
            } else if found <= batch {
                batch = (batch / 4).max(CAPACITY);
            } else {
                let cause = format!("it reports {found} solutions among {batch} nonces");
                return Err(ProverError::Device { uuid: self.uuid.clone(), cause });
            }
            if enough(search.solutions.len()) {
                return Ok(search);
            }
        }
    }

    /// In increasing order, from one launch. Those beyond [`CAPACITY`] are left out.
    pub(in crate::prover) fn solutions(
        &self,
        seed: [u8; 32],
        target: u64,
        nonces: Range<u64>,
    ) -> Result<Vec<u64>, ProverError> {
        let failed = |error| failure(&self.uuid, error);
        let (seed, mut results) = self.search_buffers(seed).map_err(failed)?;
        let copied =
            self.launch(&seed, target, nonces.start, nonces.end - nonces.start, &mut results).map_err(failed)?;
        let mut solutions = copied[1..][..copied[0].min(CAPACITY) as usize].to_vec();
        solutions.sort_unstable();
        Ok(solutions)
    }

    fn search_buffers(&self, seed: [u8; 32]) -> Result<(CudaSlice<u32>, CudaSlice<u64>), DriverError> {
        let words: Vec<u32> = seed.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)).collect();
        Ok((self.stream.clone_htod(&words)?, self.stream.alloc_zeros(1 + CAPACITY as usize)?))
    }

    /// Tries `count` nonces from `first` on, and returns a copy of `results`: a count, and then solutions.
    fn launch(
        &self,
        seed: &CudaSlice<u32>,
        target: u64,
        first: u64,
        count: u64,
        results: &mut CudaSlice<u64>,
    ) -> Result<Vec<u64>, DriverError> {
        let blocks = count.div_ceil(THREADS_PER_BLOCK.into()).min(MAX_BLOCKS) as u32;
        self.stream.memset_zeros(results)?;
        let mut call = self.stream.launch_builder(&self.search);
        call.arg(seed).arg(&target).arg(&first).arg(&count).arg(&mut *results).arg(&CAPACITY);
        // SAFETY: these are the arguments of `search` in hash_rate.cu, which reads 8 words of the seed and writes
        // at most 1 + CAPACITY results.
        unsafe { call.launch(shape(blocks, THREADS_PER_BLOCK)) }?;
        let copied = self.stream.clone_dtoh(results)?;
        self.stream.synchronize()?;
        Ok(copied)
    }
}

/// The batch that should take [`LAUNCH_TIME`]. Growth is capped, since the time of a tiny launch is mostly noise.
fn next_batch(batch: u64, took: Duration) -> u64 {
    ((batch as f64 * LAUNCH_TIME.div_duration_f64(took).min(8.0)) as u64).max(CAPACITY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_settle_on_the_launch_time() {
        assert_eq!(next_batch(1 << 20, LAUNCH_TIME), 1 << 20);
        assert_eq!(next_batch(1 << 20, LAUNCH_TIME * 4), 1 << 18);
        assert_eq!(next_batch(1 << 20, Duration::ZERO), 1 << 23);
        assert_eq!(next_batch(1 << 20, Duration::from_secs(3600)), CAPACITY);
    }
}
