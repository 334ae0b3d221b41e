//! Solving hash-rate challenges. Every function here blocks, and `gpu: None` means all cores of the CPU.

mod cpu;
mod cuda;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use troupe_jobs::CPU;
use troupe_jobs::proof::{Puzzle, SOLUTIONS};

use crate::devices::Gpu;

/// Long enough to be within a small factor of the true rate, which is all that choosing a target needs.
const ESTIMATE_TIME: Duration = Duration::from_millis(20);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProverError {
    #[error("the search was stopped before it had found {SOLUTIONS} solutions")]
    Stopped,
    #[error("a target of 0 has no solution; ask with a higher one")]
    Unsolvable,
    #[error("{uuid} failed: {cause}")]
    Device { uuid: String, cause: String },
    #[error("{uuid} is full, or held by another program: {cause}; try again when it is free")]
    Occupied { uuid: String, cause: String },
    #[error("{uuid} cannot run the proofs, which need compute capability 6.1 and driver 520, or later: {cause}")]
    TooOld { uuid: String, cause: String },
    #[error("{device} computes wrongly, so check it for overclocking or overheating")]
    Miscomputed { device: String },
}

/// The outcome of trying every nonce below `hashes`.
#[derive(Default)]
struct Search {
    /// In no order.
    solutions: Vec<u64>,
    hashes: u64,
}

/// The smallest [`SOLUTIONS`] solutions, which are the same on every device. `stop` is seen within milliseconds.
pub fn solve(gpu: Option<&Gpu>, puzzle: &Puzzle, stop: &AtomicBool) -> Result<Vec<u64>, ProverError> {
    if puzzle.target() == 0 {
        return Err(ProverError::Unsolvable);
    }
    let enough = |found| found >= SOLUTIONS || stop.load(Ordering::Relaxed);
    let Search { mut solutions, .. } = match gpu {
        Some(gpu) => cuda::Kernel::load(gpu)?.search(puzzle.seed(), puzzle.target(), enough)?,
        None => cpu::search(puzzle.seed(), puzzle.target(), enough),
    };
    if solutions.len() < SOLUTIONS {
        return Err(ProverError::Stopped);
    }
    solutions.sort_unstable();
    solutions.truncate(SOLUTIONS);
    puzzle
        .check(&solutions)
        .map_err(|_| ProverError::Miscomputed { device: gpu.map_or(CPU, |gpu| &gpu.uuid).into() })?;
    Ok(solutions)
}

/// One small launch, whose results must be the CPU's.
pub(crate) fn try_out(gpu: &Gpu) -> Result<(), ProverError> {
    let (seed, target) = ([0x5a; 32], u64::MAX >> 8);
    let mut found = cuda::Kernel::load(gpu)?.search(seed, target, |_| true)?;
    found.solutions.sort_unstable();
    let agree = found.solutions == cpu::solutions_below(&seed, target, found.hashes);
    if agree { Ok(()) } else { Err(ProverError::Miscomputed { device: gpu.uuid.clone() }) }
}

/// Hashes a second, from about 20 ms of work. The time that a GPU takes to load the kernel is left out.
pub fn estimate_rate(gpu: Option<&Gpu>) -> Result<f64, ProverError> {
    let kernel = gpu.map(cuda::Kernel::load).transpose()?;
    let start = Instant::now();
    let enough = |_| start.elapsed() >= ESTIMATE_TIME;
    let search = match &kernel {
        Some(kernel) => kernel.search([0; 32], 0, enough)?,
        None => cpu::search([0; 32], 0, enough),
    };
    Ok(search.hashes as f64 / start.elapsed().as_secs_f64())
}
