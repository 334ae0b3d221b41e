//! No process outlives its job.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use troupe_sandbox::{Program, Sandbox};

use crate::harness::{
    AS_WORKER, Home, cgroups_of, in_each_sandbox, output, processes_with, start, this_program, until,
};
use crate::limits::limits;
use crate::podman::{ENGINE, PARENTS_ENGINE};

in_each_sandbox!(
    descendants_end_with_the_program,
    descendants_end_on_kill,
    descendants_end_on_drop,
    descendants_end_when_the_worker_is_killed,
    a_job_can_be_ended_the_moment_it_is_spawned,
    a_stopped_job_can_be_killed,
    terminate_reaches_the_program,
    a_job_outlives_the_thread_that_spawned_it,
);

/// A time to sleep for that no other process has in its command line.
fn new_mark() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("300.{:08}{:04}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Starts a child, and a daemon in a session of its own that ignores SIGTERM; then says "ready" and goes on with `end`.
fn family(home: &Home, mark: &str, end: &str) -> Program {
    home.shell(&format!(
        r#"sleep {mark} &
        (setsid sh -c 'trap "" TERM; sleep {mark} & : >daemon; wait' &)
        until [ -e daemon ]; do sleep 0.01; done; echo ready; {end}"#
    ))
}

async fn descendants_end_with_the_program(sandbox: Sandbox) {
    let (home, mark) = (Home::new(), new_mark());
    assert_eq!(output(&sandbox, family(&home, &mark, "exit 0")).await, "ready\n");
    assert_eq!(processes_with(&mark), 0);
}

async fn descendants_end_on_kill(sandbox: Sandbox) {
    let (home, mark) = (Home::new(), new_mark());
    let mut process = start(&sandbox, family(&home, &mark, "wait")).await;
    assert!(tokio::time::timeout(Duration::from_millis(10), process.wait()).await.is_err());
    assert!(processes_with(&mark) >= 4);
    process.kill();
    assert_eq!(process.wait().await.unwrap(), 137);
    assert_eq!(processes_with(&mark), 0);

    process.terminate();
    process.kill();
    assert_eq!(process.wait().await.unwrap(), 137);
}

async fn descendants_end_on_drop(sandbox: Sandbox) {
    let (home, mark) = (Home::new(), new_mark());
    drop(start(&sandbox, family(&home, &mark, "wait")).await);
    until(|| processes_with(&mark) == 0).await;
}

async fn descendants_end_when_the_worker_is_killed(sandbox: Sandbox) {
    if let Ok(mark) = std::env::var(AS_WORKER) {
        let home = Home::new();
        let limits = limits(|set| (set.memory_bytes, set.processes) = (Some(64 << 20), Some(32)));
        let mut process = start(&sandbox, family(&home, &mark, "wait").limits(limits)).await;
        std::fs::write(std::env::temp_dir().join("ready"), "").unwrap();
        panic!("the job ended by itself: {:?}", process.wait().await);
    }
    let (home, mark) = (Home::new(), new_mark());
    let kind = if sandbox.name() == "none" { "unconfined" } else { sandbox.name() };
    let name = format!("{kind}::descendants_end_when_the_worker_is_killed");
    let mut worker = this_program(&std::env::current_exe().unwrap(), &name);
    worker.env(AS_WORKER, &mark).env("TMPDIR", &home.work).stdout(std::process::Stdio::null());
    let mut worker = worker.env(PARENTS_ENGINE, ENGINE.take()).spawn().unwrap();
    let groups = format!("troupe-job-{}-", worker.id().unwrap());
    until(|| home.work.join("ready").exists()).await;
    assert!(processes_with(&mark) >= 4);
    worker.kill().await.unwrap();
    until(|| processes_with(&mark) == 0 && cgroups_of(&groups) == 0).await;
}

async fn a_job_can_be_ended_the_moment_it_is_spawned(sandbox: Sandbox) {
    let (home, mark) = (Home::new(), new_mark());
    let (rounds, step) = if sandbox.name() == "container" { (8, 10_000) } else { (40, 10) };
    for round in 0..rounds {
        let mut process = sandbox.spawn(home.program(&["sleep", &mark])).unwrap();
        // Each round meets another stage of the start.
        std::thread::sleep(Duration::from_micros(round * round * step));
        if round % 2 == 0 {
            process.kill()
        } else {
            process.terminate()
        }
        assert!([137, 143].contains(&process.wait().await.unwrap()));
        assert_eq!(processes_with(&mark), 0);
    }
}

async fn a_stopped_job_can_be_killed(sandbox: Sandbox) {
    let (home, mark) = (Home::new(), new_mark());
    let script = format!(
        "setsid sh -c 'until grep -q stopped /proc/$0/status; do sleep 0.01; done; echo ready; sleep {mark}' $$ &
        until [ $(cut -d' ' -f6 /proc/$!/stat) = $! ]; do sleep 0.01; done; kill -STOP 0; wait"
    );
    let mut process = start(&sandbox, home.shell(&script)).await;
    process.kill();
    assert_eq!(process.wait().await.unwrap(), 137);
    assert_eq!(processes_with(&mark), 0);
}

async fn terminate_reaches_the_program(sandbox: Sandbox) {
    for (end, code) in [("wait", 143), ("trap 'exit 7' TERM; : >trapped; wait", 7)] {
        let (home, mark) = (Home::new(), new_mark());
        let mut process = start(&sandbox, family(&home, &mark, end)).await;
        until(|| code == 143 || home.work.join("trapped").exists()).await;
        process.terminate();
        assert_eq!(process.wait().await.unwrap(), code);
        assert_eq!(processes_with(&mark), 0);
    }
}

async fn a_job_outlives_the_thread_that_spawned_it(sandbox: Sandbox) {
    let home = Home::new();
    let program = home.shell(": >started; until [ -e go ]; do sleep 0.01; done; exit 5");
    let (runtime, started) = (tokio::runtime::Handle::current(), home.work.join("started"));
    let thread = std::thread::spawn(move || {
        let _entered = runtime.enter();
        let process = sandbox.spawn(program).unwrap();
        runtime.block_on(until(|| started.exists()));
        process
    });
    let mut process = tokio::task::spawn_blocking(|| thread.join().unwrap()).await.unwrap();
    std::fs::write(home.work.join("go"), "").unwrap();
    assert_eq!(process.wait().await.unwrap(), 5);
}
