//! The matrix product, in squares of tiles, so that neither matrix is ever held whole.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use parking_lot::Mutex;
use troupe_jobs::proof::matrix::{self, Product, TILE, Tile};
use troupe_jobs::proof::merkle::Hash;

use super::{Path, cores, fastest, on_every_core};

/// The side of a square, in tiles. A thread holds the square's rows and one tile's columns: up to 8.5 MiB. With a
/// smaller square, more of the time goes into making the same lines again.
const MAX_SIDE: u32 = 16;
/// With fewer squares than this for each, cores would idle at the end.
const SQUARES_PER_CORE: usize = 4;

/// Like [`matrix::multiply`], for lines whose length is a multiple of 64.
pub(super) type Multiplying = fn(&[u8], &[u8]) -> Tile;

static MULTIPLYING: LazyLock<Multiplying> = LazyLock::new(|| {
    let (rows, columns) = (varied(1, 512), varied(2, 512));
    fastest(matrix::multiply as Multiplying, tuned(), |path| path(&rows, &columns))
});

fn tuned() -> Vec<Path<Multiplying>> {
    cfg_select! {
        target_arch = "x86_64" => super::tile_x86::paths(),
        _ => Vec::new(),
    }
}

/// A tile's lines, with no two alike.
fn varied(salt: u32, size: usize) -> Vec<u8> {
    (salt..).map(|at| (at.wrapping_mul(at).wrapping_mul(0x9e37_79b9) >> 24) as u8).take(TILE * size).collect()
}

/// The hash of every tile, unless `stop` is set first.
pub(in crate::prover) fn leaves(product: &Product, stop: &AtomicBool) -> Option<Vec<Hash>> {
    let (across, multiply) = (product.tiles_across(), *MULTIPLYING);
    let side = (across / (((cores() * SQUARES_PER_CORE).isqrt() + 1) as u32)).clamp(1, MAX_SIDE);
    let squares_across = across.div_ceil(side);
    let span = |square: u32| square * side..across.min((square + 1) * side);
    let (next, leaves) = (AtomicU32::new(0), Mutex::new(vec![[0; 32]; across.pow(2) as usize]));
    on_every_core(|| {
        let squares = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for square in squares.take_while(|&square| square < squares_across.pow(2)) {
            let band: Vec<_> = span(square / squares_across).map(|row| (row, product.rows(row))).collect();
            for column in span(square % squares_across) {
                if stop.load(Ordering::Relaxed) {
                    return;
                }
                let columns = product.columns(column);
                for (row, rows) in &band {
                    let index = row * across + column;
                    let leaf = matrix::leaf_of(&multiply(rows, &columns), index);
                    leaves.lock()[index as usize] = leaf;
                }
            }
        }
    });
    (!stop.load(Ordering::Relaxed)).then(|| leaves.into_inner())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_path_that_this_cpu_can_run_gives_the_portable_sums() {
        for size in [128, 384] {
            let (rows, columns) = (varied(3, size), varied(1000, size));
            for (name, path) in tuned() {
                assert_eq!(path(&rows, &columns), matrix::multiply(&rows, &columns), "{name}");
            }
        }
    }

    #[test]
    fn the_largest_sums_are_exact_on_every_path() {
        let size = matrix::MAX_SIZE as usize;
        // Lines of -128 and of 127 in turn.
        let lines = [vec![0x80; size], vec![0x7f; size]].concat().repeat(TILE / 2);
        let sum = |row: usize, column: usize| [-128, 127][row % 2] * [-128, 127][column % 2] * size as i32;
        let expected: Tile = std::array::from_fn(|row| std::array::from_fn(|column| sum(row, column)));
        for (name, path) in tuned().into_iter().chain([("portable", matrix::multiply as Multiplying)]) {
            assert_eq!(path(&lines, &lines), expected, "{name}");
        }
    }
}
