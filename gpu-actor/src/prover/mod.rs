//! Meeting challenges. Every function here blocks, and `gpu: None` means all cores of the CPU.

mod cpu;
mod cuda;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use troupe_jobs::CPU;
use troupe_jobs::proof::matrix::Product;
use troupe_jobs::proof::merkle::Tree;
use troupe_jobs::proof::{Puzzle, SOLUTIONS};
use troupe_protocol::SecretKey;

use crate::devices::Gpu;

/// Long enough to be within a small factor of the true rate, which is all that a first round needs.
const ESTIMATE_TIME: Duration = Duration::from_millis(20);
/// These cross 2^32, so that both words of a nonce count.
const COMPARED_NONCES: std::ops::Range<u64> = 0xffff_8000..0x1_0000_8000;
/// Two bands of unequal height on a GPU.
const COMPARED_SIZE: u32 = 384;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProverError {
    #[error("the work was stopped before it was done")]
    Stopped,
    #[error("a target of 0 has no solution; ask with a higher one")]
    Unsolvable,
    #[error("{uuid} failed: {cause}")]
    Device { uuid: String, cause: String },
    #[error("{uuid} is full, or held by another program: {cause}; try again when it is free")]
    Occupied { uuid: String, cause: String },
    #[error("{uuid} cannot run the proofs, which need compute capability 6.1 and driver 520, or later: {cause}")]
    TooOld { uuid: String, cause: String },
    #[error("{device} computes {what} wrongly, so check it for overclocking or overheating")]
    Miscomputed { device: String, what: &'static str },
}

/// The outcome of trying every nonce below `hashes`.
#[derive(Default)]
struct Search {
    /// In no order.
    solutions: Vec<u64>,
    hashes: u64,
}

/// A device that is ready to work. Dropping it gives a card's memory back to jobs.
pub struct Prover(Option<cuda::Card>);

impl Prover {
    pub fn open(gpu: Option<&Gpu>) -> Result<Self, ProverError> {
        if gpu.is_none() {
            cpu::choose_hash_path();
        }
        gpu.map(cuda::Card::open).transpose().map(Self)
    }

    /// The smallest [`SOLUTIONS`] solutions, which are the same on every device. `stop` is seen within milliseconds.
    pub fn solve(&self, puzzle: &Puzzle, stop: &AtomicBool) -> Result<Vec<u64>, ProverError> {
        if puzzle.target() == 0 {
            return Err(ProverError::Unsolvable);
        }
        let enough = |found| found >= SOLUTIONS || stop.load(Ordering::Relaxed);
        let Search { mut solutions, .. } = self.search(puzzle.seed(), puzzle.target(), enough)?;
        if solutions.len() < SOLUTIONS {
            return Err(ProverError::Stopped);
        }
        solutions.sort_unstable();
        solutions.truncate(SOLUTIONS);
        puzzle.check(&solutions).map_err(|_| self.miscomputed("hashes"))?;
        Ok(solutions)
    }

    /// The tree of the product's tiles, which is the same on every device. `stop` is seen within a band of tiles.
    pub fn multiply(&self, product: &Product, stop: &AtomicBool) -> Result<Tree, ProverError> {
        let leaves = match &self.0 {
            Some(card) => card.leaves(product, stop)?,
            None => cpu::leaves(product, stop).ok_or(ProverError::Stopped)?,
        };
        // One tile is cheap, and lets a card that is plainly faulty be called that rather than dishonest.
        if leaves[0] != product.leaf(0) {
            return Err(self.miscomputed("matrices"));
        }
        Ok(Tree::new(leaves))
    }

    fn search(
        &self,
        seed: [u8; 32],
        target: u64,
        enough: impl Fn(usize) -> bool + Sync,
    ) -> Result<Search, ProverError> {
        match &self.0 {
            Some(card) => card.search(seed, target, enough),
            None => Ok(cpu::search(seed, target, enough)),
        }
    }

    fn miscomputed(&self, what: &'static str) -> ProverError {
        ProverError::Miscomputed { device: self.0.as_ref().map_or(CPU, |card| &card.uuid).to_owned(), what }
    }
}

/// Runs the kernels of both proofs on a little fresh work, and fails unless every result is the CPU's.
pub fn compare_with_cpu(gpu: &Gpu) -> Result<(), ProverError> {
    let (card, key) = (cuda::Card::open(gpu)?, SecretKey::generate().public());
    let product = Product::new(&[0; 32], &key, &key, &gpu.uuid, COMPARED_SIZE).expect("the size is allowed");
    let (seed, target, never) = (product.seed(), u64::MAX >> 8, AtomicBool::new(false));
    let what = if card.solutions(seed, target, COMPARED_NONCES)? != cpu::solutions(&seed, target, COMPARED_NONCES) {
        "hashes"
    } else if Some(card.leaves(&product, &never)?) != cpu::leaves(&product, &never) {
        "matrices"
    } else {
        return Ok(());
    };
    Err(ProverError::Miscomputed { device: gpu.uuid.clone(), what })
}

/// Hashes a second, from about 20 ms of work. The time that a GPU takes to load the kernels is left out.
pub fn estimate_rate(gpu: Option<&Gpu>) -> Result<f64, ProverError> {
    let prover = Prover::open(gpu)?;
    let start = Instant::now();
    let search = prover.search([0; 32], 0, |_| start.elapsed() >= ESTIMATE_TIME)?;
    Ok(search.hashes as f64 / start.elapsed().as_secs_f64())
}
