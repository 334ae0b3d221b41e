//! `troupe run`, on the packages in manifests/.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::harness::{Home, Network, Process, cargo, eventually};

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const PUBLIC_KEY: &str = "troupe-home/manufacturer-key.public.json";

/// The path of one of the workspace's examples. `cargo test --workspace` has built them already.
pub(crate) fn example(name: &str) -> String {
    static BUILT: LazyLock<Vec<Value>> = LazyLock::new(|| {
        let build = ["build", "--workspace", "--examples", "--offline", "--message-format=json"];
        let built = cargo().args(build).current_dir(REPOSITORY).output().unwrap();
        assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
        serde_json::Deserializer::from_slice(&built.stdout).into_iter().flatten().collect()
    });
    let built = BUILT.iter().find(|message| message["target"]["name"] == name).unwrap();
    built["executable"].as_str().unwrap().to_owned()
}

/// The descendant of `host` that has `./NAME` among its first two arguments.
fn program_of(host: u32, name: &str) -> Option<u32> {
    let tasks = fs::read_dir(format!("/proc/{host}/task")).ok()?.flatten();
    let children: String = tasks.flat_map(|task| fs::read_to_string(task.path().join("children"))).collect();
    children.split_whitespace().flat_map(str::parse).find_map(|child| {
        let line = fs::read_to_string(format!("/proc/{child}/cmdline")).ok()?;
        line.split('\0').take(2).any(|word| word == format!("./{name}")).then_some(child).or(program_of(child, name))
    })
}

pub(crate) fn kill_program(host: &Process, name: &str, signal: Signal) {
    let program = eventually("the program runs", || program_of(host.id(), name));
    kill_process(Pid::from_raw(program as i32).unwrap(), signal).unwrap();
}

/// A manufacturer, and a provider that never sees its private key.
pub(crate) struct Shop {
    maker: Home,
    pub(crate) provider: Home,
}

impl Shop {
    pub(crate) fn open(network: &Network, role: &str) -> Self {
        let (maker, provider) = (network.member("actor"), network.member(role));
        maker.run("keygen").ok();
        let name = if role == "worker" { "troupe" } else { "acme" };
        network.admin.run(&format!("manufacturer add {name} --key {}", maker.path(PUBLIC_KEY).display())).ok();
        Self { maker, provider }
    }

    fn pack(&self, manifest: &str) -> String {
        let package = self.maker.path(&format!("{:x}.actr", rand::random::<u32>())).display().to_string();
        self.maker.run(&format!("pack {manifest} --output {package}")).ok();
        package
    }

    fn publish(&self, package: String) -> String {
        self.maker.run(&format!("publish {package}")).ok();
        package
    }

    /// One of the folders in manifests/, with `binary` standing where its release build would be.
    fn publish_example(&self, folder: &str, binary: Option<(&str, &str)>) -> String {
        let mut copy = self.maker.command("cp");
        fs::create_dir_all(self.maker.path("manifests")).unwrap();
        Process::start(copy.arg("-R").arg(Path::new(REPOSITORY).join("manifests").join(folder)).arg("manifests"))
            .finish()
            .ok();
        if let Some((place, built)) = binary {
            fs::create_dir_all(self.maker.path("target/release/examples")).unwrap();
            std::os::unix::fs::symlink(built, self.maker.path("target/release").join(place)).unwrap();
        }
        self.publish(self.pack(&format!("manifests/{folder}")))
    }

    fn pack_program(&self, name: &str, binary: &str, more: &str) -> String {
        let package = format!("[package]\nmanufacturer = 'acme'\nname = '{name}'\nversion = '1'");
        self.maker.write("manifest.toml", format!("edition = 1\n{package}\n[binary]\npath = '{binary}'\n{more}"));
        self.pack(".")
    }

    pub(crate) fn publish_program(&self, name: &str, binary: &str) -> String {
        self.publish(self.pack_program(name, binary, ""))
    }

    /// A bash script, in which `send` writes a printf format to the host.
    fn pack_script(&self, name: &str, script: &str) -> String {
        self.maker
            .write("script", format!("#!/bin/bash\nsend() {{ printf \"$1\" >&\"$TROUPE_HOST_FD\"; }}\n{script}\n"));
        self.pack_program(name, "script", "")
    }

    pub(crate) fn run(&self, package: &str, flags: &str) -> Process {
        let host = self.provider.start(&format!("run --json {package} {flags}"));
        host.ready();
        host
    }
}

/// A Hello of version 1 with no methods.
const HELLO: &str = r"send '\0\0\0\4\22\2\10\1'";

/// Calls, kills the program, and calls again.
fn twice(host: &Process, program: &str, call: impl Fn()) {
    call();
    kill_program(host, program, Signal::KILL);
    host.wait_for("restarting the program");
    call();
}

fn the_rust_examples_work(sandbox: &str) {
    let network = Network::start();
    let (shop, client) = (Shop::open(&network, "actor"), network.member("client"));
    for (name, expected) in [("echo", "hello\nfrom\nhere\n"), ("tally", "1\n3\n6\n")] {
        let server = format!("{name}-server");
        let package = shop.publish_example(name, Some((&format!("examples/{server}"), &example(&server))));
        let mut host = shop.run(&package, &format!("--sandbox {sandbox}"));
        assert_eq!(host.ready()["sandbox"], sandbox.replace("auto", "bubblewrap"));
        twice(&host, &server, || {
            let mut caller = client.command(&example(&format!("{name}-client")));
            assert_eq!(Process::start(&mut caller).finish().ok().stdout, expected);
        });
        let program = program_of(host.id(), &server).unwrap();
        host.end_with(Signal::KILL);
        eventually("the program dies with its host", || fs::read_link(format!("/proc/{program}/exe")).err());
    }
}

#[test]
fn the_rust_examples_are_packed_published_run_killed_and_called_again() {
    the_rust_examples_work("none");
}

#[test]
#[ignore = "needs bubblewrap; run scripts/test"]
fn the_rust_examples_work_confined() {
    the_rust_examples_work("auto");
}

#[test]
#[ignore = "needs Python and bubblewrap; run scripts/test"]
fn a_python_program_serves_and_calls_through_the_frames() {
    let network = Network::start();
    let (shop, client) = (Shop::open(&network, "actor"), network.member("client"));
    let _echo = Process::start(&mut network.admin.command(&example("echo-server")));
    let package = shop.publish_example("greeter", None);
    let call = |method: &str| client.json(&format!(r#"call acme:Greeter:1 Greeter.{method} {{"text":"añ"}}"#));
    eventually("the echo is online", || client.run("ls").stdout.contains("acme:Echo:1").then_some(()));
    for sandbox in ["none", "bubblewrap"] {
        let mut host = shop.run(&package, &format!("--sandbox {sandbox}"));
        twice(&host, "greeter.py", || {
            let greeting = call("Greet")["text"].as_str().unwrap().to_owned();
            assert!(greeting.starts_with("Hello, añ, from ") && greeting.ends_with("/troupe:Client:1"), "{greeting}");
            assert_eq!(call("Spell"), json!([{ "text": "a" }, { "text": "ñ" }]));
            assert_eq!(call("Relay"), json!({ "text": "añ" }));
        });
        host.end_with(Signal::TERM).ok();
    }
}

fn the_worker_takes_jobs(flags: &str) {
    let network = Network::start();
    let (shop, client) = (Shop::open(&network, "worker"), network.member("client"));
    let package = shop.publish_example("worker", Some(("troupe", env!("CARGO_BIN_EXE_troupe"))));
    let mut host = shop.run(&package, &format!("{flags} --name packed"));
    twice(&host, "troupe", || {
        eventually("it has a free slot", || (client.json("workers")[0]["free_slots"].as_u64() > Some(0)).then_some(()));
        let job = client.json("job run --worker packed -- sh -c echo done");
        let receipt = client.run(&format!("receipt verify --json {}", job["receipt"].as_str().unwrap())).ok().stdout;
        assert!(receipt.contains(host.ready()["id"].as_str().unwrap()), "{receipt}");
    });
    host.end_with(Signal::TERM).ok();
}

#[test]
fn the_worker_runs_from_a_package_and_its_host_signs_its_receipts() {
    the_worker_takes_jobs("--sandbox none -- --sandbox none");
}

#[test]
#[ignore = "needs bubblewrap; run scripts/test"]
fn a_packaged_worker_confines_its_jobs_and_can_be_confined() {
    the_worker_takes_jobs("--sandbox none -- --sandbox bubblewrap");
    the_worker_takes_jobs("--sandbox bubblewrap -- --sandbox none");
}

#[test]
fn a_program_that_does_not_speak_the_frames_gets_a_clear_error() {
    let network = Network::start();
    let shop = Shop::open(&network, "actor");
    for (script, flags, said) in [
        ("echo oops >&2; exit 3", "", ["oops", "without sending a Hello", "exit code 3"]),
        ("sleep 600", "--start-timeout 1s", ["cannot host acme:Odd:1", "no Hello within 1s", "docs/hosting.md"]),
        ("send 'hello there'; sleep 600", "", ["cannot host acme:Odd:1", "\"hell\"", "length of a frame"]),
        (r"send '\0\0\0\4\22\2\10\2'; sleep 600", "", ["version 2", "version 1", "update Troupe"]),
        (r"send '\0\0\0\13\22\11\10\1\22\5a:B:1'; sleep 600", "", ["a:B:1", "acme:Odd:1", "manifest.toml"]),
    ] {
        let failed =
            shop.maker.run(&format!("run {} --sandbox none {flags}", shop.pack_script("Odd", script))).exited(1);
        said.into_iter().fold(failed, |failed, words| failed.saying(words));
    }
    let package = shop.pack_script("Odd", &format!("{HELLO}; send 'garbage'; sleep 600"));
    let mut host = shop.maker.start(&format!("run {package} --sandbox none"));
    eventually("it is restarted twice", || (host.printed().matches("it sent \"garb\"").count() >= 2).then_some(()));
    host.end_with(Signal::TERM).ok();
}

#[test]
fn only_a_sound_package_for_this_machine_runs_and_an_unpublished_one_only_for_its_maker() {
    let network = Network::start();
    let shop = Shop::open(&network, "actor");
    let run = |home: &Home, package: &str, flags: &str| home.run(&format!("run {package} --sandbox none {flags}"));
    let package =
        shop.pack_script("Once", &format!("{HELLO}; head -c 4 <&\"$TROUPE_HOST_FD\" >/dev/null; echo spoken"));
    run(&shop.provider, &package, "").exited(1).saying("not published");
    assert_eq!(run(&shop.maker, &package, "").ok().stdout, "spoken\n");
    assert_eq!(run(&shop.maker, &package, "--json").ok().saying("spoken").json()["type"], "acme:Once:1");

    shop.provider.run("keygen").ok();
    run(&shop.provider, &package, &format!("--key {PUBLIC_KEY}")).exited(1).saying("mfr-");
    run(&shop.maker, &package, "--name ../up").exited(1).saying("the name");
    run(&shop.maker, &package, "--allow nonsense").exited(1).saying("nonsense");
    let mut bytes = fs::read(&package).unwrap();
    let word = bytes.windows(6).position(|part| part == b"spoken").unwrap();
    bytes[word] = b'S';
    fs::write(&package, bytes).unwrap();
    assert_eq!(run(&shop.maker, &package, "").exited(1).saying("script").stdout, "");
    let foreign = shop.pack_program("Once", "script", "target = 'riscv64gc-unknown-netbsd'");
    run(&shop.maker, &foreign, "").exited(1).saying("is for riscv64gc-unknown-netbsd");
}

#[test]
fn without_bubblewrap_only_a_key_of_your_own_choosing_runs_unconfined() {
    let network = Network::start();
    let shop = Shop::open(&network, "actor");
    let package = shop.pack_script("Once", &format!("{HELLO}; read -rn 1 <&\"$TROUPE_HOST_FD\"; exit 0"));
    let maker = shop.maker.with([("PATH", "/nowhere")]);
    maker.run(&format!("run {package}")).exited(1).saying("--sandbox none");
    maker.run(&format!("run {package} --key {PUBLIC_KEY}")).ok().saying("No sandbox");
}

#[test]
fn the_provider_chooses_the_callers_and_a_revoked_package_stops() {
    let network = Network::with("--credential-lifetime 5s");
    let (shop, client) = (Shop::open(&network, "actor"), network.member("client"));
    let package = shop.publish_example("echo", Some(("examples/echo-server", &example("echo-server"))));
    let mut picky = shop.run(&package, "--sandbox none --allow lab:*:*");
    Process::start(&mut client.command(&example("echo-client"))).finish().exited(1).saying("ACL");
    shop.provider.run(&format!("run {package} --sandbox none")).exited(1).saying("--name");
    let mut open = shop.run(&package, "--sandbox none --name second");
    assert_eq!(client.json(r#"call acme:Echo:1 Echo.Say {"text":"hi"}"#), json!({ "text": "hi" }));

    network.admin.run("package revoke acme:Echo:1").ok();
    picky.finish().exited(1).saying("revoked");
    open.finish().exited(1).saying("revoked");
}

#[test]
fn the_program_of_a_revoked_package_is_never_started() {
    let network = Network::start();
    let shop = Shop::open(&network, "actor");
    let package =
        shop.publish(shop.pack_script("Once", &format!("echo started; {HELLO}; read -rn 1 <&\"$TROUPE_HOST_FD\"")));
    let run = |flags: &str| shop.provider.run(&format!("run {package} --sandbox none {flags}"));
    assert_eq!(run("").ok().stdout, "started\n");

    network.admin.run("package revoke acme:Once:1").ok();
    assert_eq!(run("").exited(1).saying("revoked").stdout, "");
    network.admin.run("manufacturer revoke acme").ok();
    let own_choice = format!("--key {}", shop.maker.path(PUBLIC_KEY).display());
    assert_eq!(run(&own_choice).exited(1).saying("revoked").stdout, "");
}

#[test]
fn each_half_of_the_streaming_example_fits_25_lines() {
    let halves = [
        include_str!("../manifests/tally/examples/tally-server.rs"),
        include_str!("../manifests/tally/examples/tally-client.rs"),
    ];
    assert!(halves.iter().all(|half| half.lines().count() <= 25));
}
