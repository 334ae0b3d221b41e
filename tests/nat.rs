//! The NAT lab: real workers and clients behind routers of namespaces and nftables, and the path that each job took.

use std::cell::Cell;

use serde_json::Value;

use rand::{Rng, SeedableRng};

use crate::harness::{Home, Namespace, Network, Process, eventually};

const SERVER: &str = "198.51.100.1";
const COTURN: &str = "198.51.100.2";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Uplink {
    Open,
    PortPreserving,
    Symmetric,
    UdpBlocked,
}

use Uplink::*;

struct Lab {
    network: Network,
    internet: Namespace,
    hosts: Cell<u8>,
}

struct Site {
    home: Home,
    machine: Namespace,
    router: Option<Namespace>,
}

fn filter(namespace: &Namespace, hook: &str, rule: &str) {
    namespace.sh(&format!("nft 'table inet {hook} {{ chain c {{ type filter hook {hook} priority 0; {rule}; }}; }}'"));
}

impl Lab {
    fn new(serve_flags: &str) -> Self {
        let internet = Namespace::switch();
        let server = internet.host(&format!("{SERVER}/24"));
        Self { network: Network::at(Home::within(&server), serve_flags), internet, hosts: Cell::new(10) }
    }

    /// The first site's outer address is 198.51.100.11, and behind a router its own is 10.0.11.2.
    fn site(&self, uplink: Uplink, role: &str) -> Site {
        self.hosts.set(self.hosts.get() + 1);
        let number = self.hosts.get();
        let outer = self.internet.host(&format!("198.51.100.{number}/24"));
        let (machine, router) = match uplink {
            Open => (outer, None),
            _ => (behind(&outer, uplink, number), Some(outer)),
        };
        Site { home: self.network.admit(Home::within(&machine), role), machine, router }
    }

    fn coturn(&self, secret: &str) -> (Process, Home) {
        let machine = self.internet.host(&format!("{COTURN}/24"));
        // coturn ends an allocation for which it has no route, and peers offer their private addresses too.
        machine.sh("ip route add default dev eth0");
        let home = Home::within(&machine);
        let settings = format!(
            "-n --use-auth-secret --static-auth-secret={secret} --realm=troupe --listening-ip={COTURN} --no-cli --no-tcp \
             --no-tls --no-dtls --stale-nonce=0 --relay-threads=1 --log-file=stdout --pidfile=pid --userdb=users"
        );
        let coturn = Process::start(home.command("turnserver").args(settings.split_whitespace()));
        eventually("coturn listens", || machine.sh("ss -uln").stdout.contains(":3478").then_some(()));
        (coturn, home)
    }
}

fn behind(router: &Namespace, uplink: Uplink, number: u8) -> Namespace {
    let ports = if uplink == Symmetric { "fully-random" } else { "" };
    router.sh(&format!(
        "ip link add switch type bridge; ip address add 10.0.{number}.1/24 dev switch; ip link set switch up
         echo 1 > /proc/sys/net/ipv4/ip_forward
         nft 'table ip nat {{ chain c {{ type nat hook postrouting priority 100; oif eth0 masquerade {ports}; }}; }}'"
    ));
    // As a home router does. If it took such packets itself, they would use up the port that it means to preserve.
    filter(router, "input", "iif eth0 drop");
    let only_tcp = if uplink == UdpBlocked { "meta l4proto udp drop; " } else { "" };
    filter(router, "forward", &format!("{only_tcp}iif eth0 ct state new drop"));
    let machine = router.host(&format!("10.0.{number}.2/24"));
    machine.sh(&format!("ip route add default via 10.0.{number}.1"));
    machine
}

/// Sends some data there and back, and returns the path that it took.
#[track_caller]
fn path_of_a_job(client: &Home, flags: &str) -> String {
    // Compression makes no less of it.
    let mut data = vec![0; 500_000];
    rand::rngs::StdRng::seed_from_u64(1).fill_bytes(&mut data);
    client.write("data", &data);
    let result = client.json(&format!("job run --input data {flags} -- cp data out/copy"));
    assert!(std::fs::read(client.path("out/copy")).unwrap() == data);
    result["path"].as_str().unwrap().to_owned()
}

fn connects_every_pairing(lab: &Lab, uplinks: &[Uplink]) {
    let providers: Vec<_> = uplinks.iter().map(|&uplink| lab.site(uplink, "worker")).collect();
    let _workers: Vec<_> =
        providers.iter().zip(uplinks).map(|(site, uplink)| site.home.worker(&format!("{uplink:?}"), "")).collect();
    for &from in uplinks {
        let client = lab.site(from, "client");
        for &to in uplinks {
            let expected = match (from, to) {
                (UdpBlocked, _) | (_, UdpBlocked) => "relay",
                (Open, _) | (_, Open) | (PortPreserving, PortPreserving) => "direct",
                _ => "relay",
            };
            assert_eq!(path_of_a_job(&client.home, &format!("--worker {to:?}")), expected, "from {from:?} to {to:?}");
        }
    }
}

fn relayed_bytes(lab: &Lab) -> u64 {
    let fetch = "import ssl, urllib.request as web; \
                 print(web.build_opener(web.ProxyHandler({}), web.HTTPSHandler(context=ssl._create_unverified_context()))\
                 .open('https://127.0.0.1:7443/metrics').read().decode())";
    let metrics =
        Process::start(lab.network.admin.command("/usr/bin/python3").args(["-c", fetch])).finish().ok().stdout;
    metrics.lines().find_map(|line| line.strip_prefix("troupe_turn_relayed_bytes_total ")?.parse().ok()).unwrap()
}

#[test]
#[ignore = "needs root, iproute2 and nftables; run scripts/test"]
fn every_pairing_connects_through_the_embedded_turn_and_goes_direct_where_it_can() {
    let lab = Lab::new("");
    connects_every_pairing(&lab, &[Open, PortPreserving, Symmetric, UdpBlocked]);
    assert!(relayed_bytes(&lab) > 10 * 1_000_000, "ten pairings relay a megabyte each");
}

#[test]
#[ignore = "needs root, iproute2, nftables and coturn; run scripts/test"]
fn symmetric_nats_connect_through_an_external_coturn() {
    let lab =
        Lab::new(&format!("--turn-listen off --ice-server stun:{COTURN}:3478,turn:{COTURN}:3478 --turn-secret shared"));
    let _coturn = lab.coturn("shared");
    connects_every_pairing(&lab, &[PortPreserving, Symmetric]);
}

#[test]
#[ignore = "needs root, iproute2 and nftables; run scripts/test"]
fn forwarded_ports_and_an_advertised_address_need_no_stun_or_turn() {
    let lab = Lab::new("--turn-listen off");
    let (provider, client) = (lab.site(Symmetric, "worker"), lab.site(Symmetric, "client"));
    provider.router.as_ref().unwrap().sh(
        "nft delete table inet forward
         nft 'table ip in { chain c { type nat hook prerouting priority -100; udp dport 50000-50009 dnat to 10.0.11.2; }; }'",
    );
    let _worker = provider.home.worker("atlas", "--ports 50000-50009 --public-address 198.51.100.11");
    assert_eq!(path_of_a_job(&client.home, ""), "direct");
}

#[test]
#[ignore = "needs root and iproute2; run scripts/test"]
fn a_network_with_only_ipv6_works_direct_and_relayed() {
    let internet = Namespace::switch();
    let [server, left, right] = [1, 2, 3].map(|host| Home::within(&internet.host(&format!("2001:db8::{host}/64"))));
    let network = Network::at(server, "--listen [::]:7443");
    assert_eq!(network.info["url"], "https://[2001:db8::1]:7443/");
    let (provider, client) = (network.admit(left, "worker"), network.admit(right, "client"));
    let _worker = provider.worker("atlas", "");
    assert_eq!([path_of_a_job(&client, ""), path_of_a_job(&client, "--relay-only")], ["direct", "relay"]);
}

#[test]
#[ignore = "needs root, iproute2 and nftables; run scripts/test"]
fn a_job_survives_a_change_of_address_at_either_end() {
    let lab = Lab::new("");
    let (provider, client) = (lab.site(Open, "worker"), lab.site(PortPreserving, "client"));
    let _worker = provider.home.worker("atlas", "");
    let gates = client.home.path("gate");
    let steps =
        format!("for step in 1 2; do echo at $step; until [ -e {}$step ]; do sleep 0.05; done; done", gates.display());
    let mut job = client.home.start(&format!("job run -- sh -c {steps}; echo done > out/result"));

    job.wait_for("at 1");
    client
        .machine
        .sh("ip address flush dev eth0; ip address add 10.0.12.99/24 dev eth0; ip route add default via 10.0.12.1");
    client.home.write("gate1", "");
    job.wait_for("at 2");
    provider.machine.sh("ip address flush dev eth0; ip address add 198.51.100.99/24 dev eth0");
    client.home.write("gate2", "");
    job.finish().ok();
    assert_eq!(client.home.read("out/result"), "done\n");
}

fn statuses(report: &Value, checks: &[&str]) -> String {
    let status = |check| {
        report["checks"].as_array().unwrap().iter().find(|found| found["check"] == check).map(|found| &found["status"])
    };
    checks.iter().map(|&check| status(check).and_then(Value::as_str).unwrap_or("absent")).collect::<Vec<_>>().join(" ")
}

#[test]
#[ignore = "needs root, iproute2 and nftables; run scripts/test"]
fn the_doctor_sees_a_nat_blocked_udp_and_a_server_that_is_down() {
    let mut lab = Lab::new("");
    let (natted, blocked) = (lab.site(PortPreserving, "client"), lab.site(UdpBlocked, "client"));
    let checks = ["server", "clock", "signaling", "udp", "stun", "turn", "tunnel"];

    assert_eq!(statuses(&natted.home.json("doctor"), &checks), "ok ok ok ok ok ok ok");
    assert!(natted.home.run("doctor").ok().stdout.contains("sees this machine as 198.51.100.11"));
    let report = blocked.home.json("doctor");
    assert_eq!(statuses(&report, &checks), "ok ok ok warn warn warn ok");
    assert!(report.to_string().contains("allow outgoing UDP"));

    lab.network.server.end_with(rustix::process::Signal::KILL);
    let report = natted.home.run("doctor --json").exited(1).json();
    assert_eq!(statuses(&report, &["home", "server", "clock"]), "ok fail absent");
}
