//! Names a running job, and finds its processes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use rustix::process::{Pid, test_kill_process};

use crate::procfs::{self, Proc};

/// The supervisor's first child watches the lifeline, and its second is the job.
const JOB_CHILD: usize = 1;

const PREFIX: &str = "troupe-job-";

/// A name for a job's cgroups or container. It holds this process's id.
pub(crate) fn new_name() -> String {
    format!("{PREFIX}{}-{:016x}", std::process::id(), rand::random::<u64>())
}

/// Whether it is such a name, and the process that made it is gone.
pub(crate) fn is_abandoned(name: &str) -> bool {
    let maker = name.strip_prefix(PREFIX).and_then(|rest| Pid::from_raw(rest.split('-').next()?.parse().ok()?));
    maker.is_some_and(is_gone)
}

pub(crate) fn is_gone(id: Pid) -> bool {
    test_kill_process(id) == Err(rustix::io::Errno::SRCH)
}

#[derive(Debug, Clone)]
pub(crate) enum Shape {
    /// The supervisor runs the program itself.
    Unconfined,
    /// The supervisor runs bubblewrap, whose child is the first process in the namespaces, and runs the program.
    Bubblewrap,
    /// An engine runs it, with a mount whose source ends in `name`, as the machine's user `user`.
    Container { name: String, user: u32, has_init: bool },
}

#[derive(Debug)]
pub(crate) struct Job {
    pub(crate) shape: Shape,
    /// `None` where there is no `/proc`.
    pub(crate) supervisor: Option<Proc>,
    first: OnceLock<Proc>,
    ended: AtomicBool,
}

impl Job {
    pub(crate) fn new(shape: Shape, supervisor: Option<Proc>) -> Arc<Self> {
        Arc::new(Self { shape, supervisor, first: OnceLock::new(), ended: AtomicBool::new(false) })
    }

    pub(crate) fn mark_ended(&self) {
        self.ended.store(true, Ordering::Relaxed);
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Relaxed)
    }

    /// The first process in the job's namespaces, once there is one.
    pub(crate) fn first(&self) -> Option<&Proc> {
        if let Some(first) = self.first.get() {
            return Some(first);
        }
        let found = match &self.shape {
            Shape::Unconfined => None,
            Shape::Bubblewrap => self.supervisor.as_ref()?.child(JOB_CHILD)?.child(0),
            Shape::Container { name, user, .. } => Proc::all().find(|process| leads_container(process, name, *user)),
        }?;
        Some(self.first.get_or_init(|| found))
    }

    /// The process that is, or will become, the program.
    pub(crate) fn program(&self) -> Option<Proc> {
        match self.shape {
            Shape::Unconfined => self.supervisor.as_ref()?.child(JOB_CHILD),
            Shape::Container { has_init: false, .. } => Proc::open(self.first()?.id).filter(|_| self.is_running()),
            _ => self.first()?.child(0),
        }
    }

    fn is_running(&self) -> bool {
        self.first().is_some_and(|first| first.path("status").exists())
    }

    /// Visits the program and all that it started, but nothing of the sandbox's own.
    pub(crate) fn for_each_process(&self, mut visit: impl FnMut(&Proc)) {
        if let (Shape::Unconfined, Some(supervisor)) = (&self.shape, &self.supervisor) {
            let watcher = supervisor.child(0).map(|watcher| watcher.id);
            supervisor.for_each_descendant(|process| {
                if Some(process.id) != watcher {
                    visit(process);
                }
            });
        } else if let Some(first) = self.first() {
            if matches!(self.shape, Shape::Container { has_init: false, .. }) {
                visit(first);
            }
            first.for_each_descendant(visit);
        }
    }
}

/// An engine could tell the id, but it may be one in the engine's own virtual machine or pid namespace.
fn leads_container(process: &Proc, name: &str, user: u32) -> bool {
    let Ok(status) = process.read("status") else { return false };
    procfs::number(&status, "Uid:") == Some(user.into())
        && procfs::words(&status, "NSpid:").skip(1).last() == Some("1")
        && process.read("mountinfo").is_ok_and(|list| procfs::mounts(&list).any(|mount| mount.root.ends_with(name)))
}
