//! Where this process may make cgroups: always below its own, so that the limits set on it go on applying.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use rustix::process::{Pid, geteuid, getpid};

use super::Held;
use crate::job::{is_abandoned, is_gone, new_name};
use crate::procfs::{self, Proc};

/// Under cgroup v2 a group with processes cannot limit its children, so the worker moves into this one.
const LEAF: &str = "troupe-worker";
/// How often to try, 5 ms apart.
const MOVES: usize = 100;

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Group {
    pub(super) folder: PathBuf,
    pub(super) is_v2: bool,
}

/// For each controller, a process's group.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Hierarchy {
    pub(super) memory: Option<Group>,
    pub(super) cpu: Option<Group>,
    pub(super) pids: Option<Group>,
}

impl Hierarchy {
    /// The groups below which this process can make its own. The first call prepares them.
    pub(crate) fn ours() -> &'static Self {
        static OURS: OnceLock<Hierarchy> = OnceLock::new();
        OURS.get_or_init(|| {
            let Self { memory, cpu, pids } = Proc::open(getpid()).map(|us| Self::of(&us)).unwrap_or_default();
            let usable = |group: Option<Group>, controller, file| group?.prepare(controller, file);
            Self {
                memory: usable(memory, "memory", ["memory.limit_in_bytes", "memory.max"]),
                cpu: usable(cpu, "cpu", ["cpu.cfs_quota_us", "cpu.max"]),
                pids: usable(pids, "pids", ["pids.max", "pids.max"]),
            }
        })
    }

    /// Engines name a container's groups after its id. A process that is ending appears to be in other groups.
    pub(super) fn of_container(first: &Proc) -> Self {
        let has_id = |group: &Group| {
            group.folder.to_string_lossy().split(|letter: char| !letter.is_ascii_hexdigit()).any(|run| run.len() == 64)
        };
        let Self { memory, cpu, pids } = Self::of(first);
        Self { memory: memory.filter(has_id), cpu: cpu.filter(has_id), pids: pids.filter(has_id) }
    }

    fn of(process: &Proc) -> Self {
        let mountinfo = fs::read("/proc/self/mountinfo").unwrap_or_default();
        Self::parse(&process.read("cgroup").unwrap_or_default(), &String::from_utf8_lossy(&mountinfo))
    }

    fn parse(memberships: &str, mountinfo: &str) -> Self {
        let find =
            |controller: &str| {
                let names = |list: &str| list.split(',').any(|name| name == controller);
                let lines = || memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
                let (list, path) =
                    lines().find(|(list, _)| names(list)).or_else(|| lines().find(|line| line.0.is_empty()))?;
                let is_v2 = list.is_empty();
                procfs::mounts(mountinfo)
                    .filter(|mount| {
                        if is_v2 { mount.kind == "cgroup2" } else { mount.kind == "cgroup" && names(mount.options) }
                    })
                    .find_map(|mount| Some(Path::new(mount.point).join(Path::new(path).strip_prefix(mount.root).ok()?)))
                    .map(|folder| Group { folder, is_v2 })
            };
        Self { memory: find("memory"), cpu: find("cpu"), pids: find("pids") }
    }

    pub(crate) fn held(&self) -> Held {
        Held { memory: self.memory.is_some(), cpus: self.cpu.is_some(), processes: self.pids.is_some() }
    }

    pub(crate) fn remedy() -> &'static str {
        match (Path::new("/sys/fs/cgroup/cgroup.controllers").exists(), geteuid().is_root()) {
            (true, true) => {
                "start the worker with `systemd-run --scope -p Delegate=yes`, or in a unit with Delegate=yes"
            }
            (true, false) => {
                "start the worker with `systemd-run --user --scope -p Delegate=yes`, or in a system unit with Delegate=yes"
            }
            (false, true) => "mount the memory, cpu and pids cgroups, writable, under /sys/fs/cgroup",
            (false, false) => "this machine has cgroup v1, so run the worker as root or switch to cgroup v2",
        }
    }
}

impl Group {
    /// `None` unless a new group below it has the controller's file, named here for v1 and v2.
    fn prepare(mut self, controller: &str, file: [&str; 2]) -> Option<Self> {
        if self.is_v2 {
            if self.folder.ends_with(LEAF) {
                self.folder.pop();
            }
            self.enable(controller)?;
        }
        self.remove_abandoned();
        let trial = self.folder.join(new_name());
        fs::create_dir(&trial).ok()?;
        // Below a group that has both processes and the cpu or pids controller, a new one could not be joined.
        let is_invalid = fs::read_to_string(trial.join("cgroup.type")).is_ok_and(|kind| kind.contains("invalid"));
        let works = !is_invalid && trial.join(file[usize::from(self.is_v2)]).exists();
        let _ = fs::remove_dir(trial);
        works.then_some(self)
    }

    /// Lets the groups below have `controller`.
    fn enable(&self, controller: &str) -> Option<()> {
        let lists = |file| self.read(file).split_whitespace().any(|name| name == controller);
        if lists("cgroup.subtree_control") {
            return Some(());
        }
        if !lists("cgroup.controllers") || !self.vacate() {
            return None;
        }
        fs::write(self.folder.join("cgroup.subtree_control"), format!("+{controller}")).ok()
    }

    /// Moves this process and its descendants to [`LEAF`]. A group that holds any other process is left alone.
    fn vacate(&self) -> bool {
        let leaf = self.folder.join(LEAF);
        // Meanwhile another thread may start a process, or one may be ending.
        for _ in 0..MOVES {
            let members = self.read("cgroup.procs");
            if members.is_empty() {
                return true;
            }
            if !members.lines().all(is_ours_or_gone) || fs::create_dir_all(&leaf).is_err() {
                return false;
            }
            for id in members.lines() {
                let _ = fs::write(leaf.join("cgroup.procs"), id);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        false
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.folder.join(file)).unwrap_or_default()
    }

    /// Groups are left only if a worker was killed together with its janitors. One in use cannot be removed.
    fn remove_abandoned(&self) {
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            if entry.file_name().to_str().is_some_and(is_abandoned) {
                let _ = fs::remove_dir(entry.path());
            }
        }
    }
}

/// Whether the process is this one, descends from it, or has ended.
fn is_ours_or_gone(id: &str) -> bool {
    let parent = |id: &u64| procfs::number(&Proc::open(Pid::from_raw(*id as i32)?)?.read("status").ok()?, "PPid:");
    std::iter::successors(id.parse().ok(), parent).any(|ancestor| ancestor == u64::from(std::process::id()))
        || id.parse().ok().and_then(Pid::from_raw).is_some_and(is_gone)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_controller_is_found_in_its_own_version() {
        let mountinfo = "\
            30 25 0:26 / /sys/fs/cgroup/unified rw shared:9 - cgroup2 cgroup2 rw,nsdelegate\n\
            31 25 0:27 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n\
            32 25 0:28 /box /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n\
            33 25 0:29 /other /sys/fs/cgroup/pids rw - cgroup cgroup rw,pids\n";
        let found = Hierarchy::parse("4:pids:/box\n3:cpuset:/\n2:cpu,cpuacct:/box/a\n0::/user.slice/a:b\n", mountinfo);
        let group = |folder: &str, is_v2| Some(Group { folder: folder.into(), is_v2 });
        assert_eq!(found.memory, group("/sys/fs/cgroup/unified/user.slice/a:b", true));
        assert_eq!(found.cpu, group("/sys/fs/cgroup/cpu,cpuacct/a", false));
        assert_eq!(found.pids, None, "the mount does not show our group");
    }
}
