//! Jobs in temporary folders, and copies of this test program that play a worker.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::process::Command;
use troupe_sandbox::{Process, Program, Sandbox, remove_workdir};

pub(crate) const NOBODY: u32 = 65534;
const PATIENCE: Duration = Duration::from_secs(120);

/// Makes a test for each kind of sandbox out of each of these functions. An attribute applies to all of them.
macro_rules! in_each_sandbox {
    (#[$needs:meta] $($test:ident),* $(,)?) => {
        mod unconfined {
            $(#[tokio::test]
            #[$needs]
            async fn $test() {
                $crate::harness::patiently(super::$test(troupe_sandbox::Sandbox::none())).await
            })*
        }
        $crate::harness::in_each_confinement!($($test),*);
    };
    ($($test:ident),* $(,)?) => { $crate::harness::in_each_sandbox!(#[cfg(test)] $($test),*); };
}
pub(crate) use in_each_sandbox;

macro_rules! in_each_confinement {
    ($($test:ident),* $(,)?) => {
        mod bubblewrap {
            $(#[tokio::test]
            #[ignore = "needs bubblewrap; run scripts/test"]
            async fn $test() {
                $crate::harness::patiently(super::$test($crate::harness::bubblewrap().await)).await
            })*
        }
        mod container {
            $(#[tokio::test]
            #[ignore = "needs Podman; run scripts/test"]
            async fn $test() {
                let podman = $crate::podman::Podman::new();
                $crate::podman::ENGINE.set(podman.executable.clone());
                $crate::harness::patiently(super::$test(podman.sandbox().await)).await
            })*
        }
    };
}
pub(crate) use in_each_confinement;

pub(crate) async fn bubblewrap() -> Sandbox {
    Sandbox::bubblewrap().await.unwrap()
}

pub(crate) async fn patiently<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("out of patience")
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    patiently(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await
}

/// A worker's home, closed to other users, with one job's folder in it.
pub(crate) struct Home {
    folder: TempDir,
    pub(crate) work: PathBuf,
}

impl Home {
    pub(crate) fn new() -> Self {
        Self::within(&std::env::temp_dir())
    }

    pub(crate) fn within(parent: &Path) -> Self {
        let folder = tempfile::tempdir_in(parent).unwrap();
        set_mode(folder.path(), 0o700);
        let work = folder.path().join("jobs/one");
        fs::create_dir_all(&work).unwrap();
        Self { folder, work }
    }

    pub(crate) fn path(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) fn program(&self, argv: &[&str]) -> Program {
        Program::new(argv.iter().map(|&word| word.to_owned()).collect(), &self.work)
    }

    pub(crate) fn shell(&self, script: &str) -> Program {
        self.program(&["sh", "-c", script])
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        let _ = remove_workdir(&self.work);
    }
}

pub(crate) fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

/// The exit code, stdout and stderr.
pub(crate) async fn run(sandbox: &Sandbox, program: Program) -> (i32, String, String) {
    let mut process = sandbox.spawn(program).unwrap();
    let (stdout, stderr) = process.take_output();
    patiently(async { tokio::join!(async { process.wait().await.unwrap() }, read(stdout), read(stderr)) }).await
}

/// The stdout of a program that must succeed without complaint.
pub(crate) async fn output(sandbox: &Sandbox, program: Program) -> String {
    let (code, stdout, stderr) = run(sandbox, program).await;
    assert_eq!((code, stderr.as_str()), (0, ""), "{stdout}");
    stdout
}

async fn read(mut pipe: impl AsyncRead + Unpin) -> String {
    let mut text = String::new();
    pipe.read_to_string(&mut text).await.unwrap();
    text
}

/// Starts a program and waits for its first line.
pub(crate) async fn start(sandbox: &Sandbox, program: Program) -> Process {
    let mut process = sandbox.spawn(program).unwrap();
    let line = BufReader::new(process.take_output().0).lines().next_line().await.unwrap();
    assert_eq!(line.as_deref(), Some("ready"));
    process
}

/// How many live processes have `mark` in their command line.
pub(crate) fn processes_with(mark: &str) -> usize {
    let commands = fs::read_dir("/proc").unwrap().flatten().filter_map(|id| fs::read(id.path().join("cmdline")).ok());
    commands.filter(|command| String::from_utf8_lossy(command).contains(mark)).count()
}

/// How many cgroups have a name that begins with `prefix`.
pub(crate) fn cgroups_of(prefix: &str) -> usize {
    let mut find = std::process::Command::new("find");
    find.args(["/sys/fs/cgroup", "-type", "d", "-name", &format!("{prefix}*")]);
    String::from_utf8_lossy(&find.output().unwrap().stdout).lines().count()
}

/// Set for a copy of this program that plays a worker, to whatever its test wants to tell it.
pub(crate) const AS_WORKER: &str = "SANDBOX_TEST_WORKER";

/// Runs the tests that match `filter` in another process.
pub(crate) fn this_program(executable: &Path, filter: &str) -> Command {
    let mut command = Command::new(executable);
    command.args([filter, "--include-ignored"]).kill_on_drop(true);
    command
}

pub(crate) async fn assert_passes(command: &mut Command) {
    let output = tokio::time::timeout(PATIENCE * 10, command.output()).await.expect("out of patience").unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && !report.contains(" 0 passed"), "{report}{:?}", output.stderr.escape_ascii());
}
