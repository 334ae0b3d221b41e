//! From `troupe new` to a call, outside this checkout.

use std::os::unix::fs::symlink;
use std::path::Path;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Home, Network, Process, cargo, eventually};

#[test]
fn a_name_that_cannot_work_is_refused_and_nothing_is_overwritten() {
    let home = Home::new();
    home.write("taken/notes", "mine");
    for (words, cause) in [
        ("taken", "not an empty folder"),
        ("9lives", "starting with a letter"),
        ("a --manufacturer Acme", "small letters"),
        ("a --manufacturer troupe", "kept for Troupe's own"),
    ] {
        home.run(&format!("new {words}")).exited(1).saying(cause);
    }
    assert_eq!(std::fs::read_dir(home.path("")).unwrap().count(), 1);
    assert_eq!(home.json("new my-shop --manufacturer acme")["type"], "acme:MyShop:0.1.0");
}

/// The process that runs a program from under `folder`.
fn program_under(folder: &Path) -> Option<Pid> {
    let mut processes = std::fs::read_dir("/proc").unwrap().flatten();
    let found =
        processes.find(|process| process.path().join("exe").read_link().is_ok_and(|exe| exe.starts_with(folder)));
    Pid::from_raw(found?.file_name().to_str()?.parse().ok()?)
}

#[test]
#[ignore = "builds a project from cold, which takes minutes; run scripts/test"]
fn a_new_project_is_built_packed_published_and_run_elsewhere_and_survives_a_kill() {
    let network = Network::start();
    let (maker, provider, caller) = (network.member("actor"), network.member("actor"), network.member("client"));
    maker.run("new greeter").ok();
    // Kept between runs, and unoptimised, to spare the time.
    let built = Path::new(env!("CARGO_TARGET_TMPDIR")).join("new-project");
    std::fs::create_dir_all(&built).unwrap();
    symlink(&built, maker.path("greeter/target")).unwrap();
    for task in ["build", "test"] {
        let mut cargo = cargo();
        cargo
            .current_dir(maker.path("greeter"))
            .env_remove("CARGO_TARGET_DIR")
            .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0");
        let done = cargo.args([task, "--release", "--offline", "--quiet"]).output().unwrap();
        assert!(done.status.success() && done.stderr.is_empty(), "{}", String::from_utf8_lossy(&done.stderr));
    }
    let greets = || {
        let reply = caller.json(r#"call local:Greeter:0.1.0 Greeter.Greet {"name":"world"}"#);
        assert_eq!(reply["greeting"], "Hello, world!");
    };

    let mut linked = Process::start(&mut maker.command("greeter/target/release/greeter"));
    linked.wait_for("is online");
    greets();
    linked.end_with(Signal::TERM).ok();

    let public_key = maker.json("keygen")["public_key_file"].as_str().unwrap().to_owned();
    let package = maker.path(maker.run("pack greeter").ok().stdout.trim());
    network.admin.run(&format!("manufacturer add local --key {public_key}")).ok();
    maker.run(&format!("publish {}", package.display())).ok();
    let mut host = provider.start(&format!("run --json --sandbox none {}", package.display()));
    let id = host.ready()["id"].clone();
    greets();

    let first = program_under(&provider.state()).unwrap();
    kill_process(first, Signal::KILL).unwrap();
    eventually("it is restarted", || program_under(&provider.state()).filter(|&next| next != first));
    greets();
    assert_eq!(caller.json("ls")[0]["instances"][0]["id"], id);
    host.end_with(Signal::TERM).ok();
    assert_eq!(program_under(&provider.state()), None);
}
