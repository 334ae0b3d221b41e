//! Confinement by bubblewrap.

use std::ffi::CString;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{getegid, geteuid};
use tokio::io::AsyncReadExt;

use crate::child_setup::{ChildSetup, JOB_USER, LeaveRoot};
use crate::process::{self, Process};
use crate::program::above_the_shells;
use crate::view::{self, Options};
use crate::workdir::{Folders, hand_over, remove_workdir};
use crate::{Program, SpawnError, Unavailable};

/// Where the program finds its working folder.
const WORK: &str = "/work";
const DATA: &str = "/data";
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
        let groups = device_groups(&program.devices)?;
        let (options, leave_root) = prepare(program, groups).map_err(|cause| program.workdir_error(cause))?;
        let mut command = process::supervisor();
        command.arg(&self.executable).args(["--args", &options.as_raw_fd().to_string(), "--"]);
        command.args(program.command_line()).current_dir("/");
        let inherit = program.descriptors.iter().cloned().chain([options]).collect();
        Process::start(command, ChildSetup { inherit, leave_root }, WRAPPERS)
    }
}

/// Makes the job's folders ready, and returns an open file of bubblewrap's options.
fn prepare(program: &Program, groups: Vec<u32>) -> io::Result<(Arc<OwnedFd>, Option<LeaveRoot>)> {
    let folders = Folders::prepare(&program.workdir)?;
    let data = program.data.as_ref().map(|(_, folder)| folder.canonicalize()).transpose()?;
    let leave_root = geteuid().is_root().then(|| stage(&folders, data.as_deref(), groups)).transpose()?;

    // The program's variables go in a file: on the command line every user could read them, and in bubblewrap's own
    // environment LD_PRELOAD would run the job's code outside the sandbox.
    let file = folders.scratch.join("options");
    fs::write(&file, options(program, &folders, leave_root.is_some())?.0)?;
    let options = above_the_shells(File::open(&file)?)?;
    fs::remove_file(file)?;
    Ok((options, leave_root))
}

fn options(program: &Program, folders: &Folders, leaves_root: bool) -> io::Result<Options> {
    let (work, scratch, user, group) = if leaves_root {
        (Path::new(STAGE).join("work"), Path::new(STAGE), JOB_USER, JOB_USER)
    } else {
        (folders.work.clone(), folders.scratch.as_path(), geteuid().as_raw(), getegid().as_raw())
    };
    let mut options = Options::default();
    for flag in ["--unshare-all", "--unshare-user", "--new-session", "--die-with-parent"] {
        options.add(flag, &[]);
    }
    options.add("--hostname", &[&"troupe"]);

    let mut hidden = program.hidden.clone();
    hidden.extend(view::user_home());
    hidden.extend(folders.work.parent().map(Path::to_owned));
    options.share_system(&hidden, leaves_root);

    // Programs look up their own user and host, and the machine's files would tell them about all others.
    for (name, text) in [
        ("passwd", format!("job:x:{user}:{group}:job:{WORK}:/bin/sh\n")),
        ("group", format!("job:x:{group}:\n")),
        ("hosts", "127.0.0.1 localhost troupe\n::1 localhost\n".to_owned()),
    ] {
        let file = folders.scratch.join(name);
        fs::write(&file, text)?;
        fs::set_permissions(&file, Permissions::from_mode(0o644))?;
        options.add("--ro-bind", &[&scratch.join(name), &Path::new("/etc").join(name)]);
    }

    options.add("--proc", &[&"/proc"]);
    options.add("--dev", &[&"/dev"]);
    options.add("--bind", &[&scratch.join("tmp"), &"/tmp"]);
    options.add("--bind", &[&work, &WORK]);
    if let Some((variable, folder)) = &program.data {
        let source = if leaves_root { Path::new(STAGE).join("data") } else { folder.canonicalize()? };
        options.add("--bind", &[&source, &DATA]);
        options.add("--setenv", &[variable, &DATA]);
    }
    for node in &program.devices {
        options.add("--dev-bind", &[node, node]);
    }
    if !program.devices.is_empty() {
        options.add("--ro-bind", &[&"/sys", &"/sys"]);
    }
    options.add("--remount-ro", &[&"/"]);
    options.add("--chdir", &[&WORK]);
    for (name, value) in program.environment(view::PATH.as_ref(), WORK.as_ref(), "/tmp".as_ref()) {
        options.add("--setenv", &[&name, &value]);
    }
    Ok(options)
}

/// Gives the job's folders to [`JOB_USER`], and plans the mounts that put them within its reach.
fn stage(folders: &Folders, data: Option<&Path>, groups: Vec<u32>) -> io::Result<LeaveRoot> {
    let text = |path: &Path| CString::new(path.as_os_str().as_bytes());
    let mut binds = Vec::new();
    for (name, folder) in [("work", folders.work.as_path())].into_iter().chain(data.map(|data| ("data", data))) {
        let mount_point = folders.scratch.join(name);
        fs::create_dir(&mount_point)?;
        hand_over(folder, JOB_USER)?;
        binds.push((text(folder)?, text(&mount_point)?));
    }
    hand_over(&folders.tmp, JOB_USER)?;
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
