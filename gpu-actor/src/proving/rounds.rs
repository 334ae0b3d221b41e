//! Working through a verifier's demands, on the devices of one turn. Everything here blocks.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Instant;

use troupe_actors::{Error, ErrorKind, PublicKey, Result};
use troupe_jobs::proof::Puzzle;
use troupe_jobs::proof::matrix::{MAX_SIZE, Product, SAMPLES, SIZE_STEP};
use troupe_jobs::proof::merkle::Tree;
use troupe_jobs::proof::wire::{DeviceResult, Draw, HashRound, MatrixRound, Paths, Results, answer, demand};

use super::invalid;
use crate::devices::Devices;
use crate::prover::{Prover, ProverError};

pub(super) struct Rounds<'a> {
    verifier: PublicKey,
    worker: PublicKey,
    names: &'a [String],
    stop: &'a AtomicBool,
    provers: Vec<Prover>,
    /// Of the last matrix round: up to 16 MiB for each device.
    trees: Vec<Tree>,
}

impl<'a> Rounds<'a> {
    pub(super) fn open(
        devices: &Devices,
        names: &'a [String],
        verifier: PublicKey,
        worker: PublicKey,
        stop: &'a AtomicBool,
    ) -> Result<Self> {
        let opened = at_once(names, stop, |name| Prover::open(devices.gpu(name)))?;
        let provers = opened.into_iter().map(|(prover, _)| prover).collect();
        Ok(Self { verifier, worker, names, stop, provers, trees: Vec::new() })
    }

    pub(super) fn answer(&mut self, demand: demand::Step) -> Result<answer::Step> {
        let results = |devices| answer::Step::Results(Results { devices });
        match demand {
            demand::Step::Begin(_) => Err(invalid("a challenge begins only once")),
            demand::Step::Hash(round) => self.hash(round).map(results),
            demand::Step::Matrix(round) => self.matrix(round).map(results),
            demand::Step::Draw(draw) => self.paths(draw).map(answer::Step::Paths),
        }
    }

    fn nonce(&self, nonce: &[u8], tasks: usize) -> Result<[u8; 32]> {
        if tasks != self.names.len() {
            return Err(invalid("a round has one target or size for each device"));
        }
        nonce.try_into().map_err(|_| invalid("a round's nonce has 32 bytes"))
    }

    fn hash(&self, round: HashRound) -> Result<Vec<DeviceResult>> {
        let nonce = self.nonce(&round.nonce, round.targets.len())?;
        let puzzle = |(name, target): (&String, _)| Puzzle::new(&nonce, &self.verifier, &self.worker, name, target);
        let tasks = self.provers.iter().zip(self.names.iter().zip(round.targets).map(puzzle));
        let solved = at_once(tasks, self.stop, |(prover, puzzle)| prover.solve(&puzzle, self.stop))?;
        Ok(solved.into_iter().map(|(nonces, timed)| DeviceResult { nonces, ..timed }).collect())
    }

    fn matrix(&mut self, round: MatrixRound) -> Result<Vec<DeviceResult>> {
        let nonce = self.nonce(&round.nonce, round.sizes.len())?;
        let product = |(name, size): (&String, _)| Product::new(&nonce, &self.verifier, &self.worker, name, size);
        let products = self.names.iter().zip(round.sizes).map(product).collect::<Option<Vec<_>>>();
        let products =
            products.ok_or_else(|| invalid(format_args!("a size is a multiple of {SIZE_STEP}, up to {MAX_SIZE}")))?;
        self.trees.clear();
        let tasks = self.provers.iter().zip(products);
        let done = at_once(tasks, self.stop, |(prover, product)| prover.multiply(&product, self.stop))?;
        let result = |(tree, timed): (Tree, _)| {
            let root = tree.root().to_vec().into();
            self.trees.push(tree);
            DeviceResult { root, ..timed }
        };
        Ok(done.into_iter().map(result).collect())
    }

    fn paths(&self, draw: Draw) -> Result<Paths> {
        let tree = self.trees.get(draw.device as usize).ok_or_else(|| invalid("that device has made no product"))?;
        if draw.tiles.len() > SAMPLES {
            return Err(invalid(format_args!("a draw has at most {SAMPLES} tiles")));
        }
        let path = |&tile| tree.path(tile).map(Into::into).ok_or_else(|| invalid("the product has no such tile"));
        Ok(Paths { paths: draw.tiles.iter().map(path).collect::<Result<_>>()? })
    }
}

/// Does each task on a thread of its own, and notes its time in a result. The first to fail stops the others.
fn at_once<Task: Send, Done: Send>(
    tasks: impl IntoIterator<Item = Task>,
    stop: &AtomicBool,
    work: impl Fn(Task) -> Result<Done, ProverError> + Sync,
) -> Result<Vec<(Done, DeviceResult)>> {
    let start = Instant::now();
    let timed = |task| {
        let done = work(task).inspect_err(|_| stop.store(true, Ordering::Relaxed))?;
        Ok((done, DeviceResult { took_micros: start.elapsed().as_micros() as u64, ..DeviceResult::default() }))
    };
    let mut outcomes: Vec<Result<_, ProverError>> = thread::scope(|scope| {
        let threads: Vec<_> = tasks.into_iter().map(|task| scope.spawn(|| timed(task))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    // So that the cause is reported, rather than a device that it stopped.
    outcomes.sort_by_key(|outcome| matches!(outcome, Err(ProverError::Stopped)));
    outcomes.into_iter().collect::<Result<_, _>>().map_err(|error| match error {
        ProverError::Unsolvable => invalid(error),
        ProverError::Occupied { .. } => Error::new(ErrorKind::Unavailable, error),
        _ => Error::new(ErrorKind::Internal, error),
    })
}
