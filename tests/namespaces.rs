//! Server, worker and client as three machines.

use crate::harness::{Home, Namespace, Network};
use crate::jobs::data::write_noise;

const INPUT_MEGABYTES: usize = 1000;
const MEMORY_LIMIT: u64 = 150_000_000;

#[test]
#[ignore = "needs network namespaces and bubblewrap; run scripts/test"]
fn a_gigabyte_goes_straight_to_the_worker_in_little_memory_and_only_once() {
    let switch = Namespace::switch();
    let [middle, left, right] = ["198.51.100.1/24", "198.51.100.2/24", "198.51.100.3/24"].map(|ip| switch.host(ip));
    let network = Network::at(Home::within(&middle), "");
    network.server.wait_for("troupe invite --role worker");
    assert_eq!(network.info["url"], "https://198.51.100.1:7443/");
    let (provider, client) =
        (network.admit(Home::within(&left), "worker"), network.admit(Home::within(&right), "client"));
    let worker = provider.worker("atlas", "--sandbox bubblewrap");

    let sum = write_noise(&client, "large", INPUT_MEGABYTES);
    let mut job = client
        .start("job run --json --input large -- sh -c sha256sum < large > out/sum; head -c 200000000 large > out/part");
    let mut client_peak = 0;
    // The transfer may take longer than any one wait, so it is its progress that must not stall.
    while let Some(peak) = job.peak_bytes() {
        client_peak = peak;
        let before = received_bytes(&left) + received_bytes(&right);
        let moved = || received_bytes(&left) + received_bytes(&right) > before + 5_000_000;
        crate::harness::eventually("bytes move", || (job.peak_bytes().is_none() || moved()).then_some(()));
    }
    let result = job.finish().ok().json();

    assert_eq!(result["path"], "direct");
    assert_eq!(client.read("out/sum"), sum);
    assert_eq!(client.path("out/part").metadata().unwrap().len(), 200_000_000);
    client.run(&format!("receipt verify {}", result["receipt"].as_str().unwrap())).ok();
    assert!(received_bytes(&middle) < 1_000_000, "the server saw {} bytes", received_bytes(&middle));
    let peaks = [network.server.peak_bytes().unwrap(), worker.peak_bytes().unwrap(), client_peak];
    println!("peak resident bytes of server, worker and client: {peaks:?}");
    assert!(peaks.iter().all(|peak| (1..MEMORY_LIMIT).contains(peak)), "{peaks:?}");

    let before = received_bytes(&left);
    assert_eq!(client.run("job run --input large -- stat -c %s large").ok().stdout, "1000000000\n");
    assert!(received_bytes(&left) - before < 200_000, "the second run sent {} bytes", received_bytes(&left) - before);
}

fn received_bytes(host: &Namespace) -> u64 {
    let counters = host.sh("grep eth0: /proc/net/dev").stdout;
    counters.split([' ', ':']).find_map(|word| word.parse().ok()).unwrap()
}
