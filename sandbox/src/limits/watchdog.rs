//! Samples what a job uses, ends it when that is too much, and remembers why.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::{Cgroup, Cores, Held, Hierarchy, Limit, Limits, disk, memory};
use crate::job::{Job, Shape};
use crate::workdir::Folders;

/// In this time one core can fill about 100 MB of memory or of disk cache.
const INTERVAL: Duration = Duration::from_millis(50);
/// A sample that takes long is followed by a pause this many times as long, up to [`LONGEST_PAUSE`].
const REST: u32 = 10;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

type Sample = Box<dyn Fn(&Job, &Findings) -> Option<Limit> + Send>;
type Kill = Arc<dyn Fn() + Send + Sync>;

#[derive(Debug, Default)]
struct Findings {
    exceeded: OnceLock<Limit>,
    /// The kernel refused the job a process, which it may well survive.
    was_refused: AtomicBool,
}

/// Its threads end when it is dropped.
#[derive(Debug)]
pub(crate) struct Watchdog {
    findings: Arc<Findings>,
    /// A message asks a thread for its last sample.
    threads: Vec<mpsc::Sender<()>>,
    /// Closes when all threads have ended.
    running: tokio::sync::mpsc::Receiver<()>,
}

/// What there is to watch.
pub(crate) struct Watch {
    limits: Limits,
    held: Held,
    cgroup: Option<Cgroup>,
    pub(crate) cores: Option<Cores>,
    folders: Vec<OwnedFd>,
}

impl Watch {
    pub(crate) fn new(limits: Limits, held: Held, cgroup: Option<Cgroup>, folders: &Folders) -> io::Result<Self> {
        let folders = [&folders.work, &folders.tmp].map(|folder| disk::open_folder(rustix::fs::CWD, folder));
        let folders = folders.into_iter().collect::<Result<_, _>>()?;
        let cores = limits.cpus.filter(|_| !held.cpus).and_then(Cores::choose);
        Ok(Self { limits, held, cgroup, cores, folders })
    }

    pub(crate) fn cgroup(&self) -> Option<&Cgroup> {
        self.cgroup.as_ref()
    }

    pub(crate) fn start(mut self, job: &Arc<Job>, kill: Kill) -> io::Result<Watchdog> {
        let (alive, running) = tokio::sync::mpsc::channel(1);
        let (findings, mut threads) = (Arc::<Findings>::default(), Vec::new());
        let mut repeat = |sample: Sample| {
            let (last, asked) = mpsc::channel();
            let (job, findings, kill, alive) = (job.clone(), findings.clone(), kill.clone(), alive.clone());
            threads.push(last);
            std::thread::Builder::new().name("watchdog".into()).spawn(move || {
                sample_until_asked(&asked, || {
                    if let Some(limit) = sample(&job, &findings) {
                        findings.exceeded.get_or_init(|| limit);
                        kill();
                    }
                });
                // The cgroup must be gone before anyone hears that the job is.
                drop(sample);
                drop(alive);
            })
        };
        // Counting many files is slow, and must not hold up the other checks.
        if let Some(limit) = self.limits.disk_bytes {
            let folders = std::mem::take(&mut self.folders);
            repeat(Box::new(move |job, _| disk::exceeds(job, &folders, limit).then_some(Limit::Disk)))?;
        }
        if !self.limits.need_only_disk() {
            repeat(Box::new(move |job, findings| self.sample(job, findings)))?;
        }
        Ok(Watchdog { findings, threads, running })
    }

    fn sample(&self, job: &Job, findings: &Findings) -> Option<Limit> {
        if let Some(cores) = &self.cores {
            cores.pin_all(job);
        }
        let engines =
            matches!(job.shape, Shape::Container { .. }).then(|| job.first().map(Hierarchy::of_container)).flatten();
        let groups = self.cgroup.as_ref().map(|cgroup| &cgroup.groups).or(engines.as_ref());
        let has_hit = |limit| groups.is_some_and(|groups| groups.has_hit(limit));

        if let Some(limit) = self.limits.processes {
            let mut count = 0;
            job.for_each_process(|process| count += process.threads().len());
            if !self.held.processes && count > limit as usize {
                return Some(Limit::Processes);
            }
            // Without a cgroup nothing counts refusals, and being at the limit is the only sign.
            let is_counted = groups.is_some_and(|groups| groups.pids.is_some());
            if self.held.processes && if is_counted { has_hit(Limit::Processes) } else { count >= limit as usize } {
                findings.was_refused.store(true, Ordering::Relaxed);
            }
        }
        let limit = self.limits.memory_bytes?;
        if self.held.memory { has_hit(Limit::Memory) } else { memory::exceeds(job, limit) }.then_some(Limit::Memory)
    }
}

fn sample_until_asked(asked: &mpsc::Receiver<()>, sample: impl Fn()) {
    loop {
        let start = Instant::now();
        sample();
        match asked.recv_timeout((start.elapsed() * REST).clamp(INTERVAL, LONGEST_PAUSE)) {
            Ok(()) => return sample(),
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
}

impl Watchdog {
    /// Takes a last sample of a job that has ended, and clears up. Cancel-safe.
    pub(crate) async fn finish(&mut self) {
        for thread in self.threads.drain(..) {
            let _ = thread.send(());
        }
        self.running.recv().await;
    }

    pub(crate) fn exceeded(&self, has_failed: bool) -> Option<Limit> {
        let was_broken = has_failed && self.findings.was_refused.load(Ordering::Relaxed);
        self.findings.exceeded.get().copied().or(was_broken.then_some(Limit::Processes))
    }
}
