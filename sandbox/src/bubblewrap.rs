//! Confinement by bubblewrap.

use std::ffi::{CString, OsStr};
use std::fs::{self, Permissions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::geteuid;

use crate::child_setup::{ChildSetup, JOB_USER, LeaveRoot};
use crate::job::Shape;
use crate::limits::{Cgroup, Held, Watch};
use crate::process::{self, Process};
use crate::program::above_the_shells;
use crate::trial::{self, Failure};
use crate::view::{Identity, Mount, Origin, View, WORK, create_for_all, device_groups, system_links};
use crate::workdir::{Folders, hand_over};
use crate::{Limits, Program, SpawnError, Unavailable};

/// Where a root worker's child mounts the scratch folder, for itself alone. Any folder that all can enter would do.
const STAGE: &str = "/tmp";
/// bubblewrap itself, and its first process in the new namespaces.
const WRAPPERS: u32 = 2;

#[derive(Debug, Clone)]
pub(crate) struct Bubblewrap {
    executable: PathBuf,
    filter: Arc<[u8]>,
}

impl Bubblewrap {
    pub(crate) async fn find_and_try() -> Result<Self, Unavailable> {
        let unavailable = |cause, remedy| Unavailable { sandbox: "bubblewrap", cause, remedy };
        let filter = filter().map_err(|cause| unavailable(cause, "run the worker on 64-bit Linux or in WSL 2"))?;
        let executable = trial::find_executable("bwrap")
            .map_err(|cause| unavailable(cause, "install it, as with `apt install bubblewrap`"))?;
        let found = Self { executable, filter: filter.into() };
        let copy = found.clone();
        let Err(failure) = trial::run(move |program| copy.spawn(program)).await else { return Ok(found) };
        let remedy = match failure {
            Failure::Folder(_) => "set TMPDIR to a writable folder",
            Failure::Spawn(_) if geteuid().is_root() => {
                "root must be allowed to mount and to become `nobody`, or else run the worker as an ordinary user"
            }
            Failure::Spawn(_) => "check that /bin/sh works and TMPDIR is writable",
            Failure::Hung => "check that `bwrap --dev-bind / / true` works",
            Failure::Exit(..) | Failure::Wait(_) => {
                "allow unprivileged user namespaces (see the sysctls user.max_user_namespaces, \
                kernel.unprivileged_userns_clone and kernel.apparmor_restrict_unprivileged_userns; \
                a container must allow them too)"
            }
        };
        Err(unavailable(failure.to_string(), remedy))
    }

    pub(crate) fn spawn(&self, program: &Program) -> Result<Process, SpawnError> {
        let (failed, limits) = (|cause| program.workdir_error(cause), program.limits);
        let groups = device_groups(&program.devices)?;
        let folders = Folders::prepare(&program.workdir).map_err(failed)?;
        let identity = Identity::of_jobs();
        let mut mounts = View::plan(program, &folders, identity, true)?;
        let mut setup = ChildSetup::for_program(program);
        if identity.is_stranger {
            setup.leave_root = Some(stage(&folders, &mut mounts, groups).map_err(failed)?);
        }
        // The program's variables go in a file: on the command line every user could read them, and in bubblewrap's
        // own environment LD_PRELOAD would run the job's code outside the sandbox.
        let options = open_copy(&folders, &options(program, &mounts).0).map_err(failed)?;
        let filter = open_copy(&folders, &self.filter).map_err(failed)?;
        let cgroup = Cgroup::create(&limits, WRAPPERS).map_err(SpawnError::Cgroup)?;
        let watch = Watch::new(limits, held(&limits), cgroup, &folders).map_err(failed)?;
        // Only the first process in the namespaces is counted there beside the program's.
        let in_namespace =
            limits.for_kernel(held(&limits), 1).processes.filter(|_| !limits.held_by_cgroups().processes);

        let mut command = process::supervisor(&watch, &mut setup)?;
        command.arg(&self.executable).args(["--args", &options.as_raw_fd().to_string()]);
        command.args(["--seccomp", &filter.as_raw_fd().to_string(), "--"]);
        command.args(program.command_line(in_namespace)).current_dir("/");
        setup.inherit.extend([options, filter]);
        Process::start(command, setup, Shape::Bubblewrap, watch).map_err(SpawnError::Start)
    }
}

fn filter() -> Result<Vec<u8>, String> {
    #[cfg(target_os = "linux")]
    return crate::seccomp::compiled().map_err(|error| format!("there is no system call filter for it ({error})"));
    #[cfg(not(target_os = "linux"))]
    Err("it exists only on Linux".into())
}

/// From Linux 5.14, RLIMIT_NPROC counts a user's processes in each user namespace apart, and so needs no cgroup.
pub(crate) fn held(limits: &Limits) -> Held {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let version: Vec<u32> = release.split(['.', '-']).take(2).map_while(|part| part.parse().ok()).collect();
    let held = limits.held_by_cgroups();
    Held { processes: held.processes || version[..] >= [5, 14][..], ..held }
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
    for (link, target) in system_links() {
        options.add("--symlink", &[&target, &link]);
    }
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
