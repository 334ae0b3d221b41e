//! Each proof from its first round to its check. Rounds grow until one is long enough to say something.

use std::time::Duration;

use prost::Message;

use super::turn::{Round, Turn};
use crate::Error;
use crate::proof::difficulty::{self, Effort, MAX_ROUNDS};
use crate::proof::matrix::{self, Product};
use crate::proof::wire::{Draw, HashRound, MatrixRound, answer, demand};
use crate::proof::{self, HashProof, MatrixProof, Puzzle};

/// A longer challenge starts with a round of a second, so that a wrong estimate does not cost minutes.
const LONGEST_FIRST_ROUND: Duration = Duration::from_secs(5);
const SECOND: Duration = Duration::from_secs(1);
/// For a device whose worker has listed no rate.
const GUESSED_HASHES_PER_SEC: f64 = 1e6;
/// Those of the largest product take 75 KiB.
const MAX_PATHS_BYTES: usize = 128 << 10;

/// `work` is what each device was given in `round`.
fn next_work(round: &Round, work: impl Iterator<Item = f64>, duration: Duration, most: f64) -> Option<Vec<f64>> {
    let times = round.results.iter().map(|result| Duration::from_micros(result.took_micros).min(round.elapsed));
    difficulty::next_round(
        &work.zip(times).map(|(work, took)| Effort { work, took }).collect::<Vec<_>>(),
        duration,
        most,
    )
}

pub(super) async fn hash_rate(mut turn: Turn, duration: Duration) -> Result<Vec<HashProof>, Error> {
    let (listing, devices) = (turn.worker.listing.clone(), turn.devices.clone());
    let first = if duration > LONGEST_FIRST_ROUND { SECOND } else { duration };
    let rates = devices.iter().map(|device| listing.hash_rate(device).unwrap_or(GUESSED_HASHES_PER_SEC));
    let mut targets: Vec<_> = rates.map(|rate| proof::target_for(rate, first)).collect();
    let mut proofs = Vec::new();
    for _ in 0..MAX_ROUNDS {
        let nonce = rand::random::<[u8; 32]>();
        let demand = HashRound { nonce: nonce.to_vec().into(), targets: targets.clone() };
        let round = turn.round(demand::Step::Hash(demand), duration).await?;
        proofs.clear();
        for ((device, &target), result) in devices.iter().zip(&targets).zip(&round.results) {
            let puzzle = Puzzle::new(&nonce, &turn.verifier_key, &turn.worker_key, device, target);
            puzzle.check(&result.nonces).map_err(|cause| Error::Proof { worker: listing.name.clone(), cause })?;
            proofs.push(HashProof {
                worker: listing.name.clone(),
                device: device.clone(),
                seed: puzzle.seed(),
                target,
                nonces: result.nonces.clone(),
                elapsed_ms: round.elapsed.as_millis() as u64,
                min_hashes_per_sec: proof::min_hashes_per_sec(target, round.elapsed),
            });
        }
        let work = targets.iter().copied().map(proof::expected_hashes);
        let Some(work) = next_work(&round, work, duration, f64::INFINITY) else { break };
        targets = work.into_iter().map(|hashes| proof::target_for(hashes, SECOND)).collect();
    }
    turn.end().await;
    Ok(proofs)
}

pub(super) async fn matrix(mut turn: Turn, duration: Duration) -> Result<Vec<MatrixProof>, Error> {
    let (name, devices) = (turn.worker.listing.name.clone(), turn.devices.clone());
    let (mut sizes, mut rounds) = (vec![matrix::SIZE_STEP; devices.len()], 0);
    let (nonce, round) = loop {
        let nonce = rand::random::<[u8; 32]>();
        let demand = MatrixRound { nonce: nonce.to_vec().into(), sizes: sizes.clone() };
        let round = turn.round(demand::Step::Matrix(demand), duration).await?;
        rounds += 1;
        let work = sizes.iter().copied().map(matrix::operations);
        let work = next_work(&round, work, duration, matrix::operations(matrix::MAX_SIZE));
        match work.map(|work| work.into_iter().map(matrix::size_for).collect()) {
            Some(next) if next != sizes && rounds < MAX_ROUNDS => sizes = next,
            _ => break (nonce, round),
        }
    };

    // The clock has stopped and every root is in, so the tiles may now be drawn.
    let mut openings = Vec::new();
    for (place, (device, result)) in devices.iter().zip(&round.results).enumerate() {
        let product = Product::new(&nonce, &turn.verifier_key, &turn.worker_key, device, sizes[place]);
        let product = product.expect("`size_for` gives allowed sizes");
        let root: [u8; 32] = result.root[..].try_into().map_err(|_| turn.out_of_order())?;
        let tiles = product.draw(&mut rand::rng());
        match turn.ask(demand::Step::Draw(Draw { device: place as u32, tiles: tiles.clone() })).await? {
            answer::Step::Paths(answer) if answer.encoded_len() <= MAX_PATHS_BYTES => {
                openings.push((product, root, tiles, answer.paths));
            }
            _ => return Err(turn.out_of_order()),
        }
    }
    turn.end().await;

    let mut proofs = Vec::new();
    for (device, (product, root, tiles, paths)) in devices.iter().zip(openings) {
        proofs.push(MatrixProof {
            worker: name.clone(),
            device: device.clone(),
            seed: product.seed(),
            size: product.size(),
            root,
            tiles_checked: tiles.len(),
            elapsed_ms: round.elapsed.as_millis() as u64,
            min_ops_per_sec: matrix::min_ops_per_sec(product.size(), round.elapsed),
        });
        let checked = tokio::task::spawn_blocking(move || product.check(&root, &tiles, &paths)).await;
        let checked = checked.map_err(|error| troupe_actors::Error::new(troupe_actors::ErrorKind::Internal, error))?;
        checked.map_err(|cause| Error::Proof { worker: name.clone(), cause })?;
    }
    Ok(proofs)
}
