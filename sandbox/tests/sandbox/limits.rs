//! No job outlives its limits. Every loop here is bounded, in case one did.

use std::fs;

use troupe_sandbox::{Limit, Limits, Program, Sandbox, SpawnError};

use crate::harness::{Home, cgroups_of, in_each_sandbox, output, patiently, start, until};

in_each_sandbox!(
    #[ignore = "needs python3; run scripts/test"]
    too_much_memory_ends_the_job,
    too_much_disk_ends_the_job,
    deleted_files_count_while_they_are_held,
    too_many_processes_end_the_job,
    a_job_within_its_limits_is_left_alone,
    the_cpu_limit_holds,
);

const MB: u64 = 1 << 20;

pub(crate) fn limits(set: impl FnOnce(&mut Limits)) -> Limits {
    let mut limits = Limits::default();
    set(&mut limits);
    limits
}

pub(crate) async fn ending(sandbox: &Sandbox, program: Program) -> (i32, Option<Limit>) {
    let mut process = sandbox.spawn(program).unwrap();
    (patiently(process.wait()).await.unwrap(), process.exceeded())
}

/// Runs `script`, and then waits to be ended.
fn lingering(home: &Home, script: &str) -> Program {
    let script = format!("import ctypes, mmap, os, threading, time\nMB = 1 << 20\n{script}\ntime.sleep(30)");
    home.program(&["/usr/bin/python3", "-c", &script])
}

async fn too_much_memory_ends_the_job(sandbox: Sandbox) {
    let mut scripts = vec![
        "held = b'x' * 96 * MB",
        "os.fork(); os.fork(); held = b'x' * 24 * MB",
        "file = os.memfd_create('x')\nfor _ in range(96): os.write(file, b'x' * MB)",
    ];
    if sandbox.name() != "none" {
        scripts.push("for n in range(96): open(f'/dev/shm/{n}', 'wb').write(b'x' * MB)");
    }
    for script in scripts {
        let home = Home::new();
        let program = lingering(&home, script).limits(limits(|set| set.memory_bytes = Some(48 * MB)));
        assert_eq!(ending(&sandbox, program).await, (137, Some(Limit::Memory)), "{script}");
    }
}

async fn too_much_disk_ends_the_job(sandbox: Sandbox) {
    let limits = limits(|set| set.disk_bytes = Some(4 * MB));
    for script in [
        "head -c 3M /dev/zero >a; head -c 3M /dev/zero >$TMPDIR/b",
        "for name in a b c; do mkdir $name; (cd $name; chmod 300 .; head -c 2M /dev/zero >file); done",
        "seq 1100 | xargs touch",
        "mkdir -p $(seq -s / 140)",
    ] {
        let home = Home::new();
        let program = home.shell(&format!("{script}; sleep 30")).limits(limits);
        assert_eq!(ending(&sandbox, program).await, (137, Some(Limit::Disk)), "{script}");
    }

    let home = Home::new();
    let (code, limit) = ending(&sandbox, home.shell("head -c 64M /dev/zero >big").limits(limits)).await;
    assert!(code != 0 && limit == Some(Limit::Disk), "{code} {limit:?}");
    assert!(fs::metadata(home.work.join("big")).unwrap().len() <= 5 * MB, "one file is stopped at once");
    assert_eq!(ending(&sandbox, home.shell(":").limits(limits)).await.1, Some(Limit::Disk), "inputs count");
}

async fn deleted_files_count_while_they_are_held(sandbox: Sandbox) {
    let hold = "for _ in range(4):
    file = os.open('gone', os.O_CREAT | os.O_RDWR); os.unlink('gone'); os.write(file, b'x' * 2 * MB)";
    let mut scripts = vec![
        hold.to_owned(),
        format!("{hold}; ctypes.CDLL(None).mmap(None, 2 * MB, 1, 1, file, 0); os.close(file)"),
        hold.replace("'gone'", "os.environ['TMPDIR'] + '/gone'"),
    ];
    if sandbox.name() != "none" {
        scripts.push(format!("ctypes.CDLL(None).prctl({}, 0, 0, 0, 0)\n{hold}", libc::PR_SET_DUMPABLE));
    }
    for script in scripts {
        let home = Home::new();
        let program = lingering(&home, &script).limits(limits(|set| set.disk_bytes = Some(4 * MB)));
        assert_eq!(ending(&sandbox, program).await, (137, Some(Limit::Disk)), "{script}");
    }
}

async fn too_many_processes_end_the_job(sandbox: Sandbox) {
    let limits = limits(|set| set.processes = Some(8));
    let is_exact = sandbox.shortfalls(&limits).is_empty();
    for start in ["os.fork() or time.sleep(100)", "threading.Thread(target=time.sleep, args=[100]).start()"] {
        let home = Home::new();
        // It stays a while after the refusal, which may be noticed only by sampling.
        let script = format!(
            "for count in range(1, 30):
    try: {start}
    except (OSError, RuntimeError): open('count', 'w').write(str(count)); time.sleep(3); os._exit(1)"
        );
        let ending = ending(&sandbox, lingering(&home, &script).limits(limits)).await;
        assert_eq!(ending, (if is_exact { 1 } else { 137 }, Some(Limit::Processes)), "{start}");
        assert_eq!(fs::read_to_string(home.work.join("count")).ok().as_deref(), is_exact.then_some("8"));
    }
}

async fn a_job_within_its_limits_is_left_alone(sandbox: Sandbox) {
    let limits = limits(|set| {
        (set.memory_bytes, set.disk_bytes, set.cpus, set.processes) = (Some(96 * MB), Some(4 * MB), Some(1.0), Some(8));
    });
    // Reserved addresses, pages shared by a fork, holes and further names of a file cost nothing.
    let script = "reserved = mmap.mmap(-1, 64 << 30, mmap.MAP_PRIVATE, 0); held = b'x' * 40 * MB
open('sparse', 'w').truncate(50 * MB); open('file', 'wb').write(b'x' * 3 * MB); os.link('file', 'name')
for _ in range(3): os.fork() or (time.sleep(0.5), os._exit(0))
for _ in range(3): os.wait()
os._exit(3)";
    let home = Home::new();
    assert_eq!(ending(&sandbox, lingering(&home, script).limits(limits)).await, (3, None));
    let mut process = start(&sandbox, home.shell("echo ready; sleep 100").limits(limits)).await;
    process.kill();
    assert_eq!((process.wait().await.unwrap(), process.exceeded()), (137, None));
}

async fn the_cpu_limit_holds(sandbox: Sandbox) {
    let limits = limits(|set| set.cpus = Some(0.2));
    let script = if sandbox.shortfalls(&limits).is_empty() {
        // A loaded machine only lowers the share.
        "start, used = time.monotonic(), time.process_time()
while time.process_time() < used + 0.3: pass
os._exit(0.3 / (time.monotonic() - start) > 0.3)"
    } else {
        "assert len(os.sched_getaffinity(0)) == 1
os.sched_setaffinity(0, range(os.cpu_count()))
while len(os.sched_getaffinity(0)) > 1: time.sleep(0.01)
os._exit(0)"
    };
    assert_eq!(ending(&sandbox, lingering(&Home::new(), script).limits(limits)).await, (0, None));
}

#[tokio::test]
async fn impossible_limits_are_refused_and_huge_ones_are_not() {
    let (sandbox, home) = (Sandbox::none(), Home::new());
    for (limits, word) in [
        (limits(|set| set.memory_bytes = Some(512)), "memory"),
        (limits(|set| set.cpus = Some(0.0)), "CPU"),
        (limits(|set| set.cpus = Some(f64::NAN)), "CPU"),
        (limits(|set| set.processes = Some(0)), "process"),
    ] {
        let refusal = sandbox.spawn(home.shell(":").limits(limits)).unwrap_err();
        assert!(matches!(&refusal, SpawnError::Limits(why) if why.contains(word)), "{refusal}");
    }
    let huge = limits(|set| {
        (set.memory_bytes, set.disk_bytes) = (Some(u64::MAX), Some(u64::MAX));
        (set.cpus, set.processes) = (Some(1e30), Some(u32::MAX));
    });
    assert_eq!(output(&sandbox, home.shell("echo fine").limits(huge)).await, "fine\n");
}

#[test]
fn only_limits_that_are_set_can_fall_short() {
    assert_eq!(Sandbox::none().shortfalls(&Limits::default()), [""; 0]);
    let [disk] = &Sandbox::none().shortfalls(&limits(|set| set.disk_bytes = Some(MB)))[..] else { panic!() };
    assert!(disk.starts_with("The disk limit is checked by sampling") && disk.contains("file system"), "{disk}");
}

#[tokio::test]
#[ignore = "needs root and cgroups; run scripts/test"]
async fn as_root_cgroups_lie_below_the_workers_and_go_with_the_job() {
    let (sandbox, home) = (Sandbox::none(), Home::new());
    let limits = limits(|set| (set.memory_bytes, set.cpus, set.processes) = (Some(64 * MB), Some(0.5), Some(9)));
    assert_eq!(sandbox.shortfalls(&limits), [""; 0]);
    for is_awaited in [true, false] {
        let program = home.shell("cat /proc/self/cgroup >groups; echo ready; sleep 100").limits(limits);
        let mut process = start(&sandbox, program).await;
        let (theirs, ours) =
            (fs::read_to_string(home.work.join("groups")).unwrap(), fs::read_to_string("/proc/self/cgroup"));
        for (theirs, ours) in theirs.lines().zip(ours.unwrap().lines()) {
            assert!(theirs.starts_with(ours.trim_end_matches("troupe-worker")), "{theirs} is not below {ours}");
        }
        let name =
            theirs.lines().filter_map(|line| line.rsplit('/').next()).find(|name| name.starts_with("troupe-job"));
        assert_ne!(cgroups_of(name.unwrap()), 0);
        if is_awaited {
            process.kill();
            process.wait().await.unwrap();
            assert_eq!(cgroups_of(name.unwrap()), 0);
        }
        drop(process);
        until(|| cgroups_of(name.unwrap()) == 0).await;
    }
}
