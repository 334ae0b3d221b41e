//! A job's own cgroups.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use super::hierarchy::{Group, Hierarchy};
use super::{Limit, Limits};
use crate::job::new_name;
use crate::program::above_the_shells;
use crate::{procfs, view};

/// The period over which CPU time is shared out, in microseconds. It is the kernel's default.
const PERIOD: f64 = 100_000.0;

/// Dropping it kills its members and removes it, and blocks until then.
#[derive(Debug)]
pub(crate) struct Cgroup {
    pub(super) groups: Hierarchy,
    folders: Vec<PathBuf>,
    janitor: Child,
}

impl Cgroup {
    /// `None` if there is no limit that a cgroup can hold here. `helpers` is how many processes the sandbox adds.
    pub(crate) fn create(limits: &Limits, helpers: u32) -> io::Result<Option<Self>> {
        let limits = limits.for_kernel(limits.held_by_cgroups(), helpers);
        if limits == Limits::default() {
            return Ok(None);
        }
        let (parents, name) = (Hierarchy::ours(), new_name());
        let below = |parent: &Option<Group>, is_limited: bool| {
            parent.clone().filter(|_| is_limited).map(|parent| Group { folder: parent.folder.join(&name), ..parent })
        };
        let groups = Hierarchy {
            memory: below(&parents.memory, limits.memory_bytes.is_some()),
            cpu: below(&parents.cpu, limits.cpus.is_some()),
            pids: below(&parents.pids, limits.processes.is_some()),
        };
        let all = [&groups.memory, &groups.cpu, &groups.pids].into_iter().flatten();
        let mut folders: Vec<_> = all.map(|group| group.folder.clone()).collect();
        folders.sort();
        folders.dedup();

        // The janitor comes first, so that there is no moment at which a killed worker would leave a group behind.
        let mut janitor = Command::new("/bin/sh");
        janitor.args(["-c", include_str!("../janitor.sh"), "troupe-janitor"]).args(&folders);
        janitor.env_clear().env("PATH", view::PATH).current_dir("/").process_group(0);
        let janitor = janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        let cgroup = Self { groups, folders, janitor };
        cgroup.folders.iter().try_for_each(fs::create_dir)?;
        cgroup.groups.set(&limits)?;
        Ok(Some(cgroup))
    }

    /// Files to which a process writes `0` in order to join.
    pub(crate) fn doors(&self) -> io::Result<Vec<Arc<OwnedFd>>> {
        let open = |folder: &PathBuf| above_the_shells(File::options().write(true).open(folder.join("cgroup.procs"))?);
        self.folders.iter().map(open).collect()
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // Waiting closes its standard input first.
        let _ = self.janitor.wait();
    }
}

impl Hierarchy {
    fn set(&self, limits: &Limits) -> io::Result<()> {
        // Swap is accounted for only on some kernels.
        let optional = |result: io::Result<()>| result.or_else(|error| ignore(error, ErrorKind::NotFound));
        if let Some((Group { folder, is_v2 }, bytes)) = self.memory.as_ref().zip(limits.memory_bytes) {
            if *is_v2 {
                write(folder, "memory.max", bytes)?;
                optional(write(folder, "memory.swap.max", 0))?;
                optional(write(folder, "memory.oom.group", 1))?;
            } else {
                write(folder, "memory.limit_in_bytes", bytes)?;
                optional(write(folder, "memory.memsw.limit_in_bytes", bytes))?;
                optional(write(folder, "memory.swappiness", 0))?;
            }
        }
        if let Some((Group { folder, is_v2 }, cpus)) = self.cpu.as_ref().zip(limits.cpus) {
            let quota = (cpus * PERIOD).round();
            if *is_v2 {
                write(folder, "cpu.max", format!("{quota} {PERIOD}"))?;
            } else {
                // Version 1 refuses a quota above the parent's, which then is the stricter limit.
                write(folder, "cpu.cfs_quota_us", quota).or_else(|error| ignore(error, ErrorKind::InvalidInput))?;
            }
        }
        if let Some((group, count)) = self.pids.as_ref().zip(limits.processes) {
            write(&group.folder, "pids.max", count)?;
        }
        Ok(())
    }

    /// Whether the kernel has killed a process for memory, or refused to start one.
    pub(super) fn has_hit(&self, limit: Limit) -> bool {
        let (group, file, key) = match (limit, &self.memory, &self.pids) {
            (Limit::Memory, Some(group), _) if group.is_v2 => (group, "memory.events", "oom_kill"),
            (Limit::Memory, Some(group), _) => (group, "memory.oom_control", "oom_kill"),
            (Limit::Processes, _, Some(group)) => (group, "pids.events", "max"),
            _ => return false,
        };
        fs::read_to_string(group.folder.join(file)).is_ok_and(|events| procfs::number(&events, key) > Some(0))
    }
}

fn write(folder: &Path, file: &str, value: impl ToString) -> io::Result<()> {
    let opened = File::options().write(true).open(folder.join(file));
    let written = opened.and_then(|mut opened| io::Write::write_all(&mut opened, value.to_string().as_bytes()));
    written.map_err(|error| io::Error::new(error.kind(), format!("{file}: {error}")))
}

fn ignore(error: io::Error, harmless: ErrorKind) -> io::Result<()> {
    if error.kind() == harmless { Ok(()) } else { Err(error) }
}
