//! The file system that a confined program sees, as a list of mounts.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};

use rustix::process::{getegid, geteuid};

use crate::child_setup::JOB_USER;
use crate::workdir::Folders;
use crate::{Program, SpawnError};

pub(crate) const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// Where the program finds its own folders.
pub(crate) const WORK: &str = "/work";
pub(crate) const TMP: &str = "/tmp";
pub(crate) const DATA: &str = "/data";

/// Programs and libraries.
const SYSTEM: [&str; 8] = ["/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32", "/opt"];

/// What programs need from `/etc` in order to start. None of it is secret or names the machine.
const SETTINGS: [&str; 12] = [
    "/etc/OpenCL",
    "/etc/alternatives",
    "/etc/fonts",
    "/etc/ld.so.cache",
    "/etc/ld.so.conf",
    "/etc/ld.so.conf.d",
    "/etc/localtime",
    "/etc/mime.types",
    "/etc/os-release",
    "/etc/protocols",
    "/etc/services",
    "/etc/vulkan",
];

pub(crate) struct Mount {
    pub(crate) source: PathBuf,
    pub(crate) target: PathBuf,
    pub(crate) origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// The machine's, and within every user's reach.
    System,
    /// The machine's, perhaps below a closed folder.
    Shared,
    /// Made for this job, in its scratch folder.
    Made,
    /// One of the job's own folders. Only these are writable.
    Own,
}

/// Who the program is, in its own eyes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Identity {
    pub(crate) user: u32,
    pub(crate) group: u32,
    /// It is not the worker's user, and so may read only what everyone may.
    pub(crate) is_stranger: bool,
}

impl Identity {
    /// The worker's own, unless that is root.
    pub(crate) fn of_jobs() -> Self {
        match geteuid().as_raw() {
            0 => Self { user: JOB_USER, group: JOB_USER, is_stranger: true },
            user => Self { user, group: getegid().as_raw(), is_stranger: false },
        }
    }
}

pub(crate) struct View<'a> {
    folders: &'a Folders,
    identity: Identity,
    hidden: Vec<PathBuf>,
    mounts: Vec<Mount>,
}

impl<'a> View<'a> {
    /// The mounts for a program, each after those that it lies within. Without the `system`, an image supplies one.
    pub(crate) fn plan(
        program: &Program,
        folders: &'a Folders,
        identity: Identity,
        system: bool,
    ) -> Result<Vec<Mount>, SpawnError> {
        let hidden = program.hidden.iter().cloned().chain(user_home()).chain(folders.work.parent().map(Into::into));
        let hidden = hidden.filter_map(|path| path.canonicalize().ok()).collect();
        let mut view = Self { folders, identity, hidden, mounts: Vec::new() };
        view.add_basics(program, system).map_err(|cause| program.workdir_error(cause))?;
        for path in &program.shared {
            view.share(path, system).map_err(|cause| SpawnError::Share { path: path.clone(), cause })?;
        }
        view.finish().map_err(|cause| program.workdir_error(cause))
    }

    fn add_basics(&mut self, program: &Program, system: bool) -> io::Result<()> {
        // Programs look up their own user and host, and the machine's files would tell them about all others.
        self.add_text("/etc/hosts", "127.0.0.1 localhost troupe\n::1 localhost\n")?;
        if system {
            let Identity { user, group, .. } = self.identity;
            self.add_text("/etc/passwd", &format!("job:x:{user}:{group}:job:{WORK}:/bin/sh\n"))?;
            self.add_text("/etc/group", &format!("job:x:{group}:\n"))?;
            let folders = SYSTEM.into_iter().filter(|folder| link_into_usr(folder).is_none());
            for target in folders.chain(SETTINGS).map(Path::new) {
                let Ok(source) = target.canonicalize() else { continue };
                self.add(&source, target, Origin::System);
                self.mask(&source, target, &self.hidden.clone())?;
            }
        }
        self.add(&self.folders.tmp, TMP.as_ref(), Origin::Own);
        self.add(&self.folders.work, WORK.as_ref(), Origin::Own);
        if let Some((_, folder)) = &program.data {
            self.add(&folder.canonicalize()?, DATA.as_ref(), Origin::Own);
        }
        Ok(())
    }

    fn share(&mut self, path: &Path, system: bool) -> io::Result<()> {
        let (named, real) = (std::path::absolute(path)?, path.canonicalize()?);
        // A link that the program sees anyway needs only what it leads to.
        let is_seen = system
            && SYSTEM.iter().any(|folder| named.starts_with(folder))
            && !self.hidden.iter().any(|hidden| named.starts_with(hidden));
        let is_plain = named.components().all(|part| part != Component::ParentDir);
        let targets = [Some(&real), (is_plain && !is_seen && named != real).then_some(&named)];

        let within = |hidden: &&PathBuf| hidden.starts_with(&real) && **hidden != real;
        let hidden: Vec<_> = self.hidden.iter().filter(within).cloned().collect();
        let mode = fs::metadata(&real)?.mode();
        let needs_copy = self.identity.is_stranger && mode & 0o005 != (mode >> 6) & 0o005;
        let copy = needs_copy.then(|| self.new_name());
        if let Some(copy) = &copy {
            copy_for_all(&real, copy, &hidden)?;
        }
        for target in targets.into_iter().flatten() {
            if [WORK, TMP, DATA, "/proc", "/dev"].iter().any(|own| Path::new(own).starts_with(target)) {
                return Err(io::Error::other("it would cover a folder of the job's own"));
            }
            if let Some(copy) = &copy {
                self.add(copy, target, Origin::Made);
            } else {
                self.add(&real, target, Origin::Shared);
                self.mask(&real, target, &hidden)?;
            }
        }
        Ok(())
    }

    /// Covers what is `hidden` within `source`, which appears at `target`.
    fn mask(&mut self, source: &Path, target: &Path, hidden: &[PathBuf]) -> io::Result<()> {
        for secret in masks(source, hidden, self.identity.is_stranger) {
            let cover = self.new_name();
            create_for_all(&cover, secret.is_dir())?;
            let target: PathBuf = target.iter().chain(secret.iter().skip(source.iter().count())).collect();
            self.add(&cover, &target, Origin::Made);
        }
        Ok(())
    }

    fn add_text(&mut self, target: &str, text: &str) -> io::Result<()> {
        let file = self.new_name();
        create_for_all(&file, false)?;
        fs::write(&file, text)?;
        self.add(&file, target.as_ref(), Origin::Made);
        Ok(())
    }

    fn add(&mut self, source: &Path, target: &Path, origin: Origin) {
        self.mounts.push(Mount { source: source.to_owned(), target: target.to_owned(), origin });
    }

    fn new_name(&self) -> PathBuf {
        self.folders.scratch.join(format!("mount-{}", self.mounts.len()))
    }

    fn finish(mut self) -> io::Result<Vec<Mount>> {
        // Of two mounts in one place, the later stays.
        self.mounts.reverse();
        self.mounts.sort_by(|a, b| a.target.cmp(&b.target));
        self.mounts.dedup_by(|a, b| a.target == b.target);
        // A mount point cannot be made later in a read-only cover, and one made by an engine would belong to root.
        for (index, mount) in self.mounts.iter().enumerate() {
            let outer = self.mounts[..index].iter().rfind(|outer| mount.target.starts_with(&outer.target));
            let Some(outer) = outer.filter(|outer| matches!(outer.origin, Origin::Made | Origin::Own)) else {
                continue;
            };
            let mut point = outer.source.clone();
            let mut parts = mount.target.iter().skip(outer.target.iter().count()).peekable();
            while let Some(part) = parts.next() {
                point.push(part);
                match fs::symlink_metadata(&point) {
                    Ok(found) if found.is_symlink() => {
                        return Err(io::Error::other(format!("a link is in the way of {}", mount.target.display())));
                    }
                    Ok(_) => {}
                    Err(_) => create_for_all(&point, parts.peek().is_some() || mount.source.is_dir())?,
                }
            }
        }
        Ok(self.mounts)
    }
}

/// The system's folders that are links, such as `/bin`, and where they lead. They are not among the mounts.
pub(crate) fn system_links() -> impl Iterator<Item = (&'static str, PathBuf)> {
    SYSTEM.into_iter().filter_map(|folder| Some((folder, link_into_usr(folder)?)))
}

fn link_into_usr(folder: &str) -> Option<PathBuf> {
    fs::read_link(folder).ok().filter(|target| Path::new("/").join(target).starts_with("/usr"))
}

/// An empty folder or file that everyone may read, whatever the umask.
pub(crate) fn create_for_all(path: &Path, is_folder: bool) -> io::Result<()> {
    if is_folder { fs::create_dir(path) } else { fs::write(path, "") }?;
    fs::set_permissions(path, Permissions::from_mode(if is_folder { 0o755 } else { 0o644 }))
}

/// Copies all but what is `hidden`, so that everyone may read it.
fn copy_for_all(from: &Path, to: &Path, hidden: &[PathBuf]) -> io::Result<()> {
    let found = fs::symlink_metadata(from)?;
    if found.is_symlink() {
        symlink(fs::read_link(from)?, to)?;
    } else if found.is_file() {
        fs::copy(from, to)?;
        fs::set_permissions(to, Permissions::from_mode(if found.mode() & 0o100 == 0 { 0o644 } else { 0o755 }))?;
    } else if found.is_dir() {
        create_for_all(to, true)?;
        for entry in fs::read_dir(from)? {
            let entry = entry?;
            if !hidden.contains(&entry.path()) {
                copy_for_all(&entry.path(), &to.join(entry.file_name()), hidden)?;
            }
        }
    }
    Ok(())
}

/// What must be covered within `shared` so that nothing `hidden` shows. No mask lies within another.
///
/// bubblewrap cannot mount below a folder that it may not enter, so when it runs `as_stranger` to the worker's files,
/// the first folder on the way that is closed to others is covered instead.
fn masks(shared: &Path, hidden: &[PathBuf], as_stranger: bool) -> Vec<PathBuf> {
    let is_closed = |path: &Path| as_stranger && fs::metadata(path).is_ok_and(|folder| folder.mode() & 0o001 == 0);
    let mut masks: Vec<PathBuf> = (hidden.iter())
        .filter(|path| path.starts_with(shared))
        .map(|path| {
            let way = path.ancestors().take_while(|folder| folder.starts_with(shared));
            way.filter(|folder| folder.is_dir() && is_closed(folder)).last().unwrap_or(path).to_owned()
        })
        .collect();
    masks.sort();
    masks.dedup_by(|inner, outer| inner.starts_with(outer));
    masks
}

/// The worker's own `$HOME`, unless it is a system account's stand-in for one, such as `/` or `/usr/sbin`.
fn user_home() -> Option<PathBuf> {
    let home = std::env::home_dir()?.canonicalize().ok()?;
    (!std::env::split_paths(PATH).any(|programs| programs.starts_with(&home))).then_some(home)
}

/// The groups, such as `video`, without which the nodes cannot be opened. Never root's.
pub(crate) fn device_groups(nodes: &[PathBuf]) -> Result<Vec<u32>, SpawnError> {
    let mut groups = Vec::new();
    for path in nodes {
        let node = fs::metadata(path).map_err(|cause| SpawnError::Device { path: path.clone(), cause })?;
        if node.mode() & 0o006 != 0o006 && node.gid() != 0 {
            groups.push(node.gid());
        }
    }
    Ok(groups)
}
