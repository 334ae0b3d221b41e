//! What goes wrong at the client's own end of a job, and what it must not cost.

use rustix::process::Signal;

use super::{Stage, unique_seconds};
use crate::harness::{Process, eventually, is_running};

#[test]
fn the_home_and_earlier_results_are_left_out_of_a_folder_that_holds_them() {
    let Stage { client, .. } = &Stage::new("");
    client.write("train.py", "");
    client.write("results/old", "");
    assert_eq!(client.run("job run --input . --output results -- find . -type f").ok().stdout, "./train.py\n");
}

#[test]
fn stdout_that_cannot_be_written_is_a_failure_and_a_reader_that_left_is_not() {
    let Stage { client, .. } = &Stage::new("");
    let job = "$TROUPE job run -- sh -c 'seq 300000; echo $TROUPE_JOB_ID > out/id'";
    client.shell(&format!("{job} > /dev/full")).finish().exited(125).saying("could not be written");
    let first = client.read("out/id");
    let done = client.shell(&format!("({job}; echo code $? >&2) | head -n1")).finish();
    done.saying("Nothing reads").saying("code 0");
    assert_ne!(client.read("out/id"), first);
}

#[test]
fn a_stuck_reader_keeps_its_slot_and_ctrl_c_still_brings_the_outputs() {
    let stage = Stage::new("--slots 1");
    let seconds = unique_seconds();
    let script = format!("echo 1 > out/early; head -c 3000000 /dev/zero; sleep {seconds}");
    let mut job = stage.client.shell(&format!("mkfifo stuck; exec $TROUPE job run -- sh -c '{script}' 1<>stuck"));
    eventually("the job runs", || is_running(&seconds).then_some(()));
    stage.client.run("job run -- true").exited(125).saying("busy");

    job.end_with(Signal::INT).exited(130).saying("Signed receipt");
    assert_eq!(stage.client.read("out/early"), "1\n");
}

#[test]
fn closing_the_terminal_cancels_unless_under_nohup() {
    let stage = Stage::new("");
    stage.gated_job("", "true").end_with(Signal::HUP).exited(130);
    assert!(!stage.client.path("out").exists());

    let mut job = stage.client.shell(&format!("exec nohup $TROUPE job run -- sh -c 'echo waiting; {}'", stage.gate()));
    job.wait_for("waiting");
    job.signal(Signal::HUP);
    stage.open_gate();
    job.finish().ok();
}

#[test]
#[ignore = "needs root, to mount a small disk; run scripts/test"]
fn a_full_disk_costs_only_what_does_not_fit() {
    let Stage { client, .. } = &Stage::new("");
    let job =
        "$TROUPE job run --id a --output disk -- sh -c 'head -c 3000000 /dev/zero > out/large; echo 1 > out/small'";
    let script = format!("mkdir disk; mount -t tmpfs -o size=1m none disk; {job}; echo $?; ls -A disk");
    let done = Process::start(client.command("unshare").args(["--mount", "sh", "-c", &script])).finish();
    assert_eq!(done.saying("large: it takes 3000000 bytes").saying("Signed receipt").stdout, "125\nsmall\n");
    assert_eq!(client.json("job fetch a --output roomy")["outputs"], serde_json::json!(["large", "small"]));
}

#[test]
fn a_client_that_is_revoked_mid_job_is_told_so() {
    let stage = Stage::new("");
    let mut job = stage.gated_job("", "true");
    stage.network.admin.run(&format!("member revoke {}", stage.client.membership().member().id())).ok();
    job.finish().exited(125).saying("revoked");
}
