//! Both proofs on a GPU, in launches short enough to stop between.
#![expect(unsafe_code, reason = "nothing can check a kernel's arguments")]

mod multiply;
mod search;

use std::sync::Arc;

use cudarc::driver::sys::CUresult;
use cudarc::driver::{CudaContext, CudaFunction, CudaStream, DriverError, LaunchConfig};
use cudarc::nvrtc::Ptx;

use super::ProverError;
use crate::devices::Gpu;
use crate::devices::cuda::{explain, is_exclusive};

const HASH_RATE_PTX: &str = include_str!("../../../kernels/hash_rate.ptx");
const MATRIX_PTX: &str = include_str!("../../../kernels/matrix.ptx");

/// The kernels, loaded on one card.
pub(super) struct Card {
    pub(super) uuid: String,
    stream: Arc<CudaStream>,
    search: CudaFunction,
    expand: CudaFunction,
    multiply: CudaFunction,
    hash_tiles: CudaFunction,
}

impl Card {
    pub(super) fn open(gpu: &Gpu) -> Result<Self, ProverError> {
        let context = CudaContext::new(gpu.ordinal).map_err(|error| match is_exclusive(gpu) {
            true => ProverError::Occupied { uuid: gpu.uuid.clone(), cause: explain(error) },
            false => failure(&gpu.uuid, error),
        })?;
        // SAFETY: events order the work of several streams, and only one is used.
        unsafe { context.disable_event_tracking() };
        let load = || {
            let matrix = context.load_module(Ptx::from_src(MATRIX_PTX))?;
            Ok(Self {
                uuid: gpu.uuid.clone(),
                stream: context.default_stream(),
                search: context.load_module(Ptx::from_src(HASH_RATE_PTX))?.load_function("search")?,
                expand: matrix.load_function("expand")?,
                multiply: matrix.load_function("multiply")?,
                hash_tiles: matrix.load_function("hash_tiles")?,
            })
        };
        load().map_err(|error| failure(&gpu.uuid, error))
    }
}

fn shape(blocks: u32, threads_per_block: u32) -> LaunchConfig {
    LaunchConfig { grid_dim: (blocks, 1, 1), block_dim: (threads_per_block, 1, 1), shared_mem_bytes: 0 }
}

fn failure(uuid: &str, error: DriverError) -> ProverError {
    let (uuid, cause) = (uuid.to_owned(), explain(error));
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
