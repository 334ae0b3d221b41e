//! The search for low hashes.

use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use sha2::block_api::compress256;

use super::{Path, fastest, on_every_core};
use crate::prover::Search;

/// The nonces that a path hashes in one call.
pub(super) const BATCH: usize = 512;
/// The nonces that a thread takes at a time: well under a millisecond of work, and at most 64 KiB of solutions.
const CHUNK: u64 = 16 * BATCH as u64;

pub(super) const INITIAL_STATE: [u32; 8] =
    [0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19];

/// Gives the first four bytes of SHA-256(seed ‖ nonce) for the nonces from a multiple of [`BATCH`] on.
pub(super) type Hashing = fn(&[u8; 32], u64) -> [u32; BATCH];

static HASHING: LazyLock<Hashing> =
    LazyLock::new(|| fastest(portable as Hashing, tuned(), |path| path(&[1; 32], 1 << 40)));

fn tuned() -> Vec<Path<Hashing>> {
    cfg_select! {
        target_arch = "x86_64" => super::sha_x86::paths(),
        _ => Vec::new(),
    }
}

/// Does now what the first search would otherwise do on the clock.
pub(in crate::prover) fn choose_hash_path() {
    LazyLock::force(&HASHING);
}

/// Counts up from nonce 0 until `enough`, given the number of solutions so far, says so.
pub(in crate::prover) fn search(seed: [u8; 32], target: u64, enough: impl Fn(usize) -> bool + Sync) -> Search {
    let (next, all) = (AtomicU64::new(0), Mutex::new(Vec::new()));
    // Chunks are taken in order and always finished, so no smaller solution is ever missed.
    on_every_core(|| {
        loop {
            let first = next.fetch_add(CHUNK, Ordering::Relaxed);
            let found = solutions(&seed, target, first..first + CHUNK);
            let mut all = all.lock();
            all.extend(found);
            if enough(all.len()) {
                break;
            }
        }
    });
    Search { solutions: all.into_inner(), hashes: next.into_inner() }
}

/// In increasing order, on this thread alone. Both ends of `nonces` are multiples of [`BATCH`].
pub(in crate::prover) fn solutions(seed: &[u8; 32], target: u64, nonces: Range<u64>) -> Vec<u64> {
    let (mut found, highest) = (Vec::new(), (target >> 32) as u32);
    for first in nonces.step_by(BATCH) {
        let starts = HASHING(seed, first);
        // No iterators here or below: unoptimised, they cost more than the hash.
        let mut at = 0;
        while at < BATCH {
            if starts[at] <= highest && score(seed, first + at as u64) < target {
                found.push(first + at as u64);
            }
            at += 1;
        }
    }
    found
}

/// The 40-byte message with SHA-256's padding and its length in bits.
pub(super) fn block(seed: &[u8; 32], nonce: u64) -> [u8; 64] {
    let mut block = [0; 64];
    block[..32].copy_from_slice(seed);
    block[32..40].copy_from_slice(&nonce.to_be_bytes());
    block[40] = 0x80;
    block[56..].copy_from_slice(&(40u64 * 8).to_be_bytes());
    block
}

fn score(seed: &[u8; 32], nonce: u64) -> u64 {
    let mut state = INITIAL_STATE;
    compress256(&mut state, &[block(seed, nonce)]);
    u64::from(state[0]) << 32 | u64::from(state[1])
}

/// `sha2` uses the SHA instructions of ARM and x86 where there are any, for one hash at a time.
fn portable(seed: &[u8; 32], first: u64) -> [u32; BATCH] {
    let (mut blocks, mut starts, mut at) = ([block(seed, first)], [0; BATCH], 0);
    while at < BATCH {
        // Only these two bytes change within a batch.
        blocks[0][38] = ((first + at as u64) >> 8) as u8;
        blocks[0][39] = at as u8;
        let mut state = INITIAL_STATE;
        compress256(&mut state, &blocks);
        starts[at] = state[0];
        at += 1;
    }
    starts
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::*;

    fn plain_score(seed: &[u8; 32], nonce: u64) -> u64 {
        let hash = Sha256::new().chain_update(seed).chain_update(nonce.to_be_bytes()).finalize();
        u64::from_be_bytes(hash[..8].try_into().unwrap())
    }

    #[test]
    fn every_path_that_this_cpu_can_run_gives_the_plain_hashes() {
        let seed = std::array::from_fn(|index| 7 * index as u8 + 30);
        for first in [0, 0xffff_fe00, 0x0123_4567_89ab_c200, u64::MAX - 511] {
            let expected = std::array::from_fn(|at| (plain_score(&seed, first + at as u64) >> 32) as u32);
            assert_eq!(portable(&seed, first), expected);
            for (name, path) in tuned() {
                assert_eq!(path(&seed, first), expected, "{name}");
            }
        }
    }

    #[test]
    fn all_eight_bytes_of_a_score_count() {
        let (lowest, nonce) = (512..1536).map(|nonce| (plain_score(&[7; 32], nonce), nonce)).min().unwrap();
        assert_eq!(solutions(&[7; 32], lowest + 1, 512..1536), [nonce]);
        assert!(solutions(&[7; 32], lowest, 512..1536).is_empty());
    }
}
