//! A job that is left, come back to, cancelled and fetched, and what its id promises.

use rustix::process::Signal;
use serde_json::{Value, json};

use super::data::write_noise;
use super::{Stage, unique_seconds};
use crate::harness::{Home, eventually, is_running};

fn fact(home: &Home, id: &str, pointer: &str) -> Value {
    home.json(&format!("job status {id}")).pointer(pointer).cloned().unwrap_or_default()
}

#[test]
fn a_detached_job_is_followed_waited_for_and_fetched_by_later_commands() {
    let stage = Stage::new("");
    let client = &stage.client;
    let script =
        format!("seq 5; echo 3/4 epoch 3 >$TROUPE_PROGRESS; {}; echo late >&2; echo 42 >out/answer", stage.gate());
    assert_eq!(client.run(&format!("job run --detach --id night -o results -- sh -c {script}")).ok().stdout, "night\n");

    let progress = json!({ "fraction": 0.75, "message": "epoch 3" });
    eventually("its progress shows", || (fact(client, "night", "/progress") == progress).then_some(()));
    assert_eq!(fact(client, "night", "/state"), "running");
    assert!(client.run("job list").ok().stdout.contains("75% epoch 3"));
    for (flags, lines) in
        [("", "1\n2\n3\n4\n5\n"), ("--head 2", "1\n2\n"), ("--tail 2", "4\n5\n"), ("--head 1 -f", "1\n")]
    {
        assert_eq!(client.run(&format!("job logs night {flags}")).ok().stdout, lines);
    }
    client.run("job fetch night").exited(1).saying("has not ended");
    let (mut following, mut waiting) =
        (client.start("job logs night --follow --tail 1"), client.start("job wait night --json"));
    following.wait_for("5\n");
    waiting.wait_for("[75% epoch 3]");

    stage.open_gate();
    assert_eq!(following.finish().ok().saying("late\n").stdout, "5\n");
    let ended = waiting.finish().ok().json();
    assert_eq!((&ended["state"], &ended["exit_code"]), (&"succeeded".into(), &0.into()));
    let verify = format!("receipt verify {}", ended["receipt"].as_str().unwrap());
    assert_eq!(client.json(&verify)["countersigned"], false);
    assert_eq!(client.json("job fetch night")["outputs"], json!(["answer"]));
    assert_eq!((client.read("results/answer"), &client.json(&verify)["countersigned"]), ("42\n".into(), &true.into()));
    assert_eq!(client.json("job logs night")["stderr"], "late\n");

    drop(stage.worker);
    drop(stage.network);
    assert_eq!(
        (fact(client, "night", "/state"), &client.json("job list")[0]["state"]),
        ("succeeded".into(), &"succeeded".into())
    );
}

#[test]
fn only_its_owner_can_see_or_touch_a_job() {
    let stage = Stage::new("");
    let (client, other) = (&stage.client, stage.network.member("client"));
    let mut job = stage.gated_job("--id mine", "echo secret > out/file");
    for with_a_copy_of_the_note in [false, true] {
        if with_a_copy_of_the_note {
            other.write("troupe-home/jobs/mine.json", client.read("troupe-home/jobs/mine.json"));
        }
        for command in ["status mine", "logs mine", "wait mine", "fetch mine", "forward mine 0:80", "cancel mine"] {
            assert_eq!(other.run(&format!("--json job {command}")).exited(1).json()["code"], "NOT_FOUND", "{command}");
        }
    }
    let same_member = Home::new();
    same_member.write("troupe-home/member.json", client.read("troupe-home/member.json"));
    assert_eq!(fact(&same_member, "mine", "/state"), "running");
    stage.open_gate();
    job.finish().ok();
}

#[test]
fn a_cancelled_job_keeps_its_outputs_and_receipt() {
    let Stage { client, .. } = &Stage::new("");
    let seconds = unique_seconds();
    client.run(&format!("job run -d --id a -- sh -c echo 1 >out/so-far; sleep {seconds}; true")).ok();
    eventually("it runs", || is_running(&seconds).then_some(()));
    let cancelled = client.json("job cancel a");
    assert_eq!((&cancelled["state"], &cancelled["failure"]["code"]), (&"cancelled".into(), &"CANCELLED".into()));
    assert!(!is_running(&seconds));
    client.run("job wait a").exited(1);
    client.run("job fetch a --output here").ok().saying("Signed receipt");
    assert_eq!(client.read("here/so-far"), "1\n");
}

#[test]
fn a_job_is_stopped_when_its_client_vanishes_or_its_stated_time_is_over() {
    let stage = Stage::new("--slots 1");
    let (client, seconds) = (&stage.client, unique_seconds());
    let mut job = client.start(&format!("job run --id a --lease 10s -- sh -c sleep {seconds}; true"));
    eventually("the job runs", || is_running(&seconds).then_some(()));
    assert_eq!(client.run("job run --json -- true").exited(125).saying("atlas: it is busy").json()["code"], "BUSY");

    job.end_with(Signal::KILL);
    eventually("its lease runs out", || (fact(client, "a", "/failure/code") == "LEASE_EXPIRED").then_some(()));
    assert!(!is_running(&seconds));
    client.run("job run --id b --detach 3s -- sleep 600").ok();
    assert_eq!(client.run("job wait b --json").exited(1).json()["failure"]["code"], "LEASE_EXPIRED");
}

#[test]
fn an_id_runs_once_and_leads_to_the_same_receipt_while_it_runs_afterwards_and_after_a_restart() {
    let mut stage = Stage::new("--slots 2");
    let then = format!("echo run >> {}; echo 1 > out/file", stage.client.path("runs").display());
    stage.gated_job("--id once", &then).end_with(Signal::KILL);
    let _idler = stage.provider.worker("bass", "");
    let (mut second, mut third) = (stage.gated_job("--json --id once", &then), stage.gated_job("--id once", &then));
    stage.client.run("job run --id once -- true").exited(125).saying("ID_IN_USE");
    stage.open_gate();
    assert_eq!(second.finish().ok().saying("attaches").json()["worker"], "atlas");
    third.finish().ok();
    let receipt = stage.client.read("troupe-home/receipts/once.json");

    for restart in [false, true] {
        if restart {
            stage.worker.end_with(Signal::KILL);
            stage.worker = stage.provider.worker("atlas", "");
        }
        for file in ["troupe-home/receipts/once.json", "out/file"] {
            std::fs::remove_file(stage.client.path(file)).unwrap();
        }
        stage.gated_job("--id once", &then).finish().ok();
        assert_eq!(stage.client.read("troupe-home/receipts/once.json"), receipt);
        assert_eq!((stage.client.read("out/file"), stage.client.read("runs")), ("1\n".into(), "run\n".into()));
    }
    stage.network.admin.run("job run --id once -- true").ok();
}

#[test]
fn a_job_whose_worker_was_killed_is_lost_and_what_it_had_written_is_not() {
    let mut stage = Stage::new("");
    let line = "job run --json --id a -- sh -c echo 1 > out/checkpoint; echo saved; sleep 600";
    let job = stage.client.start(line);
    job.wait_for("saved");
    stage.worker.end_with(Signal::KILL);
    let _again = stage.provider.worker("atlas", "");

    for mut job in [stage.client.start(line), job] {
        let result = job.finish().exited(125).saying("saved").saying("lost").json();
        assert_eq!((&result["failure"]["code"], &result["receipt"]), (&"LOST".into(), &Value::Null));
    }
    assert_eq!(stage.client.read("out/checkpoint"), "1\n");
}

#[test]
fn a_long_log_reaches_its_client_whole_and_loses_its_middle_later() {
    let Stage { client, .. } = &Stage::new("");
    let job = "$TROUPE job run --id a -- sh -c 'echo first; head -c 80000000 /dev/zero; echo; echo last' | wc -c";
    assert_eq!(client.shell(job).finish().ok().stdout.trim(), "80000012");
    assert_eq!(client.run("job logs a --head 1").ok().stdout, "first\n");
    assert_eq!(client.run("job logs a --tail 1").ok().stdout, "last\n");
    client.start("job logs a").wait_for("no longer kept");
}

#[test]
fn a_member_with_too_much_waiting_must_fetch_or_discard_first() {
    let stage = Stage::new("--keep-size 3MB");
    let client = &stage.client;
    client.run("job run -d --id big -- sh -c head -c 4000000 /dev/urandom > out/file").ok();
    client.run("job wait big").ok();
    client.run("job run -- true").exited(125).saying("outputs wait there").saying("LIMIT_EXCEEDED");
    stage.network.admin.run("job run -- true").ok();
    client.run("job fetch big --discard").ok();
    client.run("job run -- true").ok();
    eventually("they are deleted", || client.run("job fetch big").stderr.contains("no longer keeps").then_some(()));
}

#[test]
fn a_job_that_is_still_being_sent_can_be_cancelled_and_is_not_sent_twice() {
    let stage = Stage::new("--max-bandwidth 100kB/s");
    let (client, line) = (&stage.client, "job run --id a -i model -- true");
    write_noise(client, "model", 20);
    let mut first = client.start(line);
    first.wait_for("atlas took a");
    let _idler = stage.provider.worker("bass", "");
    let mut second = client.start(line);
    second.wait_for("waiting for it");
    second.end_with(Signal::INT).exited(130).saying("before it started");
    assert_eq!(client.run("job status a --json").exited(1).json()["code"], "WRONG_STATE");

    client.run("job cancel a").ok();
    first.finish().exited(130).saying("before it started");
    client.run("job run --id a --worker bass -- true").ok();
}

#[test]
fn a_cancellation_that_did_not_reach_the_worker_is_passed_on_by_attaching() {
    let stage = Stage::new("");
    stage.client.run("job run --id a --detach -- sleep 600").ok();
    stage.worker.signal(Signal::STOP);
    stage.client.run("job cancel a").exited(1).saying("noted");
    stage.worker.signal(Signal::CONT);
    stage.client.run("job run --id a -- sleep 600").exited(130);
}

#[test]
fn attaching_works_when_the_outputs_land_inside_an_input() {
    let Stage { client, .. } = &Stage::new("");
    client.write("project/file", "");
    for _ in 0..2 {
        let line = "job run --id a -i project -o project/results -- sh -c find project | tee out/list";
        assert_eq!(client.run(line).ok().stdout, "project\nproject/file\n");
    }
}
