//! Confinement by bubblewrap.

use std::ffi::{CString, OsStr};
use std::fs::{self, Permissions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::geteuid;
use tokio::io::AsyncReadExt;

use crate::child_setup::{ChildSetup, JOB_USER, LeaveRoot};
use crate::process::{self, Process};
use crate::program::above_the_shells;
use crate::view::{self, Identity, Mount, Origin, View, WORK, create_for_all};
use crate::workdir::{Folders, hand_over, remove_workdir};
use crate::{Program, SpawnError, Unavailable};

/// Where a root worker's child mounts the scratch folder, for itself alone. Any folder that all can enter would do.
const STAGE: &str = "/tmp";
/// bubblewrap itself, and its first process in the new namespaces.
const WRAPPERS: usize = 2;
/// The trial takes milliseconds; this only keeps a hung one from hanging the worker's start.
const TRIAL_TIME: Duration = Duration::from_secs(30);

#[derive(Debug, Clone)]
pub(crate) struct Bubblewrap {
    executable: PathBuf,
}

impl Bubblewrap {
    pub(crate) async fn find_and_try() -> Result<Self, Unavailable> {
        let unavailable = |cause: &dyn ToString, remedy| Unavailable { cause: cause.to_string(), remedy };
        if !cfg!(target_os = "linux") {
            return Err(unavailable(&"it exists only on Linux", "run the worker on Linux or in WSL 2"));
        }
        let path = std::env::var_os("PATH").unwrap_or_else(|| view::PATH.into());
        let executable = std::env::split_paths(&path)
            .map(|folder| folder.join("bwrap"))
            .find(|file| file.is_absolute() && file.is_file())
            .ok_or_else(|| {
                unavailable(&"`bwrap` is not on the PATH", "install it, as with `apt install bubblewrap`")
            })?;
        let found = Self { executable };

        let folder = tempfile::tempdir().map_err(|error| unavailable(&error, "set TMPDIR to a writable folder"))?;
        let trial = tokio::time::timeout(TRIAL_TIME, found.run_trial(folder.path())).await;
        let _ = remove_workdir(folder.path());
        match trial {
            Ok(Ok(())) => Ok(found),
            Ok(Err(unavailable)) => Err(unavailable),
            Err(_) => Err(unavailable(&"a trial run did not end", "check that `bwrap --dev-bind / / true` works")),
        }
    }

    async fn run_trial(&self, folder: &Path) -> Result<(), Unavailable> {
        let program = Program::new(["sh", "-c", ": >trial && : >/tmp/trial"].map(String::from).into(), folder);
        let mut process = self.spawn(&program).map_err(|error| Unavailable {
            cause: error.to_string(),
            remedy: if geteuid().is_root() {
                "root must be allowed to mount and to become `nobody`, or else run the worker as an ordinary user"
            } else {
                "check that /bin/sh works and TMPDIR is writable"
            },
        })?;
        let (_, mut stderr) = process.take_output();
        let mut complaint = String::new();
        let _ = stderr.read_to_string(&mut complaint).await;
        let cause = match process.wait().await {
            Ok(0) => return Ok(()),
            Ok(code) => format!("a trial run ended with code {code} ({})", complaint.trim()),
            Err(error) => error.to_string(),
        };
        let remedy = "allow unprivileged user namespaces (see the sysctls user.max_user_namespaces, \
            kernel.unprivileged_userns_clone and kernel.apparmor_restrict_unprivileged_userns; \
            a container must allow them too)";
        Err(Unavailable { cause, remedy })
    }

    pub(crate) fn spawn(&self, program: &Program) -> Result<Process, SpawnError> {
        let failed = |cause| program.workdir_error(cause);
        let groups = device_groups(&program.devices)?;
        let folders = Folders::prepare(&program.workdir).map_err(failed)?;
        let identity = Identity::of_jobs();
        let mut mounts = View::plan(program, &folders, identity, true)?;
        let leave_root = identity.is_stranger.then(|| stage(&folders, &mut mounts, groups));
        let leave_root = leave_root.transpose().map_err(failed)?;
        // The program's variables go in a file: on the command line every user could read them, and in bubblewrap's
        // own environment LD_PRELOAD would run the job's code outside the sandbox.
        let options = open_copy(&folders, &options(program, &mounts).0).map_err(failed)?;

        let mut command = process::supervisor();
        command.arg(&self.executable).args(["--args", &options.as_raw_fd().to_string(), "--"]);
        command.args(program.command_line()).current_dir("/");
        let inherit = program.descriptors.iter().cloned().chain([options]).collect();
        Process::start(command, ChildSetup { inherit, leave_root }, WRAPPERS)
    }
}

/// An open, nameless file that holds `bytes`.
fn open_copy(folders: &Folders, bytes: &[u8]) -> io::Result<Arc<OwnedFd>> {
    let file = tempfile::tempfile_in(&folders.scratch)?;
    file.write_all_at(bytes, 0)?;
    above_the_shells(file)
}

/// Options in the form that bubblewrap's `--args` reads: each ends with a NUL.
#[derive(Default)]
struct Options(Vec<u8>);

impl Options {
    fn add(&mut self, option: &str, values: &[&dyn AsRef<OsStr>]) {
        for word in [option.as_ref()].into_iter().chain(values.iter().map(|value| value.as_ref())) {
            self.0.extend(word.as_bytes());
            self.0.push(0);
        }
    }
}

fn options(program: &Program, mounts: &[Mount]) -> Options {
    let mut options = Options::default();
    for flag in ["--unshare-all", "--unshare-user", "--new-session", "--die-with-parent"] {
        options.add(flag, &[]);
    }
    options.add("--hostname", &[&"troupe"]);
    options.add("--proc", &[&"/proc"]);
    options.add("--dev", &[&"/dev"]);
    for Mount { source, target, origin } in mounts {
        options.add(if *origin == Origin::Own { "--bind" } else { "--ro-bind" }, &[source, target]);
    }
    for node in &program.devices {
        options.add("--dev-bind", &[node, node]);
    }
    if !program.devices.is_empty() {
        options.add("--ro-bind", &[&"/sys", &"/sys"]);
    }
    options.add("--remount-ro", &[&"/"]);
    options.add("--chdir", &[&WORK]);
    for (name, value) in program.confined_environment() {
        options.add("--setenv", &[&name, &value]);
    }
    options
}

/// Gives the job's folders to [`JOB_USER`], and plans the mounts that put each source within its reach.
fn stage(folders: &Folders, mounts: &mut [Mount], groups: Vec<u32>) -> io::Result<LeaveRoot> {
    let text = |path: &Path| CString::new(path.as_os_str().as_bytes());
    let mut binds = Vec::new();
    for (index, mount) in mounts.iter_mut().enumerate().filter(|(_, mount)| mount.origin != Origin::System) {
        if mount.origin == Origin::Own {
            hand_over(&mount.source, JOB_USER)?;
        }
        let name = format!("stage-{index}");
        create_for_all(&folders.scratch.join(&name), mount.source.is_dir())?;
        binds.push((text(&mount.source)?, text(&folders.scratch.join(&name))?));
        mount.source = Path::new(STAGE).join(name);
    }
    // The user may pass through the scratch folder, but not change it.
    lchown(&folders.scratch, None, Some(JOB_USER))?;
    fs::set_permissions(&folders.scratch, Permissions::from_mode(0o710))?;
    binds.push((text(&folders.scratch)?, text(STAGE.as_ref())?));
    Ok(LeaveRoot { binds, groups })
}

/// The groups, such as `video`, without which the nodes cannot be opened. Never root's.
fn device_groups(nodes: &[PathBuf]) -> Result<Vec<u32>, SpawnError> {
    let mut groups = Vec::new();
    for path in nodes {
        let node = fs::metadata(path).map_err(|cause| SpawnError::Device { path: path.clone(), cause })?;
        if node.mode() & 0o006 != 0o006 && node.gid() != 0 {
            groups.push(node.gid());
        }
    }
    Ok(groups)
}
