//! What a program under bubblewrap sees, and what it does not.

use std::fs;
use std::net::TcpListener;
use std::path::Path;

use troupe_sandbox::SpawnError;

use crate::harness::{Home, bubblewrap, output, run};

#[tokio::test]
#[ignore = "needs bubblewrap and python3; run scripts/test"]
async fn python_runs_and_cannot_reach_the_machines_ports() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let script = format!(
        "import errno, getpass, multiprocessing, socket
multiprocessing.Lock()
print(getpass.getuser(), socket.gethostname(), socket.gethostbyname('localhost'))
print(errno.errorcode[socket.socket().connect_ex(('127.0.0.1', {}))])
print([name for _, name in socket.if_nameindex() if name == 'lo' or name.startswith(('eth', 'en', 'wl'))])",
        listener.local_addr().unwrap().port()
    );
    let printed = output(&bubblewrap().await, Home::new().program(&["python3", "-c", &script])).await;
    assert_eq!(printed, "job troupe 127.0.0.1\nECONNREFUSED\n['lo']\n");
}

#[tokio::test]
#[ignore = "needs bubblewrap; run scripts/test"]
async fn it_has_its_own_namespaces_and_session_and_no_privileges() {
    let (sandbox, home) = (bubblewrap().await, Home::new());
    for kind in ["ipc", "mnt", "net", "pid", "user", "uts"] {
        let link = format!("/proc/self/ns/{kind}");
        let inside = output(&sandbox, home.program(&["readlink", &link])).await;
        assert_ne!(Path::new(inside.trim()), fs::read_link(link).unwrap());
    }
    // A session that began outside the pid namespace would read as 0.
    assert_ne!(output(&sandbox, home.shell("cut -d' ' -f6 /proc/self/stat")).await, "0\n");
    let status = output(&sandbox, home.program(&["cat", "/proc/self/status"])).await;
    assert!(status.contains("CapEff:\t0000000000000000") && status.contains("NoNewPrivs:\t1"), "{status}");
}

#[tokio::test]
#[ignore = "needs bubblewrap; run scripts/test"]
async fn it_sees_no_files_but_the_systems_and_its_own() {
    let (sandbox, home) = (bubblewrap().await, Home::new());
    let other_job = home.path().join("jobs/two");
    fs::create_dir(&other_job).unwrap();
    let unseen = [home.path(), &other_job].map(|path| path.to_str().unwrap());
    let script = r#"for path; do [ ! -e "$path" ] || echo "$path"; done"#;
    let mut argv = vec!["sh", "-c", script, "sh", "../two", "/root", "/home", "/var", "/run", "/sys", "/etc/shadow"];
    argv.extend(unseen);
    assert_eq!(output(&sandbox, home.program(&argv)).await, "");
    assert_eq!(output(&sandbox, home.shell("pwd; echo ~; ls -A . /tmp")).await, "/work\n/work\n.:\n\n/tmp:\n");
}

#[tokio::test]
#[ignore = "needs bubblewrap; run scripts/test"]
async fn it_writes_only_to_its_own_folders() {
    let (sandbox, home) = (bubblewrap().await, Home::new());
    for file in ["/new", "/usr/new", "/etc/new"] {
        let (code, _, stderr) = run(&sandbox, home.program(&["touch", file])).await;
        assert!(code != 0 && stderr.contains("Read-only"), "{file}: {stderr}");
    }
    let disks = output(&sandbox, home.shell("touch /tmp/mine && stat -c %d /tmp /work | uniq")).await;
    assert_eq!(disks.lines().count(), 1, "/tmp is on the working folder's disk");
    assert_eq!(output(&sandbox, Home::new().shell("ls -A /tmp")).await, "");
}

#[tokio::test]
#[ignore = "needs bubblewrap; run scripts/test"]
async fn hidden_paths_are_empty_even_under_a_shared_folder() {
    let (sandbox, home) = (bubblewrap().await, Home::new());
    let program = home.shell("ls -A /usr/share; cat /usr/bin/sort 2>/dev/null | wc -c");
    assert_ne!(output(&sandbox, program.clone()).await, "0\n");
    let program = program.hide("/usr/share/doc").hide("/usr/share").hide("/bin/sort").hide("/usr/missing").hide("/");
    assert_eq!(output(&sandbox, program).await, "0\n");
}

#[tokio::test]
#[ignore = "needs bubblewrap; run scripts/test"]
async fn a_jobs_variables_do_not_apply_outside_the_sandbox() {
    // The loader complains once for each program that it starts with this: the launching shell, and `true`.
    let program = Home::new();
    let (_, _, stderr) = run(&bubblewrap().await, program.program(&["true"]).env("LD_PRELOAD", "/missing.so")).await;
    assert_eq!(stderr.lines().count(), 2, "{stderr}");
}

#[tokio::test]
#[ignore = "needs bubblewrap; run scripts/test"]
async fn a_missing_device_is_refused() {
    let home = Home::new();
    let refusal = bubblewrap().await.spawn(home.shell(":").devices(vec![home.path().join("nvidia0")])).unwrap_err();
    assert!(matches!(refusal, SpawnError::Device { .. }));
}
