//! The search on every core.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use parking_lot::Mutex;
use sha2::block_api::compress256;

use super::Search;

/// The nonces that a thread takes at a time: well under a millisecond of work, and at most 32 KiB of solutions.
const CHUNK: u64 = 4096;

const INITIAL_STATE: [u32; 8] =
    [0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19];

/// Counts up from nonce 0 until `enough`, given the number of solutions so far, says so.
pub(super) fn search(seed: [u8; 32], target: u64, enough: impl Fn(usize) -> bool + Sync) -> Search {
    let next = AtomicU64::new(0);
    let solutions = Mutex::new(Vec::new());
    // Chunks are taken in order and always finished, so no smaller solution is ever missed.
    let work = || {
        loop {
            let found = search_chunk(&seed, target, next.fetch_add(CHUNK, Ordering::Relaxed));
            let mut solutions = solutions.lock();
            solutions.extend(found);
            if enough(solutions.len()) {
                break;
            }
        }
    };
    thread::scope(|scope| {
        for _ in 1..thread::available_parallelism().map_or(1, usize::from) {
            if let Err(error) = thread::Builder::new().name("prover".to_owned()).spawn_scoped(scope, work) {
                tracing::warn!("hashing on fewer cores, as a thread cannot be started: {error}");
                break;
            }
        }
        work();
    });
    Search { solutions: solutions.into_inner(), hashes: next.into_inner() }
}

/// In increasing order, on this thread alone.
pub(super) fn solutions_below(seed: &[u8; 32], target: u64, end: u64) -> Vec<u64> {
    let chunks = (0..end).step_by(CHUNK as usize);
    chunks.flat_map(|first| search_chunk(seed, target, first)).filter(|&nonce| nonce < end).collect()
}

fn search_chunk(seed: &[u8; 32], target: u64, first: u64) -> Vec<u64> {
    // The 40-byte message with SHA-256's padding and its length in bits.
    let mut block = [[0; 64]];
    block[0][..32].copy_from_slice(seed);
    block[0][32..40].copy_from_slice(&first.to_be_bytes());
    block[0][40] = 0x80;
    block[0][56..].copy_from_slice(&(40u64 * 8).to_be_bytes());

    // No iterators or slice methods here: unoptimised, they cost more than the hash.
    let mut found = Vec::new();
    let mut nonce = first;
    while nonce - first < CHUNK {
        // Only these two bytes change within a chunk.
        block[0][38] = (nonce >> 8) as u8;
        block[0][39] = nonce as u8;
        let mut state = INITIAL_STATE;
        compress256(&mut state, &block);
        if ((state[0] as u64) << 32 | state[1] as u64) < target {
            found.push(nonce);
        }
        nonce += 1;
    }
    found
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::*;

    #[test]
    fn all_eight_bytes_of_a_nonce_are_hashed() {
        let first = 0x0123_4567_89ab_c000;
        let hash = |nonce: u64| Sha256::new().chain_update([7; 32]).chain_update(nonce.to_be_bytes()).finalize();
        let expected: Vec<u64> = (first..first + CHUNK).filter(|&nonce| hash(nonce)[0] < 4).collect();
        assert_eq!(search_chunk(&[7; 32], 4 << 56, first), expected);
    }
}
