//! What a verifier has in hand once a worker has met its challenge.

use serde::Serialize;

/// A hash-rate proof that has been checked.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct HashProof {
    pub worker: String,
    /// `cpu` or a GPU's UUID.
    pub device: String,
    #[serde(with = "hex")]
    pub seed: [u8; 32],
    #[serde(serialize_with = "as_hex")]
    pub target: u64,
    pub nonces: Vec<u64>,
    /// By the challenger's clock, rounded up. Devices that are challenged together share the time of the slowest.
    pub elapsed_ms: u64,
    /// The rate that the proof shows; the bound is wrong once in a million proofs.
    pub min_hashes_per_sec: f64,
}

fn as_hex<S: serde::Serializer>(target: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    hex::serialize(target.to_be_bytes(), serializer)
}

/// A matrix proof that has been checked.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct MatrixProof {
    pub worker: String,
    /// `cpu` or a GPU's UUID.
    pub device: String,
    #[serde(with = "hex")]
    pub seed: [u8; 32],
    /// The side of the matrices.
    pub size: u32,
    #[serde(with = "hex")]
    pub root: [u8; 32],
    pub tiles_checked: usize,
    /// By the challenger's clock, rounded up. Devices that are challenged together share the time of the slowest.
    pub elapsed_ms: u64,
    /// The int8 multiplications and additions that the proof shows; the bound is wrong once in a million proofs.
    pub min_ops_per_sec: f64,
}
