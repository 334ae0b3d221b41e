//! The matrix proof: a product of two square int8 matrices, committed to tile by tile and checked at random.

use std::time::Duration;

use chacha20::ChaCha8Rng;
use chacha20::rand_core::{Rng, SeedableRng};
use sha2::{Digest, Sha256};
use troupe_protocol::{PublicKey, Purpose};

use super::ProofError;
use super::merkle::{self, Hash};

/// The side of a tile.
pub const TILE: usize = 32;
/// A size is a multiple of this: the side of what one block of GPU threads computes.
pub const SIZE_STEP: u32 = 128;
/// Every sum stays exact in 32 bits, a matrix takes 256 MiB, and the tree 16 MiB.
pub const MAX_SIZE: u32 = 16384;
/// How many tiles are checked.
pub const SAMPLES: usize = 132;
/// With no more than this share of the tiles right, fewer than one proof in a million passes.
const PROVED_SHARE: f64 = 0.9;
/// The ChaCha8 stream of B's first column. That of A's first row is 0.
pub const FIRST_COLUMN: u64 = 1 << 32;

const SEED: Purpose = Purpose::new("troupe/v1/matrix-seed");

/// A tile's sums, by rows.
pub type Tile = [[i32; TILE]; TILE];

/// Asks for the Merkle root of the tiles of A × B, where both follow from the seed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Product {
    seed: [u8; 32],
    size: u32,
}

impl Product {
    /// `nonce` is the verifier's fresh randomness. `None` unless `size` is a positive multiple of [`SIZE_STEP`], up
    /// to [`MAX_SIZE`].
    pub fn new(nonce: &[u8; 32], verifier: &PublicKey, worker: &PublicKey, device: &str, size: u32) -> Option<Self> {
        let fields: [&[u8]; 5] =
            [nonce, verifier.as_bytes(), worker.as_bytes(), device.as_bytes(), &size.to_be_bytes()];
        let allowed = (1..=MAX_SIZE).contains(&size) && size.is_multiple_of(SIZE_STEP);
        allowed.then(|| Self { seed: Sha256::digest(SEED.message(&fields)).into(), size })
    }

    pub fn seed(&self) -> [u8; 32] {
        self.seed
    }

    pub fn size(&self) -> u32 {
        self.size
    }

    /// Tiles are numbered by rows, with this many in each.
    pub fn tiles_across(&self) -> u32 {
        self.size / TILE as u32
    }

    /// The rows of A, end to end, that make the tiles of this row of tiles.
    pub fn rows(&self, tile_row: u32) -> Vec<u8> {
        self.lines(u64::from(tile_row) * TILE as u64)
    }

    /// The columns of B, end to end, that make the tiles of this column of tiles.
    pub fn columns(&self, tile_column: u32) -> Vec<u8> {
        self.lines(FIRST_COLUMN + u64::from(tile_column) * TILE as u64)
    }

    fn lines(&self, first_stream: u64) -> Vec<u8> {
        let (mut lines, mut chacha) = (vec![0; TILE * self.size as usize], ChaCha8Rng::from_seed(self.seed));
        for (line, stream) in lines.chunks_mut(self.size as usize).zip(first_stream..) {
            chacha.set_stream(stream);
            chacha.fill_bytes(line);
        }
        lines
    }

    /// Computes one tile and hashes it.
    pub fn leaf(&self, index: u32) -> Hash {
        let across = self.tiles_across();
        leaf_of(&multiply(&self.rows(index / across), &self.columns(index % across)), index)
    }

    /// [`SAMPLES`] different tiles, or all if there are fewer. The worker must not learn them before it sends its root.
    pub fn draw(&self, random: &mut impl rand::Rng) -> Vec<u32> {
        let tiles = self.tiles_across().pow(2) as usize;
        rand::seq::index::sample(random, tiles, SAMPLES.min(tiles)).into_iter().map(|tile| tile as u32).collect()
    }

    /// Computes each of `tiles`, one at a time and in about 3 MiB, and follows its path to the root.
    pub fn check(&self, root: &Hash, tiles: &[u32], paths: &[impl AsRef<[u8]>]) -> Result<(), ProofError> {
        for (place, &tile) in tiles.iter().enumerate() {
            let reach = |path: &[u8]| merkle::root_of(self.leaf(tile), tile, self.tiles_across().pow(2), path);
            if paths.get(place).and_then(|path| reach(path.as_ref())) != Some(*root) {
                return Err(ProofError::WrongTile { tile });
            }
        }
        Ok(())
    }
}

/// The tile that [`TILE`] rows and as many columns of signed bytes make, on any CPU.
pub fn multiply(rows: &[u8], columns: &[u8]) -> Tile {
    // Every vector unit has a dot product of 16-bit numbers, and the compiler finds it.
    let widen = |lines: &[u8]| lines.iter().map(|&byte| i16::from(byte.cast_signed())).collect::<Vec<_>>();
    let (size, rows, columns) = (rows.len() / TILE, widen(rows), widen(columns));
    let dot = |row: usize, column: usize| {
        let (row, column) = (&rows[row * size..][..size], &columns[column * size..][..size]);
        // No iterators here: unoptimised, they cost several times the arithmetic.
        let (mut sum, mut at) = (0, 0);
        while at < size {
            sum += row[at] as i32 * column[at] as i32;
            at += 1;
        }
        sum
    };
    std::array::from_fn(|row| std::array::from_fn(|column| dot(row, column)))
}

/// SHA-256 of the sums and then the index, all big-endian.
pub fn leaf_of(tile: &Tile, index: u32) -> Hash {
    let bytes = tile.map(|row| row.map(i32::to_be_bytes));
    Sha256::new().chain_update(bytes.as_flattened().as_flattened()).chain_update(index.to_be_bytes()).finalize().into()
}

/// Multiplications and additions, by the schoolbook method.
pub(crate) fn operations(size: u32) -> f64 {
    2.0 * f64::from(size).powi(3)
}

/// The allowed size that comes nearest to so many operations.
pub(crate) fn size_for(operations: f64) -> u32 {
    let steps = ((operations / 2.0).cbrt() / f64::from(SIZE_STEP)).round() as u32;
    steps.clamp(1, MAX_SIZE / SIZE_STEP) * SIZE_STEP
}

/// The rate that a correct proof shows when its root came `elapsed` after the challenge, by the verifier's clock.
pub(crate) fn min_ops_per_sec(size: u32, elapsed: Duration) -> f64 {
    PROVED_SHARE * operations(size) / elapsed.as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proof::merkle::Tree;

    fn product(nonce: u8, verifier: u8, worker: u8, device: &str, size: u32) -> Option<Product> {
        let key = |byte| PublicKey::from_slice(&[byte; 32]).unwrap();
        Product::new(&[nonce; 32], &key(verifier), &key(worker), device, size)
    }

    fn solved() -> (Product, Vec<Hash>) {
        let product = product(1, 2, 3, "cpu", 128).unwrap();
        let leaves = (0..16).map(|tile| product.leaf(tile)).collect();
        (product, leaves)
    }

    fn check(product: &Product, leaves: &[Hash]) -> Result<(), ProofError> {
        let (tree, tiles) = (Tree::new(leaves.to_vec()), product.draw(&mut ChaCha8Rng::seed_from_u64(1)));
        product.check(&tree.root(), &tiles, &tiles.iter().map_while(|&tile| tree.path(tile)).collect::<Vec<_>>())
    }

    #[test]
    fn the_seed_and_root_are_those_of_a_separate_python_program() {
        let (product, leaves) = solved();
        assert_eq!(hex::encode(product.seed()), "c0227627e109454f454e4bb354defc4a9bb44f788e88181db407915b59dfe7c7");
        assert_eq!(check(&product, &leaves), Ok(()));
        assert_eq!(
            hex::encode(Tree::new(leaves).root()),
            "4484bedd65a1ff0a4d6dc7b2a134b9d2c20538d4d62b38f9fbc6ef2b8631d84b"
        );
    }

    #[test]
    fn a_proof_fits_no_other_challenge_verifier_worker_device_or_size() {
        let (_, leaves) = solved();
        for other in [
            product(9, 2, 3, "cpu", 128),
            product(1, 9, 3, "cpu", 128),
            product(1, 2, 9, "cpu", 128),
            product(1, 3, 2, "cpu", 128),
            product(1, 2, 3, "GPU-1", 128),
            product(1, 2, 3, "cpu", 256),
        ] {
            assert!(matches!(check(&other.unwrap(), &leaves), Err(ProofError::WrongTile { .. })));
        }
    }

    #[test]
    fn a_skipped_tile_or_a_missing_path_is_named() {
        let (product, mut leaves) = solved();
        let tree = Tree::new(leaves.clone());
        assert_eq!(
            product.check(&tree.root(), &[3, 4], &[tree.path(3).unwrap()]),
            Err(ProofError::WrongTile { tile: 4 })
        );
        leaves[11] = leaves[10];
        assert_eq!(check(&product, &leaves), Err(ProofError::WrongTile { tile: 11 }));
    }

    #[test]
    fn sizes_are_bounded() {
        for size in [0, 64, 129, MAX_SIZE + SIZE_STEP, u32::MAX - 127] {
            assert_eq!(product(1, 2, 3, "cpu", size), None);
        }
        assert_eq!([0.0, f64::NAN, operations(1000), f64::INFINITY].map(size_for), [128, 128, 1024, MAX_SIZE]);
    }

    #[test]
    fn nine_tenths_of_the_work_pass_less_than_once_in_a_million() {
        let mut tiles = product(1, 2, 3, "cpu", MAX_SIZE).unwrap().draw(&mut ChaCha8Rng::seed_from_u64(1));
        tiles.sort_unstable();
        tiles.dedup();
        assert!(PROVED_SHARE.powi(tiles.len() as i32) < 1e-6);
        assert!((512 * 500..512 * 512).contains(&tiles[tiles.len() - 1]));
    }
}
