//! Machines made of network namespaces. Each has a thread inside its namespace, which runs its actors.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use troupe_transport::EndpointConfig;

use crate::coturn::Coturn;
use crate::harness::{Actor, Plan, Realm};

pub(crate) struct Machine {
    /// Holds the namespace, and ends when its input closes.
    keeper: Child,
    runtime: Handle,
    _running: oneshot::Sender<()>,
}

impl Machine {
    fn new() -> Self {
        let mut command = Command::new("unshare");
        command.args(["--net", "sh", "-c", "echo; exec cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut keeper = command.spawn().expect("unshare is not installed");
        keeper.stdout.as_mut().unwrap().read_exact(&mut [0]).expect("making a network namespace needs root");
        let namespace = File::open(format!("/proc/{}/ns/net", keeper.id())).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (handle, (running, stopped)) = (runtime.handle().clone(), oneshot::channel());
        std::thread::spawn(move || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            runtime.block_on(stopped)
        });
        let machine = Self { keeper, runtime: handle, _running: running };
        machine.sh("ip link set lo up");
        machine
    }

    pub(crate) fn sh(&self, script: &str) {
        let mut command = Command::new("nsenter");
        let output =
            command.args(["--net", "-t", &self.keeper.id().to_string(), "sh", "-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// Adds an nftables rule on `hook`.
    pub(crate) fn filter(&self, hook: &str, rule: &str) {
        self.sh(&format!("nft 'table inet f {{ chain {hook} {{ type filter hook {hook} priority 0; {rule}; }}; }}'"));
    }

    /// Gives `other` an `eth0` whose far end is our `port`.
    fn wire(&self, port: &str, other: &Self) {
        self.sh(&format!("ip link add {port} up type veth peer name eth0 netns {}", other.keeper.id()));
        other.sh("ip link set eth0 up");
    }

    pub(crate) fn start(&self, plan: Plan) -> Actor {
        self.start_with(plan, |config| config)
    }

    pub(crate) fn start_with(&self, plan: Plan, adjust: impl FnOnce(EndpointConfig) -> EndpointConfig) -> Actor {
        let _inside = self.runtime.enter();
        plan.start_with(adjust)
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let _ = self.keeper.wait();
    }
}

/// A network of 198.51.100.0/24 with coturn on it.
pub(crate) struct Lab {
    pub(crate) realm: Realm,
    pub(crate) coturn: Coturn,
    pub(crate) internet: Machine,
    last_host: AtomicU8,
}

impl Lab {
    pub(crate) async fn new() -> Self {
        let internet = Machine::new();
        // A default route, since coturn ends an allocation that it cannot send for.
        internet
            .sh("ip link add net up type bridge; ip addr add 198.51.100.1/24 dev net; ip route add default dev net");
        let coturn = internet.runtime.spawn(Coturn::start([198, 51, 100, 1].into())).await.unwrap();
        Self { realm: Realm::new(), coturn, internet, last_host: 1.into() }
    }

    /// For an actor on one of the lab's machines, and nowhere else.
    pub(crate) fn plan(&self) -> Plan {
        self.realm.plan().with(|plan| {
            plan.ice_urls = vec![self.coturn.url("stun"), self.coturn.url("turn")];
            (plan.ice.loopback_only, plan.ice.tunnel) = (false, Some(self.coturn.tunnel()));
        })
    }

    /// The first is 198.51.100.2, and so on.
    pub(crate) fn open(&self) -> Machine {
        let (machine, host) = (Machine::new(), self.last_host.fetch_add(1, Ordering::Relaxed) + 1);
        self.internet.wire(&format!("port{host}"), &machine);
        self.internet.sh(&format!("ip link set port{host} master net"));
        machine.sh(&format!("ip addr add 198.51.100.{host}/24 dev eth0; ip route add default via 198.51.100.1"));
        machine
    }

    /// A machine at 10.N.0.2, and its router. `flags` are those of nftables' `masquerade`.
    pub(crate) fn behind_nat(&self, flags: &str) -> (Machine, Machine) {
        let (router, machine, lan) = (self.open(), Machine::new(), self.last_host.load(Ordering::Relaxed));
        router.wire("lan", &machine);
        router.sh(&format!(
            "ip addr add 10.{lan}.0.1/24 dev lan; echo 1 > /proc/sys/net/ipv4/ip_forward
             nft 'table ip n {{ chain out {{ type nat hook postrouting priority 100; oif eth0 masquerade {flags}; }}; }}'"
        ));
        router.filter("input", "iif eth0 drop");
        machine.sh(&format!("ip addr add 10.{lan}.0.2/24 dev eth0; ip route add default via 10.{lan}.0.1"));
        (machine, router)
    }
}
