//! What a job can reach and use, and what reaches it, under bubblewrap and in real Podman.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use serde_json::Value;

use super::Stage;
use super::data::write_noise;
use crate::harness::podman::Podman;
use crate::harness::{Home, Process, eventually};

const IMAGE: &str = "--image localhost/busybox:test";

fn with_podman(flags: &str) -> (Podman, Stage) {
    let podman = Podman::new();
    podman.busybox(&["CMD [\"cat\", \"/app/file\"]"]);
    let engine = format!("--container-engine {} --allow-registry localhost", podman.executable.display());
    (podman, Stage::new(&format!("{engine} {flags}")))
}

fn sees_nothing_but_its_own(Stage { client, provider, network, .. }: &Stage, kind: &str) {
    let mut neighbour = network
        .admin
        .start(&format!("job run {kind} -- sh -c echo 1 | tee neighbours-file /tmp/neighbours-file; sleep 600"));
    neighbour.wait_for("1\n");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let look = format!(
        "env; cat {}/workers/atlas/key.json; find /work /tmp /home /root /run /var/tmp /proc/*/cwd/ -name 'neighbours-*'; \
         echo interfaces: $(grep : /proc/net/dev | cut -d: -f1); busybox nc -w 1 127.0.0.1 {}; grep Seccomp: /proc/self/status",
        provider.state().display(),
        listener.local_addr().unwrap().port()
    );
    let seen = client.run(&format!("job run {kind} -- sh -c {look}")).ok().saying("key.json").saying("refused").stdout;
    for secret in ["WORKER_SECRET", "TROUPE_HOME", "neighbours-file", "{"] {
        assert!(!seen.contains(secret), "{seen}");
    }
    assert!(seen.contains("interfaces: lo\n") && seen.contains("Seccomp:\t2") && listener.accept().is_err(), "{seen}");
    neighbour.end_with(rustix::process::Signal::INT).exited(130);
}

fn outlives_no_limit(client: &Home, kind: &str) {
    let failure = |flags: &str, script: &str| {
        let done = client.run(&format!("job run --json {kind} {flags} -- sh -c {script}"));
        assert_ne!(done.code, Some(0), "{}", done.stderr);
        done.json()["failure"].take()
    };
    let expect = |failure: Value, code: &str, words: &str| {
        assert!(failure["code"] == code && failure["message"].as_str().unwrap().contains(words), "{failure}");
    };
    expect(failure("", "head -c 300000000 /dev/zero | tail -c 300000000 | sleep 600"), "OOM_ERROR", "64.0 MB");
    expect(
        failure("--disk 5MB", "for n in 1 2 3 4; do head -c 4000000 /dev/zero > /tmp/$n || exit; done; sleep 600"),
        "LIMIT_EXCEEDED",
        "5.0 MB",
    );
    expect(failure("--disk 5MB", "head -c 9000000 /dev/zero > out/quickly"), "LIMIT_EXCEEDED", "5.0 MB");
    let holes = client.run(&format!("job run {kind} --disk 5MB -- sh -c truncate -s 4000000 out/a out/b"));
    holes.exited(125).saying("\"b\" is refused").saying("disk limit");
    let forking =
        client.run(&format!("job run {kind} -- sh -c for n in $(seq 60); do sleep 600 & done; echo all started"));
    assert_eq!(forking.saying("fork").stdout, "");
    expect(failure("--timeout 1s", "trap '' TERM; sleep 600"), "TIMEOUT", "1s");
}

fn get(address: &str, path: &str) -> Vec<u8> {
    let (mut socket, mut response) = (TcpStream::connect(address).unwrap(), Vec::new());
    let _ = write!(socket, "GET {path} HTTP/1.0\r\n\r\n").and_then(|()| socket.shutdown(Shutdown::Write));
    let _ = socket.read_to_end(&mut response);
    response
}

fn serves_through_forward(client: &Home, kind: &str) {
    write_noise(client, "page", 6);
    client.run(&format!("job run {kind} --detach --id web -i page -- busybox httpd -f -p 127.0.0.1:8888")).ok();
    let forward = |ports: &str| {
        let forward: Process = client.start(&format!("job forward web {ports} --json"));
        (forward.ready()["listen"].as_str().unwrap().to_owned(), forward)
    };
    let ((address, mut forwarding), page) = (forward("0:8888"), std::fs::read(client.path("page")).unwrap());
    eventually("the server answers", || get(&address, "/absent").starts_with(b"HTTP/1.").then_some(()));
    std::thread::scope(|threads| {
        (0..3).for_each(|_| drop(threads.spawn(|| assert!(get(&address, "/page").ends_with(&page)))))
    });

    let providers_own = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, astray) = forward(&format!("0:{}", providers_own.local_addr().unwrap().port()));
    assert_eq!(get(&address, "/"), b"");
    astray.wait_for("cannot reach port");
    client.run("job cancel web").ok();
    forwarding.finish().ok().saying("The job has ended: cancelled");
}

const LIMITS: &str = "--max-memory 64MB --max-processes 32";

#[test]
#[ignore = "needs bubblewrap and busybox; run scripts/test"]
fn under_bubblewrap_a_job_sees_nothing_but_its_own() {
    sees_nothing_but_its_own(&Stage::new("--sandbox bubblewrap --slots 2"), "");
}

#[test]
#[ignore = "needs bubblewrap; run scripts/test"]
fn under_bubblewrap_a_job_outlives_no_limit() {
    outlives_no_limit(&Stage::new(&format!("--sandbox bubblewrap {LIMITS}")).client, "");
}

#[test]
#[ignore = "needs bubblewrap and busybox; run scripts/test"]
fn under_bubblewrap_a_web_server_answers_through_forward() {
    serves_through_forward(&Stage::new("--sandbox bubblewrap").client, "");
}

#[test]
#[ignore = "needs Podman; run scripts/test"]
fn a_container_runs_an_allowed_image_on_the_inputs_and_its_receipt_names_it() {
    let (podman, stage) = with_podman("--sandbox auto --allow-image localhost/busybox");
    let client = &stage.client;
    assert_eq!(client.run(&format!("job run {IMAGE}")).ok().saying("in a container").stdout, "from the image\n");
    client.write("words", "b\na\n");
    let result =
        client.run(&format!("job run --json {IMAGE} -i words -e CODE=3 -- sh -c sort words > out/sorted; exit $CODE"));
    let receipt = client.json(&format!("receipt verify {}", result.exited(3).json()["receipt"].as_str().unwrap()));
    assert_eq!((client.read("out/sorted"), &receipt["payload"]["kind"]), ("a\nb\n".into(), &"container".into()));
    assert!(receipt["payload"]["image"].as_str().unwrap().contains("sha256:"), "{receipt}");

    client
        .run("job run --image example.invalid/a")
        .exited(125)
        .saying("no images from example.invalid, only from localhost");
    client.run("job run --image localhost/other").exited(125).saying("NOT_ALLOWED");
    assert_eq!(podman.containers(), 0);
}

#[test]
#[ignore = "needs Podman; run scripts/test"]
fn a_container_is_confined_limited_and_reached_as_a_command_is() {
    let (_podman, stage) = with_podman(&format!("--sandbox container --slots 2 {LIMITS}"));
    sees_nothing_but_its_own(&stage, IMAGE);
    outlives_no_limit(&stage.client, IMAGE);
    serves_through_forward(&stage.client, IMAGE);
    stage.client.run("job run -- /usr/bin/python3 -c pass").ok().saying("in a container");
}
