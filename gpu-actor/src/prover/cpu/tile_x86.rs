//! A tile of the matrix product on x86-64. Several sums grow at once, so that each load serves more than one.
#![expect(unsafe_code, reason = "these instructions may run only where they were detected")]

use std::arch::x86_64::*;
use std::array::from_fn;

use troupe_jobs::proof::matrix::{TILE, Tile};

use super::Path;
use super::multiply::Multiplying;

/// Those that this CPU can run.
pub(super) fn paths() -> Vec<Path<Multiplying>> {
    let mut paths: Vec<Path<Multiplying>> = Vec::new();
    if is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vnni") {
        // SAFETY: detected just above.
        paths.push(("AVX-512 VNNI", |rows, columns| unsafe { vnni(rows, columns) }));
    }
    if is_x86_feature_detected!("avx2") {
        // SAFETY: likewise.
        paths.push(("AVX2", |rows, columns| unsafe { avx2(rows, columns) }));
    }
    paths
}

/// `COUNT` lines from the `first` on, each in pieces of `PIECE` bytes.
#[inline(always)]
fn pieces<const COUNT: usize, const PIECE: usize>(lines: &[u8], first: usize, size: usize) -> [&[[u8; PIECE]]; COUNT] {
    from_fn(|line| &lines[(first + line) * size..].as_chunks().0[..size / PIECE])
}

/// Widens to 16 bits, where `madd` is exact. The 8-bit `maddubs` would saturate.
#[target_feature(enable = "avx2")]
fn avx2(rows: &[u8], columns: &[u8]) -> Tile {
    // SAFETY: any 16 bytes are a vector.
    let load = |piece: [u8; 16]| _mm256_cvtepi8_epi16(unsafe { std::mem::transmute::<[u8; 16], __m128i>(piece) });
    let (size, mut tile) = (rows.len() / TILE, [[0; TILE]; TILE]);
    for top in (0..TILE).step_by(4) {
        for left in (0..TILE).step_by(2) {
            let (rows, columns) = (pieces::<4, 16>(rows, top, size), pieces::<2, 16>(columns, left, size));
            let mut sums = [[_mm256_setzero_si256(); 2]; 4];
            for at in 0..size / 16 {
                let columns = [load(columns[0][at]), load(columns[1][at])];
                for (sums, row) in sums.iter_mut().zip(rows) {
                    let row = load(row[at]);
                    sums[0] = _mm256_add_epi32(sums[0], _mm256_madd_epi16(row, columns[0]));
                    sums[1] = _mm256_add_epi32(sums[1], _mm256_madd_epi16(row, columns[1]));
                }
            }
            for (row, sums) in tile[top..].iter_mut().zip(sums) {
                for (sum, lanes) in row[left..].iter_mut().zip(sums) {
                    // SAFETY: any vector is 8 numbers.
                    *sum = unsafe { std::mem::transmute::<__m256i, [i32; 8]>(lanes) }.iter().sum();
                }
            }
        }
    }
    tile
}

/// `dpbusd` takes unsigned bytes on one side. So each byte of a row is raised by 128, and what that adds, 128 times
/// the sum of the column, is taken off again.
#[target_feature(enable = "avx512f,avx512vnni")]
fn vnni(rows: &[u8], columns: &[u8]) -> Tile {
    // SAFETY: any 64 bytes are a vector.
    let load = |piece: [u8; 64]| unsafe { std::mem::transmute::<[u8; 64], __m512i>(piece) };
    let (size, mut tile) = (rows.len() / TILE, [[0; TILE]; TILE]);
    let (zero, raise) = (_mm512_setzero_si512(), load([128; 64]));
    for left in (0..TILE).step_by(4) {
        let columns = pieces::<4, 64>(columns, left, size);
        let excess = columns.map(|column| {
            _mm512_reduce_add_epi32(
                column.iter().fold(zero, |sum, &piece| _mm512_dpbusd_epi32(sum, raise, load(piece))),
            )
        });
        for top in (0..TILE).step_by(4) {
            let (rows, mut sums) = (pieces::<4, 64>(rows, top, size), [[zero; 4]; 4]);
            for at in 0..size / 64 {
                for (sums, row) in sums.iter_mut().zip(rows) {
                    let raised = _mm512_xor_si512(load(row[at]), raise);
                    for (sum, column) in sums.iter_mut().zip(columns) {
                        *sum = _mm512_dpbusd_epi32(*sum, raised, load(column[at]));
                    }
                }
            }
            for (row, sums) in tile[top..].iter_mut().zip(sums) {
                for ((sum, lanes), excess) in row[left..].iter_mut().zip(sums).zip(excess) {
                    *sum = _mm512_reduce_add_epi32(lanes) - excess;
                }
            }
        }
    }
    tile
}
