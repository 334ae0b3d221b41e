//! The matrix product, a band of rows at a time. Only the hashes of its tiles leave the card.

use std::sync::atomic::{AtomicBool, Ordering};

use cudarc::driver::{CudaSlice, DriverError, PushKernelArg};
use troupe_jobs::proof::matrix::{FIRST_COLUMN, Product, SIZE_STEP, TILE};
use troupe_jobs::proof::merkle::Hash;

use super::{Card, failure, shape};
use crate::prover::ProverError;

/// Enough to fill the largest card. At the largest size B takes 256 MiB, a band of A 16 MiB and its sums 64 MiB.
const MAX_BAND_ROWS: u32 = 1024;
const TILE_SUMS: u32 = (TILE * TILE) as u32;

/// The card's memory for one product.
struct Buffers {
    key: CudaSlice<u32>,
    a: CudaSlice<u32>,
    b: CudaSlice<u32>,
    tiles: CudaSlice<u32>,
    leaves: CudaSlice<u32>,
}

impl Card {
    /// The hash of every tile.
    pub(in crate::prover) fn leaves(&self, product: &Product, stop: &AtomicBool) -> Result<Vec<Hash>, ProverError> {
        let (failed, size) = (|error| failure(&self.uuid, error), product.size());
        // Even a small product has two bands, so that the comparison with the CPU covers the step between them.
        let band_rows = (size / 2).next_multiple_of(SIZE_STEP).min(MAX_BAND_ROWS);
        let mut buffers = self.prepare(product, band_rows).map_err(failed)?;
        let mut leaves = Vec::with_capacity(product.tiles_across().pow(2) as usize);
        for top in (0..size).step_by(band_rows as usize) {
            if stop.load(Ordering::Relaxed) {
                return Err(ProverError::Stopped);
            }
            let words = self.band(&mut buffers, top, band_rows.min(size - top), size).map_err(failed)?;
            let bytes: Vec<_> = words.into_iter().map(u32::to_be_bytes).collect();
            leaves.extend_from_slice(bytes.as_flattened().as_chunks().0);
        }
        Ok(leaves)
    }

    fn prepare(&self, product: &Product, band_rows: u32) -> Result<Buffers, DriverError> {
        let key: Vec<u32> = product.seed().as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
        let (size, words) = (product.size(), |count: u32| self.stream.alloc_zeros(count as usize));
        let mut buffers = Buffers {
            key: self.stream.clone_htod(&key)?,
            a: words(band_rows * size / 4)?,
            b: words(size * size / 4)?,
            tiles: words(band_rows * size)?,
            leaves: words(band_rows * size / TILE_SUMS * 8)?,
        };
        self.expand(&buffers.key, FIRST_COLUMN, size, size, &mut buffers.b)?;
        Ok(buffers)
    }

    fn expand(
        &self,
        key: &CudaSlice<u32>,
        first_stream: u64,
        lines: u32,
        size: u32,
        words: &mut CudaSlice<u32>,
    ) -> Result<(), DriverError> {
        let mut call = self.stream.launch_builder(&self.expand);
        call.arg(key).arg(&first_stream).arg(&lines).arg(words);
        // SAFETY: these are the arguments of `expand` in matrix.cu, and `words` has 64 bytes for each thread.
        unsafe { call.launch(shape(lines * size / 64 / 256, 256)) }.map(drop)
    }

    /// The words of the hashes of the tiles in `rows` rows from `top` on.
    fn band(&self, buffers: &mut Buffers, top: u32, rows: u32, size: u32) -> Result<Vec<u32>, DriverError> {
        let Buffers { key, a, b, tiles, leaves } = buffers;
        self.expand(key, top.into(), rows, size, a)?;

        let mut call = self.stream.launch_builder(&self.multiply);
        call.arg(&*a).arg(&*b).arg(&rows).arg(&size).arg(&mut *tiles);
        // SAFETY: these are the arguments of `multiply`, and `tiles` has 64 sums for each thread.
        unsafe { call.launch(shape(rows * size / 64 / 256, 256)) }?;

        let (first_index, count) = (top * size / TILE_SUMS, rows * size / TILE_SUMS);
        let threads_per_block = if count.is_multiple_of(64) { 64 } else { 16 };
        let mut call = self.stream.launch_builder(&self.hash_tiles);
        call.arg(&*tiles).arg(&first_index).arg(&mut *leaves);
        // SAFETY: these are the arguments of `hash_tiles`, with a tile and 8 words of `leaves` for each thread.
        unsafe { call.launch(shape(count / threads_per_block, threads_per_block)) }?;

        let words = self.stream.clone_dtoh(&leaves.slice(..count as usize * 8))?;
        self.stream.synchronize()?;
        Ok(words)
    }
}
