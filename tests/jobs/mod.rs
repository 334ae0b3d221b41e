//! `troupe job run` against a separate server and worker.

mod admission;
mod confinement;
pub(crate) mod data;
mod files;
mod lifecycle;
mod mishaps;
mod partitions;
mod rogues;

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::harness::{Home, Network, Process, eventually, is_running};

pub(crate) struct Stage {
    pub(crate) worker: Process,
    pub(crate) network: Network,
    pub(crate) provider: Home,
    pub(crate) client: Home,
}

impl Stage {
    pub(crate) fn new(worker_flags: &str) -> Self {
        let network = Network::start();
        let (provider, client) =
            (network.admit(Home::new().with([("WORKER_SECRET", "1")]), "worker"), network.member("client"));
        Self { worker: provider.worker("atlas", worker_flags), network, provider, client }
    }

    /// Starts a job with no sandbox that prints `waiting`, and runs `then` once [`Stage::open_gate`] is called.
    pub(crate) fn gated_job(&self, flags: &str, then: &str) -> Process {
        let job = self.client.start(&format!("job run {flags} -- sh -c echo waiting; {}; {then}", self.gate()));
        job.wait_for("waiting\n");
        job
    }

    /// A line of shell that waits for [`Stage::open_gate`].
    pub(crate) fn gate(&self) -> String {
        format!("until [ -e {} ]; do sleep 0.05; done", self.client.path("gate").display())
    }

    pub(crate) fn open_gate(&self) {
        self.client.write("gate", "");
    }
}

/// An argument for `sleep` by which the test can find that process.
pub(crate) fn unique_seconds() -> String {
    format!("600.{}", rand::random::<u32>())
}

#[test]
fn files_and_folders_go_in_and_logs_outputs_and_the_exit_code_come_back() {
    let Stage { client, .. } = &Stage::new("");
    client.write("data/deep/a b.txt", "one\n");
    client.write(
        "tools/run",
        "#!/bin/sh\nmkdir out/sub; cp -R data run out/sub; printf '\\377\\033raw'; echo oops >&2; exit 3",
    );
    std::fs::set_permissions(client.path("tools/run"), PermissionsExt::from_mode(0o755)).unwrap();
    client.write("results/mine", "kept");

    let done =
        client.run("job run --input data --input tools/run --output results -- ./run").exited(3).saying("oops\n");

    assert_eq!(done.stdout_bytes, b"\xff\x1braw");
    assert_eq!(
        (client.read("results/sub/data/deep/a b.txt"), client.read("results/mine")),
        ("one\n".into(), "kept".into())
    );
    assert_ne!(client.path("results/sub/run").metadata().unwrap().permissions().mode() & 0o100, 0);
    assert_eq!(std::fs::read_dir(client.path("results")).unwrap().count(), 2);
    client.run("job run -- no-such-program").exited(127).saying("no-such-program");
    assert!(!client.path("out").exists());
}

#[test]
fn a_receipt_verifies_offline_and_an_edited_one_does_not() {
    let mut stage = Stage::new("");
    let result = stage.client.json("job run --id first -- true");
    assert_eq!((&result["job_id"], &result["worker"]), (&"first".into(), &"atlas".into()));
    stage.network.server.end_with(Signal::KILL);
    let (client, receipt) = (&stage.client, std::fs::read_to_string(result["receipt"].as_str().unwrap()).unwrap());

    let windows = format!("\u{feff}{}", receipt.replace('\n', "\r\n"));
    client.write("copy.json", windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let payload = client.json("receipt verify copy.json")["payload"].take();
    assert_eq!((&payload["device"], &payload["unit_type"]), (&"cpu".into(), &"cpu_seconds".into()));
    assert_eq!(payload["provider"], stage.provider.membership().member().id().to_string());

    client.write("edited.json", receipt.replace(r#""exit_code": 0"#, r#""exit_code": 1"#));
    client.run("receipt verify edited.json").exited(1).saying("was edited");
    let elsewhere = Network::start();
    let verify = format!("receipt verify {}", client.path("copy.json").display());
    elsewhere.admin.run(&verify).exited(1).saying("another server");
    elsewhere.admin.run(&format!("{verify} --root {}", stage.network.info["root_key"].as_str().unwrap())).ok();
}

#[test]
fn a_job_finishes_although_the_server_is_killed() {
    let mut stage = Stage::new("");
    let mut job = stage.gated_job("--json", "head -c 20000000 /dev/zero > out/zeros");
    stage.network.server.end_with(Signal::KILL);
    stage.open_gate();

    let result = job.finish().ok().json();
    assert_eq!(stage.client.path("out/zeros").metadata().unwrap().len(), 20_000_000);
    stage.client.run(&format!("receipt verify {}", result["receipt"].as_str().unwrap())).ok();
    stage.client.run("job run -- true").exited(125).saying("cannot reach the server");

    stage.network.restart();
    eventually("the worker is back", || stage.client.json("workers").get(0).cloned());
    stage.client.run("job run -- true").ok();
}

#[test]
fn a_timeout_stops_the_job_and_still_brings_its_outputs() {
    let Stage { client, .. } = &Stage::new("");
    let done = client.run("job run --json --timeout 2s -- sh -c echo 1 > out/partial; sleep 600").exited(124);
    assert_eq!(done.saying("timed out").json()["ending"], "timed_out");
    assert_eq!(client.read("out/partial"), "1\n");
}

fn nothing_outlives_a_cancel_or_the_worker(worker_flags: &str) {
    let mut stage = Stage::new(worker_flags);
    let start = |client: &Home, seconds: &str| {
        let job = client.start(&format!("job run --json -- sh -c (sleep {seconds} &); sleep 600"));
        eventually("the grandchild runs", || is_running(seconds).then_some(()));
        job
    };
    let seconds = unique_seconds();
    let cancelled = start(&stage.client, &seconds).end_with(Signal::INT).exited(130).saying("cancelled");
    assert_eq!(cancelled.json()["ending"], "cancelled");
    assert!(!is_running(&seconds));

    let seconds = unique_seconds();
    let _job = start(&stage.client, &seconds);
    stage.worker.end_with(Signal::KILL);
    eventually("the grandchild is gone", || (!is_running(&seconds)).then_some(()));
}

#[test]
fn nothing_outlives_a_cancel_or_the_worker_without_a_sandbox() {
    nothing_outlives_a_cancel_or_the_worker("");
}

#[test]
#[ignore = "needs bubblewrap; run scripts/test"]
fn nothing_outlives_a_cancel_or_the_worker_under_bubblewrap() {
    nothing_outlives_a_cancel_or_the_worker("--sandbox bubblewrap");
}

#[test]
fn a_link_that_leaves_the_output_folder_is_refused_and_the_rest_lands() {
    let Stage { client, .. } = &Stage::new("");
    let script = "echo 1 > out/good; ln -s good out/near; ln -s ../../../key.json out/far";
    client
        .run(&format!("job run -- sh -c {script}"))
        .exited(125)
        .saying("\"far\" is refused")
        .saying("leaves its folder");
    assert_eq!(client.read("out/near"), "1\n");
    assert!(client.path("out/far").symlink_metadata().is_err());
    client.run("job run --output other -- sh -c rmdir out; ln -s ../.. out").exited(125).saying("leaves its folder");
    assert_eq!(std::fs::read_dir(client.path("other")).unwrap().count(), 0);
}

#[test]
fn mistakes_are_named_before_anything_runs() {
    let Stage { client, provider, .. } = &Stage::new("");
    client.write("a/same", "");
    client.write("b/same", "");
    client.write("out/old", "");
    for (flags, cause) in [
        ("--input absent", "absent: No such file"),
        ("--input a/same --input b/same", "two files have that name"),
        ("--input out", "no input may be named `out`"),
        ("--output a/same", "a/same"),
        ("--worker zeus", "no worker named \"zeus\""),
        ("--input troupe-home", "holds this machine's keys"),
        ("--gpus 1", "atlas: "),
        ("--gpus 1 --worker atlas", "atlas: it has 0 GPUs, and the job needs 1"),
        ("--timeout 8d", "at most 7days of running time"),
    ] {
        client.run(&format!("job run {flags} -- true")).exited(125).saying(cause);
    }
    for flags in ["--id ../x", "--min-vram 1GB"] {
        assert!(client.run(&format!("job run --json {flags} -- true")).exited(2).json()["error"].is_string());
    }
    client.run("job run --input a/same -- cat a/same").exited(1).saying("the input a/same is just same");
    provider.run("job run -- true").exited(125).saying("denied: a member with the worker role may not run jobs");
}

#[test]
#[ignore = "needs script(1) for a terminal; run scripts/test"]
fn transfers_show_a_bar_on_a_terminal_and_only_there() {
    let Stage { client, .. } = &Stage::new("");
    client.write("large", vec![7; 8_000_000]);
    let line = "$TROUPE job run --input large -- cp large out";
    let mut on_a_terminal = client.command("script");
    let shown =
        Process::start(on_a_terminal.env("TERM", "xterm").args(["-qec", line, "/dev/null"])).finish().ok().stdout;
    assert!(shown.contains("Sending   [") && shown.contains("Receiving [") && shown.contains("of 8.00 MB"), "{shown}");
    assert!(!client.run(&line[8..]).ok().stderr.contains(['\r', '\x1b']));
}
