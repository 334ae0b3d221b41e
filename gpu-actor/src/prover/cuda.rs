//! The search on a GPU, in launches short enough to stop between.
#![expect(unsafe_code, reason = "nothing can check a kernel's arguments")]

use std::sync::Arc;
use std::time::{Duration, Instant};

use cudarc::driver::sys::CUresult;
use cudarc::driver::{CudaContext, CudaFunction, CudaSlice, CudaStream, DriverError, LaunchConfig, PushKernelArg};
use cudarc::nvrtc::Ptx;

use super::{ProverError, Search};
use crate::devices::Gpu;
use crate::devices::cuda::{explain, is_exclusive};

const PTX: &str = include_str!("../../kernels/hash_rate.ptx");

/// The solutions that one launch can return (8 KiB). A launch that finds more is repeated with fewer nonces.
const CAPACITY: u64 = 1024;
/// Long beside the cost of a launch, and short enough for a desktop on the same card to stay smooth.
const LAUNCH_TIME: Duration = Duration::from_millis(10);
/// The nonces in the first launch, before the card's speed is known.
const FIRST_BATCH: u64 = 1 << 16;
const THREADS_PER_BLOCK: u32 = 256;
/// Enough to fill the largest card. Beyond it each thread takes several nonces, and hashes the seed's part once.
const MAX_BLOCKS: u64 = 4096;

/// The kernel, loaded on one card. Dropping it gives the card's memory back to jobs.
pub(super) struct Kernel<'a> {
    gpu: &'a Gpu,
    stream: Arc<CudaStream>,
    function: CudaFunction,
}

impl<'a> Kernel<'a> {
    pub(super) fn load(gpu: &'a Gpu) -> Result<Self, ProverError> {
        let context = CudaContext::new(gpu.ordinal).map_err(|error| match is_exclusive(gpu) {
            true => ProverError::Occupied { uuid: gpu.uuid.clone(), cause: explain(error) },
            false => failure(gpu, error),
        })?;
        let load = || {
            // SAFETY: events order the work of several streams, and only one is used.
            unsafe { context.disable_event_tracking() };
            let function = context.load_module(Ptx::from_src(PTX))?.load_function("search")?;
            Ok(Self { gpu, stream: context.default_stream(), function })
        };
        load().map_err(|error| failure(gpu, error))
    }

    /// Counts up from nonce 0 until `enough`, given the number of solutions so far, says so.
    pub(super) fn search(
        &self,
        seed: [u8; 32],
        target: u64,
        enough: impl Fn(usize) -> bool,
    ) -> Result<Search, ProverError> {
        let failed = |error| failure(self.gpu, error);
        let words: Vec<u32> = seed.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)).collect();
        let seed = self.stream.clone_htod(&words).map_err(failed)?;
        let mut results = self.stream.alloc_zeros(1 + CAPACITY as usize).map_err(failed)?;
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
                return Err(ProverError::Device { uuid: self.gpu.uuid.clone(), cause });
            }
            if enough(search.solutions.len()) {
                return Ok(search);
            }
        }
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
        let shape =
            LaunchConfig { grid_dim: (blocks, 1, 1), block_dim: (THREADS_PER_BLOCK, 1, 1), shared_mem_bytes: 0 };
        self.stream.memset_zeros(results)?;
        let mut call = self.stream.launch_builder(&self.function);
        call.arg(seed).arg(&target).arg(&first).arg(&count).arg(&mut *results).arg(&CAPACITY);
        // SAFETY: these are the arguments of `search` in hash_rate.cu, which reads 8 words of the seed and writes
        // at most 1 + CAPACITY results.
        unsafe { call.launch(shape) }?;
        let copied = self.stream.clone_dtoh(results)?;
        self.stream.synchronize()?;
        Ok(copied)
    }
}

/// The batch that should take [`LAUNCH_TIME`]. Growth is capped, since the time of a tiny launch is mostly noise.
fn next_batch(batch: u64, took: Duration) -> u64 {
    ((batch as f64 * LAUNCH_TIME.div_duration_f64(took).min(8.0)) as u64).max(CAPACITY)
}

fn failure(gpu: &Gpu, error: DriverError) -> ProverError {
    let (uuid, cause) = (gpu.uuid.clone(), explain(error));
    match error.0 {
        CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION
        | CUresult::CUDA_ERROR_INVALID_PTX
        | CUresult::CUDA_ERROR_NO_BINARY_FOR_GPU => ProverError::TooOld { uuid, cause },
        CUresult::CUDA_ERROR_OUT_OF_MEMORY | CUresult::CUDA_ERROR_DEVICE_UNAVAILABLE => {
            ProverError::Occupied { uuid, cause }
        }
        _ => ProverError::Device { uuid, cause: format!("{cause}; see what `nvidia-smi` says about it") },
    }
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
