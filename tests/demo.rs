//! `troupe demo`, as a new user meets it.

use std::os::unix::fs::symlink;

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::harness::{Home, Process};

/// Checks a proof by the documented construction, with none of Troupe's code.
#[track_caller]
pub(crate) fn check_proof(proof: &Value) {
    let seed = hex::decode(proof["seed"].as_str().unwrap()).unwrap();
    let target = u64::from_str_radix(proof["target"].as_str().unwrap(), 16).unwrap();
    let nonces: Vec<u64> = serde_json::from_value(proof["nonces"].clone()).unwrap();
    assert!(nonces.len() == 256 && nonces.is_sorted_by(|a, b| a < b));
    for nonce in nonces {
        let hash = Sha256::new().chain_update(&seed).chain_update(nonce.to_be_bytes()).finalize();
        assert!(u64::from_be_bytes(hash[..8].try_into().unwrap()) < target);
    }
    let bound = 0.730 * 256.0 / (target as f64 / 2f64.powi(64) * proof["elapsed_ms"].as_f64().unwrap() / 1000.0);
    assert!((proof["min_hashes_per_sec"].as_f64().unwrap() / bound - 1.0).abs() < 1e-3);
}

#[test]
fn it_gives_the_right_bytes_a_checked_proof_and_a_receipt_that_verifies() {
    let home = Home::new();
    home.write("words", "pear\napple\nfig\n");
    let result = home.json("demo --input words --output results -- sh -c echo noise; sort words > out/sorted");

    assert_eq!(home.read("results/sorted"), "apple\nfig\npear\n");
    assert_eq!((&result["path"], &result["exit_code"]), (&"direct".into(), &0.into()));
    assert_eq!((&result["proof"]["device"], &result["proof"]["worker"]), (&"cpu".into(), &result["worker"]));
    check_proof(&result["proof"]);
    let verify = format!("receipt verify {}", result["receipt"].as_str().unwrap());
    assert_eq!(home.json(&verify)["payload"]["job_id"], result["job_id"]);
    Home::new().run(&verify).exited(1).saying("pinned no root key");
}

#[test]
fn with_no_arguments_it_tells_a_short_story_and_leaves_nothing_behind() {
    let scratch = tempfile::tempdir().unwrap();
    let home = Home::new().with([("TMPDIR", scratch.path())]);
    let done = home.run("demo").ok().saying("No GPU").saying("256 solutions").saying("Signed receipt");
    assert_eq!(done.stdout.trim(), "3 violin");
    assert!((10..=13).contains(&done.stderr.lines().count()), "{}", done.stderr);
    assert_eq!(std::fs::read_dir(home.path("")).unwrap().count(), 1);
    assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 0);
}

#[test]
fn its_exit_code_is_the_jobs_or_125() {
    let home = Home::new();
    home.run("demo -- sh -c exit 7").exited(7);
    let failed = home.run("demo --json --input absent").exited(125).saying("absent: No such file");
    assert!(failed.json()["error"].is_string());
    home.run("demo --no-such-flag").exited(2);
}

/// A home on whose `PATH` there is a shell, and no bubblewrap.
pub(crate) fn without_bubblewrap() -> Home {
    let home = Home::new();
    let bin = home.path("bin");
    std::fs::create_dir(&bin).unwrap();
    symlink("/bin/sh", bin.join("sh")).unwrap();
    home.with([("PATH", bin)])
}

#[test]
fn without_a_sandbox_it_says_so_and_goes_on() {
    let done = without_bubblewrap().run("demo -- sh -c echo ran").ok().saying("with no sandbox");
    assert_eq!(done.stdout, "ran\n");
}

#[test]
#[ignore = "needs Python with PyNaCl; run scripts/test"]
fn pythons_own_json_and_libsodium_agree_with_the_receipt() {
    let home = Home::new();
    let receipt = home.json("demo")["receipt"].as_str().unwrap().to_owned();
    let check = include_str!("check_receipt.py");
    let done = Process::start(home.command("/usr/bin/python3").args(["-c", check, &receipt])).finish();
    assert_eq!(done.ok().stdout, "2 signatures hold\n");
}
