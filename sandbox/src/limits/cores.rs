//! A CPU limit without cgroups: the job is kept on some of the cores.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::job::Job;

/// The cores that this process may use.
fn allowed() -> Vec<usize> {
    #[cfg(target_os = "linux")]
    if let Ok(set) = rustix::thread::sched_getaffinity(None) {
        return (0..rustix::thread::CpuSet::MAX_CPU).filter(|&core| set.is_set(core)).collect();
    }
    (0..std::thread::available_parallelism().map_or(1, usize::from)).collect()
}

pub(super) fn available() -> usize {
    allowed().len()
}

#[derive(Debug, Clone)]
pub(crate) struct Cores(Vec<usize>);

impl Cores {
    /// Jobs get cores in turn, so that they do not all share the first. `None` if the job may have them all.
    pub(crate) fn choose(cpus: f64) -> Option<Self> {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let (allowed, count) = (allowed(), cpus.ceil() as usize);
        (count < allowed.len()).then(|| {
            let first = NEXT.fetch_add(count, Ordering::Relaxed) % allowed.len();
            Self(allowed.into_iter().cycle().skip(first).take(count).collect())
        })
    }

    /// Moves a thread here, or the calling one for 0, unless it keeps to these cores already. It does not allocate.
    pub(crate) fn pin(&self, thread: i32) {
        #[cfg(target_os = "linux")]
        {
            use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};
            let Ok(current) = sched_getaffinity(Pid::from_raw(thread)) else { return };
            if self.0.iter().filter(|&&core| current.is_set(core)).count() < current.count() as usize {
                let mut set = CpuSet::new();
                self.0.iter().for_each(|&core| set.set(core));
                // An error means that it has ended.
                let _ = sched_setaffinity(Pid::from_raw(thread), &set);
            }
        }
    }

    /// A thread may choose its own cores at any time.
    pub(super) fn pin_all(&self, job: &Job) {
        job.for_each_process(|process| process.threads().into_iter().for_each(|thread| self.pin(thread)));
    }
}
