//! Challenging a worker to prove its hash rate.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::{Error, JobClient, SHORTLIST};
use crate::proof::wire::{ChallengeRequest, ProverClient};
use crate::proof::{self, Puzzle};
use crate::{CPU, OnlineWorker};

/// The worker may be this many times slower than it said before the challenge is given up.
const PATIENCE: u32 = 10;
const LEAST_PATIENCE: Duration = Duration::from_secs(30);

/// A challenge that a worker has met.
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
    /// By the challenger's clock, rounded up.
    pub elapsed_ms: u64,
    /// The rate that the proof shows; the bound is wrong once in a million proofs.
    pub min_hashes_per_sec: f64,
}

fn as_hex<S: serde::Serializer>(target: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    hex::serialize(target.to_be_bytes(), serializer)
}

impl JobClient {
    /// Challenges a worker, by name or id, or else the best one that answers. The puzzle is sized to take `duration` on `device`,
    /// which by default is the worker's first GPU, or its CPU if it has none.
    pub async fn challenge(
        &self,
        worker: Option<&str>,
        device: Option<&str>,
        duration: Duration,
    ) -> Result<HashProof, Error> {
        let shortlist = match worker {
            Some(name_or_id) => vec![self.find(name_or_id).await?],
            None => self.all_workers()?.candidates(SHORTLIST).await?.ranked.into_iter().map(Into::into).collect(),
        };
        let mut outcome = Err(Error::NoWorker);
        for worker in &shortlist {
            outcome = self.challenge_one(worker, device, duration).await;
            match &outcome {
                Err(Error::Worker { cause, .. }) if cause.not_started() => {}
                Err(Error::NoSuchDevice { .. }) => {}
                _ => break,
            }
        }
        outcome
    }

    /// Challenges these devices (`cpu` or UUIDs) at the same moment, for about a second. The proofs are in their order.
    pub async fn prove_rate(&self, worker: &OnlineWorker, devices: &[String]) -> Result<Vec<HashProof>, Error> {
        let proofs = devices.iter().map(|device| self.challenge_one(worker, Some(device), Duration::from_secs(1)));
        futures_util::future::try_join_all(proofs).await
    }

    async fn challenge_one(
        &self,
        worker: &OnlineWorker,
        device: Option<&str>,
        duration: Duration,
    ) -> Result<HashProof, Error> {
        let name = worker.listing.name.clone();
        let device = device.or(worker.listing.devices.first().map(|gpu| gpu.uuid.as_str())).unwrap_or(CPU).to_owned();
        let Some(claimed_rate) = worker.listing.hash_rate(&device) else {
            return Err(Error::NoSuchDevice { worker: name, device });
        };
        let (_, connection) = self.connect(worker).await.map_err(|cause| worker.failed(cause))?;
        let client = ProverClient::new(self.node.target(&worker.id)?);
        let worker_key = connection.peer().identity.as_ref().and_then(|identity| identity.holder_key);
        let worker_key = worker_key.ok_or_else(|| worker.dishonest("it has proved no key"))?;

        let (nonce, target) = (rand::random::<[u8; 32]>(), proof::target_for(claimed_rate, duration));
        let puzzle = Puzzle::new(&nonce, &self.owner.key().public(), &worker_key, &device, target);
        let request = ChallengeRequest { nonce: nonce.to_vec().into(), target, device: device.clone() };
        let asked = Instant::now();
        let reply = client.challenge(request).timeout(duration.saturating_mul(PATIENCE).max(LEAST_PATIENCE)).await;
        let elapsed_ms = asked.elapsed().as_millis() as u64 + 1;
        let nonces = reply.map_err(|cause| worker.failed(cause))?.nonces;
        puzzle.check(&nonces).map_err(|cause| Error::Proof { worker: name.clone(), cause })?;
        let min_hashes_per_sec = proof::min_hashes_per_sec(target, Duration::from_millis(elapsed_ms));
        Ok(HashProof { worker: name, device, seed: puzzle.seed(), target, nonces, elapsed_ms, min_hashes_per_sec })
    }
}
