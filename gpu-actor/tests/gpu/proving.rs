use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use sha2::{Digest, Sha256};
use troupe_gpu_actor::devices::{Devices, Gpu};
use troupe_gpu_actor::prover::{Prover, ProverError, compare_with_cpu, estimate_rate};
use troupe_jobs::proof::matrix::{MAX_SIZE, Product};
use troupe_jobs::proof::merkle::Tree;
use troupe_jobs::proof::{Puzzle, SOLUTIONS};
use troupe_protocol::SecretKey;

use crate::stand_in::{Card, Driver};
use crate::{all_devices, with_driver};

/// One hash in `odds` is a solution.
fn puzzle(odds: u64) -> Puzzle {
    let key = SecretKey::from_seed([1; 32]).public();
    Puzzle::new(&[2; 32], &key, &key, "test", u64::MAX / odds)
}

fn solve_to_the_end(gpu: Option<&Gpu>, puzzle: &Puzzle) -> Result<Vec<u64>, ProverError> {
    Prover::open(gpu)?.solve(puzzle, &AtomicBool::new(false))
}

fn product(size: u32) -> Product {
    let key = SecretKey::from_seed([1; 32]).public();
    Product::new(&[2; 32], &key, &key, "test", size).unwrap()
}

fn multiply(gpu: Option<&Gpu>, size: u32) -> Result<Tree, ProverError> {
    Prover::open(gpu)?.multiply(&product(size), &AtomicBool::new(false))
}

#[test]
fn the_cpu_finds_the_smallest_solutions() {
    for puzzle in [1, 3, 300].map(puzzle) {
        let solves = |nonce: &u64| {
            let hash = Sha256::digest([&puzzle.seed()[..], &nonce.to_be_bytes()].concat());
            hash[..8] < puzzle.target().to_be_bytes()[..]
        };
        assert_eq!(solve_to_the_end(None, &puzzle), Ok((0..).filter(solves).take(SOLUTIONS).collect()));
    }
}

#[test]
fn the_kernel_finds_what_the_cpu_finds() {
    with_driver("the_kernel_finds", Driver::Complete, &[Card::new(1), Card::new(2).old()], || {
        let devices = all_devices();
        assert_eq!(devices.gpus().len(), 2);
        // The first three overflow the result buffer, and the last takes many launches.
        for puzzle in [1, 3, 50, 100, 2000].map(puzzle) {
            let expected = solve_to_the_end(None, &puzzle).unwrap();
            for gpu in devices.gpus() {
                assert_eq!(solve_to_the_end(Some(gpu), &puzzle).unwrap(), expected);
            }
        }
    });
}

#[test]
fn the_cpu_makes_every_tile_that_the_verifier_would() {
    // At 640 the squares of tiles do not come out even.
    for size in [128, 640] {
        let product = product(size);
        let leaves = (0..product.tiles_across().pow(2)).map(|tile| product.leaf(tile)).collect();
        assert!(multiply(None, size).unwrap() == Tree::new(leaves), "{size}");
    }
}

#[test]
fn the_kernels_multiply_as_the_cpu_does() {
    with_driver("the_kernels_multiply", Driver::Complete, &[Card::new(1), Card::new(2).old()], || {
        let devices = all_devices();
        // One band, two of equal height, and two of unequal height.
        for (gpu, size) in [(0, 128), (1, 256), (0, 384), (1, 512)] {
            assert!(multiply(Some(&devices.gpus()[gpu]), size).unwrap() == multiply(None, size).unwrap(), "{size}");
        }
    });
}

#[test]
fn the_comparison_names_the_proof_that_a_card_gets_wrong() {
    let cards = [Card::new(1), Card::new(2).miscomputing(), Card::new(3).mismultiplying()];
    with_driver("the_comparison_names", Driver::Complete, &cards, || {
        let wrong = |card: &Card, what| Err(ProverError::Miscomputed { device: card.uuid(), what });
        let outcomes: Vec<_> = all_devices().gpus().iter().map(compare_with_cpu).collect();
        assert_eq!(outcomes, [Ok(()), wrong(&cards[1], "hashes"), wrong(&cards[2], "matrices")]);
    });
}

#[test]
fn cuda_alone_is_enough_to_prove() {
    with_driver("cuda_alone", Driver::WithoutNvml, &[Card::new(1)], || {
        let nonces = solve_to_the_end(Some(&all_devices().gpus()[0]), &puzzle(100)).unwrap();
        assert_eq!(puzzle(100).check(&nonces), Ok(()));
    });
}

#[test]
fn every_device_estimates_stops_and_refuses_the_impossible() {
    with_driver("every_device", Driver::Complete, &[Card::new(1)], || {
        let devices = all_devices();
        for gpu in [None, Some(&devices.gpus()[0])] {
            let stop = AtomicBool::new(false);
            std::thread::scope(|scope| {
                let endless = scope.spawn(|| Prover::open(gpu)?.solve(&puzzle(u64::MAX), &stop));
                let rate = estimate_rate(gpu);
                stop.store(true, Ordering::Relaxed);
                assert!(rate.is_ok_and(|rate| rate.is_finite() && rate > 0.0));
                assert_eq!(endless.join().unwrap(), Err(ProverError::Stopped));
            });
            let key = SecretKey::from_seed([1; 32]).public();
            let impossible = Puzzle::new(&[0; 32], &key, &key, "test", 0);
            assert_eq!(solve_to_the_end(gpu, &impossible), Err(ProverError::Unsolvable));
            let size = if gpu.is_some() { 256 } else { MAX_SIZE };
            assert_eq!(Prover::open(gpu).unwrap().multiply(&product(size), &stop), Err(ProverError::Stopped));
        }
    });
}

#[test]
fn the_chosen_card_does_the_work_and_wrong_results_are_caught() {
    let cards = [Card::new(1).hidden(), Card::new(2).miscomputing(), Card::new(3)];
    with_driver("the_chosen_card", Driver::Complete, &cards, || {
        let on = |card: &Card| {
            let devices = Devices::discover(&card.uuid().parse().unwrap()).unwrap();
            solve_to_the_end(Some(&devices.gpus()[0]), &puzzle(100))
        };
        assert!(matches!(on(&cards[1]), Err(ProverError::Miscomputed { .. })));
        assert!(matches!(multiply(Some(&all_devices().gpus()[0]), 128), Err(ProverError::Miscomputed { .. })));
        assert_eq!(on(&cards[2]), solve_to_the_end(None, &puzzle(100)));
    });
}

#[test]
fn a_card_that_fails_gives_errors_and_no_readings() {
    // Relative, so that it lies in the folder that the check makes.
    let sign = Path::new("lost");
    let card = Card::new(1).lost_when(sign);
    with_driver("a_card_that_fails", Driver::Complete, std::slice::from_ref(&card), || {
        let folder = tempfile::tempdir().unwrap();
        std::env::set_current_dir(folder.path()).unwrap();
        let devices = all_devices();
        let gpu = Some(&devices.gpus()[0]);
        assert!(solve_to_the_end(gpu, &puzzle(100)).is_ok());

        std::fs::write(sign, "").unwrap();
        let error = solve_to_the_end(gpu, &puzzle(100)).unwrap_err().to_string();
        assert!(error.contains(&card.uuid()) && error.contains("CUDA error 999"), "{error}");
        assert!(estimate_rate(gpu).is_err());
        let readings = devices.readings(&card.uuid());
        assert_eq!((readings.lost, readings.utilisation_percent), (true, None));
    });
}
