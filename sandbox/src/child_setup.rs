//! What a new process does between fork and exec, where it may make system calls but must not allocate or lock.
#![expect(unsafe_code, reason = "there is no safe way to run code between fork and exec")]

use std::ffi::{CString, c_int};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::process::Command;

use crate::Program;
use crate::limits::Cores;

/// The user and group that a job gets when the worker is root: `nobody`.
pub(crate) const JOB_USER: u32 = 65534;

/// Descriptors below this are marked one by one where the kernel cannot mark a range.
const DESCRIPTORS_TO_MARK: c_int = 65536;

/// Where the supervisor finds the files by which the job joins its cgroups.
const FIRST_CGROUP: c_int = 5;

#[derive(Default)]
pub(crate) struct ChildSetup {
    /// The descriptors, beside the standard three, that the child keeps.
    pub(crate) inherit: Vec<Arc<OwnedFd>>,
    pub(crate) leave_root: Option<LeaveRoot>,
    pub(crate) adopts_orphans: bool,
    /// At most three.
    pub(crate) cgroups: Vec<Arc<OwnedFd>>,
    pub(crate) cores: Option<Cores>,
    pub(crate) largest_file: Option<u64>,
}

/// How root becomes [`JOB_USER`].
pub(crate) struct LeaveRoot {
    /// Sources and targets to mount first, in a private namespace, so that the user can reach the job's folders
    /// without the folders above them being opened up.
    pub(crate) binds: Vec<(CString, CString)>,
    pub(crate) groups: Vec<libc::gid_t>,
}

impl ChildSetup {
    pub(crate) fn for_program(program: &Program) -> Self {
        Self { inherit: program.descriptors.clone(), largest_file: program.limits.largest_file(), ..Self::default() }
    }

    pub(crate) fn attach_to(self, command: &mut Command) {
        // SAFETY: `run` makes only async-signal-safe calls, on data prepared before the fork.
        unsafe { command.pre_exec(move || self.run()) };
    }

    fn run(&self) -> io::Result<()> {
        rustix::process::setsid()?;
        #[cfg(target_os = "linux")]
        if self.adopts_orphans {
            rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
        }
        if let Some(cores) = &self.cores {
            cores.pin(0);
        }
        if let Some(bytes) = self.largest_file {
            let most = Some(bytes.min(getrlimit(Resource::Fsize).current.unwrap_or(bytes)));
            setrlimit(Resource::Fsize, Rlimit { current: most, maximum: most })?;
        }
        reset_signals();
        close_descriptors_on_exec();
        for kept in &self.inherit {
            // SAFETY: this changes a flag of a descriptor that we own.
            check(unsafe { libc::fcntl(kept.as_raw_fd(), libc::F_SETFD, 0) })?;
        }
        self.leave_root.as_ref().map_or(Ok(()), LeaveRoot::run)?;
        // Last, since one of these numbers may be the pipe through which an error above is reported.
        for (number, cgroup) in (FIRST_CGROUP..).zip(&self.cgroups) {
            // SAFETY: whatever had the number would be closed by the exec that follows.
            check(unsafe { libc::dup2(cgroup.as_raw_fd(), number) })?;
        }
        Ok(())
    }
}

impl LeaveRoot {
    fn run(&self) -> io::Result<()> {
        bind_privately(&self.binds)?;
        // SAFETY: the pointer and the length are those of one live vector.
        unsafe {
            check(libc::setgroups(self.groups.len() as _, self.groups.as_ptr()))?;
            check(libc::setgid(JOB_USER))?;
            check(libc::setuid(JOB_USER))
        }
    }
}

#[cfg(target_os = "linux")]
fn bind_privately(binds: &[(CString, CString)]) -> io::Result<()> {
    let mount = |source: &std::ffi::CStr, target: &std::ffi::CStr, flags| {
        // SAFETY: both paths are C strings, and these kinds of mount read neither a type nor data.
        check(unsafe { libc::mount(source.as_ptr(), target.as_ptr(), ptr::null(), flags | libc::MS_REC, ptr::null()) })
    };
    // SAFETY: a mount namespace of its own changes nothing in this process's memory.
    check(unsafe { libc::unshare(libc::CLONE_NEWNS) })?;
    mount(c"none", c"/", libc::MS_SLAVE)?;
    binds.iter().try_for_each(|(source, target)| mount(source, target, libc::MS_BIND))
}

#[cfg(not(target_os = "linux"))]
fn bind_privately(_: &[(CString, CString)]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Ignored and blocked signals survive exec, as when the worker runs under `nohup`.
fn reset_signals() {
    // SAFETY: the default action needs no handler, and the set is initialised before it is read.
    unsafe {
        for signal in 1..32 {
            libc::signal(signal, libc::SIG_DFL);
        }
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::sigprocmask(libc::SIG_SETMASK, &none, ptr::null_mut());
    }
}

/// Rust marks its own descriptors, but not those that the worker inherited or a C library opened.
fn close_descriptors_on_exec() {
    // SAFETY: this only sets a flag on descriptors.
    #[cfg(target_os = "linux")]
    if unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, libc::CLOSE_RANGE_CLOEXEC) } == 0 {
        return;
    }
    for descriptor in 3..DESCRIPTORS_TO_MARK {
        // SAFETY: likewise; one that is not open gives an error.
        unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}

fn check(result: c_int) -> io::Result<()> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
