//! Measures a job's memory without a cgroup.

use std::collections::HashSet;
use std::fs;

use super::nameless;
use crate::job::Job;
use crate::procfs::{self, Proc};

/// Whether the job holds more than `limit` bytes that the kernel cannot simply drop, as it can cached files.
pub(super) fn exceeds(job: &Job, limit: u64) -> bool {
    let in_files = memory_files(job);
    let total = |file, private, shared, swapped| {
        let (mut own, mut mapped) = (0, 0);
        job.for_each_process(|process| {
            // A process whose first thread has ended shows its memory only through the others.
            let mut texts =
                process.threads().into_iter().filter_map(|id| process.read(&format!("task/{id}/{file}")).ok());
            let text = texts.find(|text| text.contains(private)).unwrap_or_default();
            let bytes = |key| procfs::number(&text, key).unwrap_or(0) * 1024;
            own += bytes(private) + bytes(swapped);
            mapped += bytes(shared);
        });
        // What is mapped is mostly those same files.
        own + mapped.max(in_files)
    };
    // The quick sum counts a page once for each process that shares it, as after a fork. The exact one is slow.
    total("status", "RssAnon:", "RssShmem:", "VmSwap:") > limit
        && (!all_show_exact_use(job) || total("smaps_rollup", "Pss_Anon:", "Pss_Shmem:", "SwapPss:") > limit)
}

fn all_show_exact_use(job: &Job) -> bool {
    let mut all = true;
    job.for_each_process(|process| {
        all &= match process.read("smaps_rollup") {
            Ok(text) => text.is_empty() || text.contains("Pss_Anon:"),
            Err(error) => error.kind() != std::io::ErrorKind::PermissionDenied,
        }
    });
    all
}

/// Bytes in the job's own `tmpfs` mounts, such as `/dev/shm`, and in its memfds.
fn memory_files(job: &Job) -> u64 {
    let (mut bytes, mut seen) = (job.first().map_or(0, in_own_mounts), HashSet::new());
    job.for_each_process(|process| {
        nameless::for_each_open(process, |name, file| {
            if name.starts_with("/memfd:") && seen.insert(file.inode) {
                bytes += file.bytes;
            }
        });
    });
    bytes
}

fn in_own_mounts(first: &Proc) -> u64 {
    let ours = fs::read("/proc/self/mountinfo").unwrap_or_default();
    let (ours, theirs) = (String::from_utf8_lossy(&ours), first.read("mountinfo").unwrap_or_default());
    let mut seen: HashSet<_> = procfs::mounts(&ours).map(|mount| mount.device).collect();
    let own = procfs::mounts(&theirs).filter(|mount| mount.kind == "tmpfs" && mount.root == "/");
    own.filter(|mount| seen.insert(mount.device))
        .filter_map(|mount| {
            // While the sandbox is being set up, the path may lead to some other file system.
            let folder = fs::File::open(first.path(&format!("root{}/.", mount.point))).ok()?;
            let device = rustix::fs::fstat(&folder).ok()?.st_dev;
            let is_that = mount.device == format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
            rustix::fs::fstatvfs(folder).ok().filter(|_| is_that)
        })
        .map(|usage| (usage.f_blocks - usage.f_bfree) * usage.f_frsize)
        .sum()
}
