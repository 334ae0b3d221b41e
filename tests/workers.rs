//! Workers: ranking, devices, challenges, sandboxes and draining.

use rustix::process::Signal;
use serde_json::json;

use crate::demo::{check_proof, without_bubblewrap};
use crate::harness::stand_in::{self, Card};
use crate::harness::{Home, Network, eventually};
use crate::jobs::Stage;

#[test]
fn with_no_worker_online_each_command_says_so() {
    let network = Network::start();
    assert_eq!(network.admin.json("workers"), json!([]));
    network.admin.run("job run -- true").exited(125).saying("no worker is online");
    network.admin.run("challenge").exited(1).saying("no worker is online");
}

#[test]
fn of_two_workers_the_idler_gets_the_job() {
    let stage = Stage::new("--slots 4");
    let _other = stage.provider.worker("bass", "--slots 4");
    let ranking = || {
        let workers = stage.client.json("workers");
        json!(
            workers
                .as_array()
                .unwrap()
                .iter()
                .map(|w| [&w["name"], &w["power_reserve"], &w["free_slots"]])
                .collect::<Vec<_>>()
        )
    };
    for (busy, idle) in [("atlas", "bass"), ("bass", "atlas")] {
        let mut holder = stage.gated_job(&format!("--worker {busy}"), "true");
        for _ in 0..4 {
            eventually("the load shows", || (ranking() == json!([[idle, 5.0, 4], [busy, 3.75, 3]])).then_some(()));
            assert_eq!(stage.client.json("job run -- true")["worker"], idle);
        }
        holder.end_with(Signal::INT);
    }
}

#[test]
fn a_frozen_worker_is_passed_over() {
    let stage = Stage::new("--slots 2");
    let frozen = stage.provider.worker("bass", "");
    let _holder = stage.gated_job("--worker atlas", "true");
    eventually("bass ranks first", || (stage.client.json("workers")[1]["free_slots"] == 1).then_some(()));
    frozen.signal(Signal::STOP);
    assert_eq!(stage.client.json("job run -- true")["worker"], "atlas");
    assert_eq!(stage.client.json("challenge --duration 100ms")["worker"], "atlas");
}

#[test]
fn without_a_gpu_it_says_so_and_proves_its_cpu() {
    let stage = Stage::new("");
    stage.worker.wait_for("Working on the CPU");
    assert_eq!(stage.client.json("workers")[0]["devices"], json!([]));
    let proof = stage.client.json("challenge atlas --duration 200ms");
    assert_eq!((&proof["worker"], &proof["device"]), (&"atlas".into(), &"cpu".into()));
    check_proof(&proof);
    stage.client.run("challenge --duration 10m").exited(1).saying("over a minute");
    stage.client.run("challenge --device GPU-0").exited(1).saying("no device");
    stage.provider.run("worker --name atlas").exited(1).saying("running in this home already");
}

#[test]
fn gpus_are_listed_challenged_handed_out_and_billed_by_uuid() {
    let cards = [Card::new(1), Card::new(3).reading("memory", 20 << 30)];
    let network = Network::start();
    let provider = network.admit(Home::new().with(stand_in::environment(&cards)), "worker");
    let (_worker, client) = (provider.worker("rig", ""), &network.admin);

    let devices = client.json("workers")[0]["devices"].take();
    for card in &cards {
        let listed = devices.as_array().unwrap().iter().find(|device| device["uuid"] == card.uuid()).unwrap();
        assert_eq!((&listed["model"], &listed["vram_bytes"]), (&card.model().into(), &card.vram_bytes().into()));
    }
    let proof = client.json(&format!("challenge --duration 200ms --device {}", cards[1].uuid()));
    assert_eq!(proof["device"], cards[1].uuid());
    check_proof(&proof);

    for (flags, device, unit) in
        [("--gpus 1 --min-vram 12GB", cards[1].uuid(), "gpu_seconds"), ("", "cpu".into(), "cpu_seconds")]
    {
        let result =
            client.json(&format!("job run {flags} -- sh -c printf %s ${{CUDA_VISIBLE_DEVICES:-cpu}} > out/seen"));
        let payload = client.json(&format!("receipt verify {}", result["receipt"].as_str().unwrap()))["payload"].take();
        assert_eq!((client.read("out/seen"), &payload["device"]), (device.clone(), &device.into()));
        assert_eq!(payload["unit_type"], unit);
    }
    client.run("job run --gpus 3 -- true").exited(125).saying("rig: ").saying("it has 2 GPUs");
    client.run("job run --gpus 1 --min-vram 80GB -- true").exited(125).saying("rig: ").saying("80.0 GB of VRAM");
}

#[test]
fn without_a_sandbox_jobs_are_refused_unless_the_provider_says_otherwise() {
    let network = Network::start();
    let provider = network.admit(without_bubblewrap(), "worker");
    provider.run("worker --sandbox bubblewrap").exited(1).saying("bubblewrap");
    let wary = provider.worker("wary", "--sandbox auto");
    wary.wait_for("every command will be refused");
    network.admin.run("job run -- sh -c true").exited(125).saying("wary: it has no sandbox").saying("--sandbox none");

    let _trusting = provider.worker("trusting", "--sandbox none");
    assert_eq!(network.admin.json("job run -- sh -c true")["worker"], "trusting");
}

#[test]
fn the_first_signal_drains() {
    let mut stage = Stage::new("");
    let mut job = stage.gated_job("", "head -c 10000000 /dev/zero > out/zeros");
    stage.worker.signal(Signal::TERM);
    eventually("it drains", || (stage.client.json("workers")[0]["draining"] == true).then_some(()));
    stage.client.run("job run -- true").exited(125).saying("shutting down");

    stage.open_gate();
    job.finish().ok();
    stage.worker.finish().ok();
    assert_eq!(stage.client.path("out/zeros").metadata().unwrap().len(), 10_000_000);
    assert_eq!(stage.client.json("workers"), json!([]));
}

#[test]
fn the_second_signal_cancels() {
    let mut stage = Stage::new("");
    let mut job = stage.gated_job("", "true");
    stage.worker.signal(Signal::INT);
    stage.worker.wait_for("Signal again");
    stage.worker.end_with(Signal::INT).ok();
    job.finish().exited(130).saying("cancelled");
}
