//! One check's network namespace, folder and server.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::orders::CALL_TIMEOUT;
use crate::peer::Peer;

pub(crate) const HOST: &str = "198.51.100.1";
const SERVER: &str = "198.51.100.1:7443";
pub(crate) const PATIENCE: Duration = CALL_TIMEOUT.saturating_add(Duration::from_secs(30));

pub(crate) const ACTR: &str = "interop:Actr:1";
pub(crate) const TROUPE: &str = "interop:Troupe:1";
pub(crate) const NEWCOMER: &str = "interop:Newcomer:1";
/// A type that the actr peer's ACL leaves out.
pub(crate) const STRANGER: &str = "interop:Stranger:1";

#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(200));
    }
}

/// A child that ends with its owner.
pub(crate) struct Process(pub(crate) Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Where a check keeps its homes and logs, until its next run.
pub(crate) struct Folder(PathBuf);

impl Folder {
    /// Also moves this thread, and so all that it starts, into a network of its own that has no way out.
    pub(crate) fn isolated() -> Self {
        unshare(CloneFlags::CLONE_NEWNET).expect("cannot make a network namespace; use interop/run");
        for change in [
            "link set lo up",
            "link add near type veth peer name far",
            &format!("address add {HOST}/24 dev near"),
            "link set far up",
            "link set near up",
        ] {
            ip(change);
        }
        eventually("the link is up", || ip("link show near").contains("state UP").then_some(()));

        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(crate::check_name());
        let _ = fs::remove_dir_all(&path);
        fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// None of the caller's settings or proxies get through.
    fn command(&self, program: impl AsRef<Path>, home: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        command.env_clear().current_dir(&self.0).env("HOME", &self.0).env("TROUPE_HOME", self.join(home));
        command.env("SSL_CERT_FILE", self.join("certificate.pem"));
        command
    }

    pub(crate) fn troupe(&self, home: &str, arguments: &[&str]) -> Value {
        let printed = output(self.command(built("troupe"), home).arg("--json").args(arguments));
        serde_json::from_str(&printed).unwrap()
    }
}

pub(crate) fn nft(rules: &str) {
    output(Command::new("nft").arg(rules));
}

fn ip(arguments: &str) -> String {
    output(Command::new("ip").args(arguments.split(' ')))
}

fn built(program: &str) -> PathBuf {
    Path::new(&std::env::var_os("TROUPE_BUILD").expect("use interop/run")).join(program)
}

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Setup {
    pub(crate) credential_lifetime: Option<&'static str>,
    pub(crate) tls: bool,
    pub(crate) keys_only: bool,
}

/// A running `troupe serve` with a realm, and a member of that realm.
pub(crate) struct Stage {
    pub(crate) folder: Folder,
    setup: Setup,
    server: Option<Process>,
    realm: Value,
    peers: u32,
}

impl Stage {
    pub(crate) fn new(setup: Setup) -> Self {
        let mut stage = Self { folder: Folder::isolated(), setup, server: None, realm: Value::Null, peers: 0 };
        let issued = rcgen::generate_simple_self_signed([HOST.to_owned()]).unwrap();
        fs::write(stage.folder.join("certificate.pem"), issued.cert.pem()).unwrap();
        fs::write(stage.folder.join("key.pem"), issued.key_pair.serialize_pem()).unwrap();
        stage.start_server();
        let bearers: &[_] = if setup.keys_only { &[] } else { &["--allow-bearer"] };
        stage.realm = stage.admin(&[&["realm", "create", "interop"], bearers].concat());
        let invite = stage.admin(&["invite", "--role", "actor", "--realm", "interop"]);
        stage.folder.troupe("member", &["join", invite["token"].as_str().unwrap()]);
        stage
    }

    pub(crate) fn admin(&self, arguments: &[&str]) -> Value {
        self.folder.troupe("server", arguments)
    }

    pub(crate) fn start_server(&mut self) {
        let mut serve = self.folder.command(built("troupe"), "server");
        serve.args(["serve", "--listen", SERVER, "--log-level", "debug", "--turn-allow", HOST]);
        match self.setup.tls {
            true => serve.args(["--tls-cert=certificate.pem", "--tls-key=key.pem", "--public-url", &self.url("http")]),
            false => serve.arg("--plain-http"),
        };
        serve.args(self.setup.credential_lifetime.map(|time| format!("--credential-lifetime={time}")));
        let log = File::options().create(true).append(true).open(self.folder.join("server.log")).unwrap();
        let mut server = Process(serve.stdout(Stdio::null()).stderr(log).spawn().unwrap());
        eventually("the server is up and its home is an admin", || {
            assert!(server.0.try_wait().unwrap().is_none(), "the server has stopped; see server.log");
            TcpStream::connect(SERVER).ok().filter(|_| self.folder.join("server/member.json").exists())
        });
        self.server = Some(server);
    }

    pub(crate) fn stop_server(&mut self) {
        let mut server = self.server.take().unwrap();
        kill(Pid::from_raw(server.0.id().try_into().unwrap()), Signal::SIGTERM).unwrap();
        eventually("the server has stopped", || server.0.try_wait().unwrap());
    }

    fn url(&self, scheme: &str) -> String {
        format!("{scheme}{}://{SERVER}", if self.setup.tls { "s" } else { "" })
    }

    fn next_name(&mut self, kind: &str) -> String {
        self.peers += 1;
        format!("{kind}-{}", self.peers)
    }

    pub(crate) fn troupe(&mut self, actr_type: &str, flags: &[&str]) -> Peer {
        let name = self.next_name("troupe");
        let mut command = self.folder.command(built("examples/troupe-peer"), "member");
        Peer::start("Troupe", command.arg(actr_type).args(flags), self.folder.join(&format!("{name}.log"))).unwrap()
    }

    /// `more` goes on at the end of the actr.toml, in its `[webrtc]` table.
    pub(crate) fn actr(&mut self, more: &str) -> Result<Peer, String> {
        let name = self.next_name("actr");
        let (ws, http, data) = (self.url("ws"), self.url("http"), self.folder.join(&name));
        let (realm_id, secret) = (&self.realm["realm_id"], &self.realm["secret"]);
        let config = format!(
            r#"edition = 1
            signaling.url = "{ws}/signaling/ws"
            ais_endpoint.url = "{http}/ais"
            deployment = {{ realm_id = {realm_id}, realm_secret = {secret} }}
            hyper = {{ data_dir = {data:?}, trust.kind = "dev_only" }}
            acl.rules = [{{ permission = "allow", type = "{TROUPE}" }}, {{ permission = "allow", type = "{NEWCOMER}" }}]

            [webrtc]
            stun_urls = ["stun:{SERVER}"]
            turn_urls = ["turn:{SERVER}"]
            {more}"#
        );
        let path = self.folder.join(&format!("{name}.toml"));
        fs::write(&path, config).unwrap();
        let mut command = self.folder.command(env!("CARGO_BIN_EXE_actr-peer"), "unused");
        command.arg(ACTR).arg(path).env("RUST_LOG", "warn,actr_hyper=info");
        Peer::start("actr", &mut command, self.folder.join(&format!("{name}.log")))
    }
}
