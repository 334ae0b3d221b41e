//! What a program under bubblewrap or in a container sees, and what it does not.

use std::fs;
use std::net::TcpListener;
use std::path::Path;

use troupe_sandbox::{Sandbox, SpawnError};

use crate::harness::{Home, bubblewrap, in_each_confinement, output, run, set_mode};
use crate::ports::the_machines_ports_are_never_reached;

in_each_confinement!(
    python_runs_and_cannot_reach_the_machines_ports,
    it_has_its_own_namespaces_and_session_and_no_privileges,
    it_sees_no_files_but_the_systems_and_its_own,
    it_writes_only_to_its_own_folders,
    hidden_paths_are_empty_even_under_a_shared_folder,
    a_missing_device_is_refused,
    the_machines_ports_are_never_reached,
    what_is_shared_is_read_only_and_keeps_its_secrets,
    needless_system_calls_are_refused,
    threads_and_process_pools_work,
);

async fn python_runs_and_cannot_reach_the_machines_ports(sandbox: Sandbox) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let script = format!(
        "import errno, getpass, multiprocessing, socket
multiprocessing.Lock()
print(getpass.getuser(), socket.gethostname(), socket.gethostbyname('localhost'))
print(errno.errorcode[socket.socket().connect_ex(('127.0.0.1', {}))])
print([name for _, name in socket.if_nameindex() if name == 'lo' or name.startswith(('eth', 'en', 'wl'))])",
        listener.local_addr().unwrap().port()
    );
    let printed = output(&sandbox, Home::new().program(&["python3", "-c", &script])).await;
    assert_eq!(printed, "job troupe 127.0.0.1\nECONNREFUSED\n['lo']\n");
}

async fn it_has_its_own_namespaces_and_session_and_no_privileges(sandbox: Sandbox) {
    let home = Home::new();
    for kind in
        ["ipc", "mnt", "net", "pid", "uts"].into_iter().chain((sandbox.name() == "bubblewrap").then_some("user"))
    {
        let link = format!("/proc/self/ns/{kind}");
        let inside = output(&sandbox, home.program(&["readlink", &link])).await;
        assert_ne!(Path::new(inside.trim()), fs::read_link(link).unwrap());
    }
    // A session that began outside the pid namespace would read as 0.
    assert_ne!(output(&sandbox, home.shell("cut -d' ' -f6 /proc/self/stat")).await, "0\n");
    let status = output(&sandbox, home.program(&["cat", "/proc/self/status"])).await;
    assert!(status.contains("CapEff:\t0000000000000000") && status.contains("NoNewPrivs:\t1"), "{status}");
}

async fn it_sees_no_files_but_the_systems_and_its_own(sandbox: Sandbox) {
    let home = Home::new();
    let other_job = home.path().join("jobs/two");
    fs::create_dir(&other_job).unwrap();
    let unseen = [home.path(), &other_job].map(|path| path.to_str().unwrap());
    let script = r#"for path; do [ ! -e "$path" ] || echo "$path"; done"#;
    let mut argv = vec!["sh", "-c", script, "sh", "../two", "/root", "/home", "/var/lib", "/run/lock", "/etc/shadow"];
    argv.extend((sandbox.name() == "bubblewrap").then_some("/sys"));
    argv.extend(unseen);
    assert_eq!(output(&sandbox, home.program(&argv)).await, "");
    assert_eq!(output(&sandbox, home.shell("pwd; echo ~; ls -A . /tmp")).await, "/work\n/work\n.:\n\n/tmp:\n");
}

async fn it_writes_only_to_its_own_folders(sandbox: Sandbox) {
    let home = Home::new();
    for file in ["/new", "/usr/new", "/etc/new"] {
        let (code, _, stderr) = run(&sandbox, home.program(&["touch", file])).await;
        assert!(code != 0 && stderr.contains("Read-only"), "{file}: {stderr}");
    }
    let disks = output(&sandbox, home.shell("touch /tmp/mine && stat -c %d /tmp /work | uniq")).await;
    assert_eq!(disks.lines().count(), 1, "/tmp is on the working folder's disk");
    assert_eq!(output(&sandbox, Home::new().shell("ls -A /tmp")).await, "");
}

async fn hidden_paths_are_empty_even_under_a_shared_folder(sandbox: Sandbox) {
    let home = Home::new();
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

async fn a_missing_device_is_refused(sandbox: Sandbox) {
    let home = Home::new();
    let refusal = sandbox.spawn(home.shell(":").devices(vec![home.path().join("nvidia0")])).unwrap_err();
    assert!(matches!(refusal, SpawnError::Device { .. }));
}

async fn what_is_shared_is_read_only_and_keeps_its_secrets(sandbox: Sandbox) {
    let home = Home::new();
    let folder = home.path().join("shared");
    fs::create_dir(&folder).unwrap();
    for name in ["open", "key"] {
        fs::write(folder.join(name), name).unwrap();
    }
    for mode in [0o777, 0o700] {
        set_mode(&folder, mode);
        let script = r#"cd "$0"; cat *; touch new 2>&1 | grep -o Read-only; ls .."#;
        let program = home.program(&["sh", "-c", script, folder.to_str().unwrap()]);
        let printed = output(&sandbox, program.share(&folder).hide(folder.join("key"))).await;
        assert_eq!(printed, "openRead-only\nshared\n");
    }
    for path in [Path::new("/"), "/tmp".as_ref(), &folder.join("missing")] {
        assert!(matches!(sandbox.spawn(home.shell(":").share(path)), Err(SpawnError::Share { .. })), "{path:?}");
    }
}

async fn needless_system_calls_are_refused(sandbox: Sandbox) {
    // Unfiltered, each of these succeeds or is refused for its arguments.
    let calls = [
        (libc::SYS_unshare, [0, 0], "EPERM"),
        (libc::SYS_clone, [libc::CLONE_NEWUSER | libc::CLONE_FS, 0], "EPERM"),
        (libc::SYS_clone3, [0, 0], "ENOSYS"),
        (libc::SYS_setns, [-1, 0], "EPERM"),
        (libc::SYS_mount, [0, 0], "EPERM"),
        (libc::SYS_keyctl, [-1, 0], "EPERM"),
        (libc::SYS_bpf, [-1, 0], "EPERM"),
        (libc::SYS_io_uring_setup, [0, 0], "EPERM"),
        (libc::SYS_ptrace, [-1, -1], "EPERM"),
        (libc::SYS_process_vm_readv, [0, 0], "EPERM"),
        (libc::SYS_perf_event_open, [0, 0], "EPERM"),
        (libc::SYS_socket, [libc::AF_VSOCK, -1], "EPERM"),
        (libc::SYS_ioctl, [-1, libc::TIOCSTI as i32], "EPERM"),
        (if sandbox.name() == "bubblewrap" { libc::SYS_mseal } else { 1000 }, [0, 0], "ENOSYS"),
        // A request of NVIDIA's driver gets as far as the kernel.
        (libc::SYS_ioctl, [-1, 0xc020_462a_u32 as i32], "EBADF"),
    ];
    let tries = calls.map(|(call, [first, second], _)| format!("call({call}, {first}, {second})\n")).concat();
    let script = format!(
        "import ctypes, errno
libc = ctypes.CDLL(None, use_errno=True)
def call(*words): print(libc.syscall(*words, 0, 0, 0, 0) == -1 and errno.errorcode[ctypes.get_errno()])
{tries}"
    );
    let printed = output(&sandbox, Home::new().program(&["python3", "-c", &script])).await;
    assert_eq!(printed.lines().collect::<Vec<_>>(), calls.map(|(.., error)| error));

    if cfg!(target_arch = "x86_64") {
        // getpid through the 32-bit gate: mov eax, 20; int 0x80; ret.
        let script = "import ctypes, mmap
code = mmap.mmap(-1, 4096, prot=7); code.write(bytes.fromhex('b814000000cd80c3'))
ctypes.CFUNCTYPE(ctypes.c_int)(ctypes.addressof(ctypes.c_char.from_buffer(code)))()";
        let (code, ..) = run(&sandbox, Home::new().program(&["python3", "-c", script])).await;
        assert!([128 + libc::SIGSYS, 128 + libc::SIGSEGV].contains(&code), "{code}");
    }
}

async fn threads_and_process_pools_work(sandbox: Sandbox) {
    let script = "import concurrent.futures, multiprocessing, multiprocessing.shared_memory, subprocess
for method in 'fork', 'spawn', 'forkserver':
    with multiprocessing.get_context(method).Pool(2) as pool: print(sum(pool.map(abs, [-1, -2])))
multiprocessing.shared_memory.SharedMemory(create=True, size=100 << 20).unlink()
print(concurrent.futures.ThreadPoolExecutor().submit(subprocess.call, 'true').result())";
    assert_eq!(output(&sandbox, Home::new().program(&["python3", "-c", script])).await, "3\n3\n3\n0\n");
}
