//! Workers that run as root, as an ordinary user, or without a working bubblewrap.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};

use rustix::fs::{CWD, FileType, Mode, makedev, mknodat};
use troupe_sandbox::Sandbox;

use crate::harness::{AS_WORKER, Home, NOBODY, assert_passes, bubblewrap, output, set_mode, this_program};
use crate::podman::Podman;

#[tokio::test]
#[ignore = "needs bubblewrap and root; run scripts/test"]
async fn root_runs_jobs_as_nobody_and_keeps_its_home_closed() {
    assert!(rustix::process::geteuid().is_root(), "this test needs root");
    let home = Home::new();
    set_mode(&home.work, 0o700);
    let outside = home.path().join("key");
    fs::write(&outside, "").unwrap();
    std::os::unix::fs::symlink(&outside, home.work.join("link")).unwrap();
    assert_eq!(output(&bubblewrap().await, home.shell(": >made; id -u; id -G")).await, "65534\n65534\n");
    assert_eq!(fs::metadata(home.work.join("made")).unwrap().uid(), NOBODY);
    assert_eq!(fs::metadata(outside).unwrap().uid(), 0);
    assert_eq!(fs::metadata(home.path()).unwrap().mode() & 0o777, 0o700);
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap();
    assert!(!mounts.contains(home.path().to_str().unwrap()));
}

#[tokio::test]
#[ignore = "needs bubblewrap, Podman and root; run scripts/test"]
async fn an_ordinary_user_passes_the_same_tests() {
    // The build folder may be closed to that user. `cp` copies, since a file that this process had open for writing
    // could be held by another test's fork and be refused as busy.
    let folder = tempfile::tempdir().unwrap();
    set_mode(folder.path(), 0o755);
    let copy = folder.path().join("tests");
    assert!(
        std::process::Command::new("cp").arg(std::env::current_exe().unwrap()).arg(&copy).status().unwrap().success()
    );
    set_mode(&copy, 0o755);
    let mut tests = this_program(&copy, "::");
    tests.args(["--skip", "workers::", "--skip", "as_root"]).uid(4242).gid(4242).current_dir("/");
    assert_passes(tests.env_clear().env("PATH", "/usr/bin:/bin")).await;
}

#[tokio::test]
#[ignore = "needs bubblewrap and root; run scripts/test"]
async fn a_home_under_a_shared_folder_is_out_of_sight() {
    let sandbox = bubblewrap().await;
    for mode in [0o700, 0o755] {
        let home = Home::within("/usr/local".as_ref());
        set_mode(home.path(), mode);
        fs::create_dir(home.path().join("jobs/two")).unwrap();
        fs::write(home.path().join("key"), "secret").unwrap();
        let list = home.shell(r#"find "$WORKER" -mindepth 1 -printf '%P\n' | sort"#);
        let list = list.env("WORKER", home.path().to_str().unwrap());
        let expected = if mode == 0o700 { "" } else { "jobs\nkey\n" };
        assert_eq!(output(&sandbox, list.clone()).await, expected, "other jobs are hidden unasked");
        let list = list.hide(home.path());
        assert_eq!(output(&sandbox, list.clone()).await, "");
        assert_eq!(output(&sandbox, list.share(home.path().join("key"))).await, "key\n");
    }
}

#[tokio::test]
#[ignore = "needs bubblewrap and root; run scripts/test"]
async fn the_users_home_under_a_shared_folder_is_out_of_sight() {
    if let Ok(folder) = std::env::var(AS_WORKER) {
        return assert_eq!(output(&bubblewrap().await, Home::new().program(&["ls", "-A", &folder])).await, "");
    }
    let home = Home::within("/usr/local".as_ref());
    set_mode(home.path(), 0o755);
    let mut worker = this_program(&std::env::current_exe().unwrap(), "the_users_home_under");
    assert_passes(worker.env(AS_WORKER, home.path()).env("HOME", home.path())).await;
}

#[tokio::test]
#[ignore = "needs bubblewrap, Podman and root; run scripts/test"]
async fn devices_and_sys_appear_only_when_given() {
    // Two more names for /dev/zero, open to one group only, as a card's node may be.
    let folder = tempfile::tempdir_in("/dev").unwrap();
    set_mode(folder.path(), 0o755);
    let [given, other] = ["given", "other"].map(|name| folder.path().join(name));
    for node in [&given, &other] {
        mknodat(CWD, node, FileType::CharacterDevice, Mode::empty(), makedev(1, 5)).unwrap();
        chown(node, None, Some(4242)).unwrap();
        set_mode(node, 0o660);
    }
    let (sandbox, home) = (bubblewrap().await, Home::new());
    let look = r#"for node in "$NODES"/*; do [ ! -e "$node" ] || head -c 3 "$node" | wc -c; done
        [ ! -d /sys/devices ] || echo sys"#;
    let look = home.shell(look).env("NODES", folder.path().to_str().unwrap());
    assert_eq!(output(&sandbox, look.clone()).await, "");
    let (look, podman) = (look.devices(vec![given]), Podman::new());
    for sandbox in [sandbox, podman.sandbox().await] {
        assert_eq!(output(&sandbox, look.clone()).await, "3\nsys\n");
    }
}

#[tokio::test]
async fn a_missing_bubblewrap_is_named_with_the_remedy() {
    if std::env::var_os(AS_WORKER).is_some() {
        let error = Sandbox::bubblewrap().await.unwrap_err().to_string();
        return assert!(error.contains("`bwrap` is not on the PATH") && error.contains("install"), "{error}");
    }
    let mut worker = this_program(&std::env::current_exe().unwrap(), "a_missing_bubblewrap");
    assert_passes(worker.env(AS_WORKER, "").env("PATH", Home::new().path())).await;
}

#[tokio::test]
#[ignore = "needs bubblewrap; run scripts/test"]
async fn a_bubblewrap_that_may_not_make_namespaces_is_unavailable() {
    if std::env::var_os(AS_WORKER).is_some() {
        let error = Sandbox::bubblewrap().await.unwrap_err().to_string();
        return assert!(error.contains("bwrap: ") && error.contains("user namespaces"), "{error}");
    }
    // The limit holds only in the namespace made here, where this program then runs as an ordinary user.
    let mut worker = tokio::process::Command::new("unshare");
    worker.args(["--user", "--map-user=4242", "--map-group=4242", "--keep-caps", "sh", "-c"]);
    worker
        .arg(r#"echo 0 >/proc/sys/user/max_user_namespaces && exec setpriv --inh-caps=-all --ambient-caps=-all "$@""#);
    worker.arg("sh").arg(std::env::current_exe().unwrap()).args(["may_not_make_namespaces", "--include-ignored"]);
    assert_passes(worker.env(AS_WORKER, "")).await;
}
