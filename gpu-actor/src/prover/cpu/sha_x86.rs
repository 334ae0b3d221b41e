//! Many SHA-256 hashes at once on x86-64.
#![expect(unsafe_code, reason = "these instructions may run only where they were detected")]

use std::arch::x86_64::*;

use super::Path;
use super::search::{BATCH, Hashing, INITIAL_STATE, block};

const ROUND_CONSTANTS: [u32; 64] = [
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5, 0xd807aa98,
    0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174, 0xe49b69c1, 0xefbe4786,
    0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da, 0x983e5152, 0xa831c66d, 0xb00327c8,
    0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967, 0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13,
    0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85, 0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819,
    0xd6990624, 0xf40e3585, 0x106aa070, 0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a,
    0x5b9cca4f, 0x682e6ff3, 0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7,
    0xc67178f2,
];

/// Hashes in flight, since each SHA instruction waits for the one before it. More would not fit the registers.
const INTERLEAVED: usize = 2;

/// Those that this CPU can run.
pub(super) fn paths() -> Vec<Path<Hashing>> {
    let mut paths: Vec<Path<Hashing>> = Vec::new();
    if is_x86_feature_detected!("avx512f") {
        // SAFETY: detected just above.
        paths.push(("AVX-512", |seed, first| unsafe { avx512(seed, first) }));
    }
    if is_x86_feature_detected!("sha") && is_x86_feature_detected!("sse4.1") {
        // SAFETY: likewise.
        paths.push(("SHA-NI", |seed, first| unsafe { sha_ni(seed, first) }));
    }
    if is_x86_feature_detected!("avx2") {
        // SAFETY: likewise.
        paths.push(("AVX2", |seed, first| unsafe { avx2(seed, first) }));
    }
    paths
}

/// Repeats `body` for each value, with no loop left for the compiler to keep.
macro_rules! unrolled {
    ($name:ident in [$($value:literal)*] $body:block) => { $({ let $name: usize = $value; $body })* };
}

fn words(seed: &[u8; 32], nonce: u64) -> [u32; 16] {
    let block = block(seed, nonce);
    std::array::from_fn(|index| u32::from_be_bytes(block.as_chunks().0[index]))
}

#[target_feature(enable = "avx512f")]
fn avx512(seed: &[u8; 32], first: u64) -> [u32; BATCH] {
    in_lanes(words(seed, first))
}

#[target_feature(enable = "avx2")]
fn avx2(seed: &[u8; 32], first: u64) -> [u32; BATCH] {
    in_lanes(words(seed, first))
}

/// One loop with no branch in it. The compiler gives each nonce a lane of the caller's widest vectors, and moves what
/// depends only on the seed out of the loop.
#[inline(always)]
fn in_lanes(message: [u32; 16]) -> [u32; BATCH] {
    let mut starts = [0; BATCH];
    for (start, offset) in starts.iter_mut().zip(0..) {
        let (mut state, mut w) = (INITIAL_STATE, message);
        w[9] |= offset;
        unrolled!(sixteen in [0 16 32 48] {
            unrolled!(step in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] { round(&mut state, &mut w, sixteen + step) });
        });
        *start = state[0].wrapping_add(INITIAL_STATE[0]);
    }
    starts
}

#[inline(always)]
fn round(state: &mut [u32; 8], w: &mut [u32; 16], number: usize) {
    if number >= 16 {
        let (early, late) = (w[(number - 15) % 16], w[(number - 2) % 16]);
        w[number % 16] = w[number % 16]
            .wrapping_add(early.rotate_right(7) ^ early.rotate_right(18) ^ early >> 3)
            .wrapping_add(w[(number - 7) % 16])
            .wrapping_add(late.rotate_right(17) ^ late.rotate_right(19) ^ late >> 10);
    }
    let [a, b, c, d, e, f, g, h] = *state;
    let from_e = (e.rotate_right(6) ^ e.rotate_right(11) ^ e.rotate_right(25)).wrapping_add(g ^ e & (f ^ g));
    let from_a = (a.rotate_right(2) ^ a.rotate_right(13) ^ a.rotate_right(22)).wrapping_add(b ^ (a ^ b) & (b ^ c));
    let shared = h.wrapping_add(ROUND_CONSTANTS[number]).wrapping_add(w[number % 16]).wrapping_add(from_e);
    *state = [shared.wrapping_add(from_a), a, b, c, shared.wrapping_add(d), e, f, g];
}

/// One hash in the layout of the SHA instructions.
#[derive(Clone, Copy)]
struct Flight {
    abef: __m128i,
    cdgh: __m128i,
    /// The last 16 words of the schedule.
    w: [__m128i; 4],
}

impl Flight {
    /// Rounds `4 * group` and the three after it.
    #[inline]
    #[target_feature(enable = "sha,sse4.1")]
    fn four_rounds(&mut self, group: usize) {
        let w = &mut self.w;
        if group >= 4 {
            let (previous, before) = (w[(group + 3) % 4], w[(group + 2) % 4]);
            let early = _mm_sha256msg1_epu32(w[group % 4], w[(group + 1) % 4]);
            w[group % 4] = _mm_sha256msg2_epu32(_mm_add_epi32(early, _mm_alignr_epi8::<4>(previous, before)), previous);
        }
        let added = _mm_add_epi32(w[group % 4], vector(ROUND_CONSTANTS.as_chunks().0[group]));
        self.cdgh = _mm_sha256rnds2_epu32(self.cdgh, self.abef, added);
        self.abef = _mm_sha256rnds2_epu32(self.abef, self.cdgh, _mm_shuffle_epi32::<0b1110>(added));
    }
}

#[inline]
#[target_feature(enable = "sse4.1")]
fn vector(lowest_first: [u32; 4]) -> __m128i {
    let [a, b, c, d] = lowest_first;
    _mm_setr_epi32(a as i32, b as i32, c as i32, d as i32)
}

#[target_feature(enable = "sha,sse4.1")]
fn sha_ni(seed: &[u8; 32], first: u64) -> [u32; BATCH] {
    let ([a, b, c, d, e, f, g, h], message) = (INITIAL_STATE, words(seed, first));
    let w = std::array::from_fn(|group| vector(message.as_chunks().0[group]));
    let mut seeded = Flight { abef: vector([f, e, b, a]), cdgh: vector([h, g, d, c]), w };
    // The first eight rounds read only the seed.
    unrolled!(group in [0 1] { seeded.four_rounds(group) });

    let mut starts = [0; BATCH];
    for (starts, offset) in starts.as_chunks_mut::<INTERLEAVED>().0.iter_mut().zip((0..).step_by(INTERLEAVED)) {
        let mut flights = [seeded; INTERLEAVED];
        for (flight, offset) in flights.iter_mut().zip(offset..) {
            flight.w[2] = _mm_or_si128(flight.w[2], vector([0, offset, 0, 0]));
        }
        unrolled!(group in [2 3 4 5 6 7 8 9 10 11 12 13 14 15] {
            for flight in &mut flights {
                flight.four_rounds(group);
            }
        });
        for (start, flight) in starts.iter_mut().zip(flights) {
            *start = a.wrapping_add(_mm_extract_epi32::<3>(flight.abef) as u32);
        }
    }
    starts
}
