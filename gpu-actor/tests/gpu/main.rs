//! Discovery and proofs through unmodified cudarc and nvml-wrapper, on a stand-in driver.
#![cfg(target_os = "linux")]

mod discovery;
mod health;
mod proving;
mod stand_in;

use std::process::Command;

use stand_in::{Card, Driver};
use troupe_gpu_actor::devices::{DeviceChoice, Devices};

/// Runs `check` in a new process that has this driver, since the loader reads its path only at the start.
/// That process runs the calling test again, so `test` must be its name, and skips every call but this one.
fn with_driver(test: &str, driver: Driver, cards: &[Card], check: impl FnOnce()) {
    const CASE: &str = "GPU_TEST_CASE";
    const CHECKED: &str = "the case was checked";
    let case = format!("{driver:?} {cards:?}");
    match std::env::var(CASE) {
        Ok(wanted) if wanted == case => {
            check();
            println!("{CHECKED}");
        }
        Ok(_) => {}
        Err(_) => {
            let mut child = Command::new(std::env::current_exe().unwrap());
            child.args([test, "--nocapture"]).env(CASE, &case).envs(driver.environment(cards));
            let output = child.env_remove("CUDA_VISIBLE_DEVICES").output().unwrap();
            let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
            assert!(output.status.success() && report.contains(CHECKED), "{case}: {report}");
        }
    }
}

fn all_devices() -> Devices {
    Devices::discover(&DeviceChoice::Auto).unwrap()
}
