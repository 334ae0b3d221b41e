//! Solving hash-rate challenges. Every function here blocks, and `gpu: None` means all cores of the CPU.

mod cpu;
mod cuda;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use troupe_jobs::proof::{ProofError, Puzzle, SOLUTIONS};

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
    #[error("the device computes wrongly, so check it for overclocking or overheating: {0}")]
    Miscomputed(ProofError),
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
    puzzle.check(&solutions).map_err(ProverError::Miscomputed)?;
    Ok(solutions)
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
