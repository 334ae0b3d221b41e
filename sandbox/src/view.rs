//! The file system that a confined program sees, as options for bubblewrap.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub(crate) const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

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

/// Options in the form that bubblewrap's `--args` reads: each ends with a NUL.
#[derive(Default)]
pub(crate) struct Options(pub(crate) Vec<u8>);

impl Options {
    pub(crate) fn add(&mut self, option: &str, values: &[&dyn AsRef<OsStr>]) {
        for word in [option.as_ref()].into_iter().chain(values.iter().map(|value| value.as_ref())) {
            self.0.extend(word.as_bytes());
            self.0.push(0);
        }
    }

    /// Shares the system's folders read-only, less what is `hidden`.
    pub(crate) fn share_system(&mut self, hidden: &[PathBuf], as_stranger: bool) {
        let mut shared = Vec::new();
        for folder in SYSTEM {
            match fs::read_link(folder) {
                Ok(target) if Path::new("/").join(&target).starts_with("/usr") => {
                    self.add("--symlink", &[&target, &folder]);
                }
                _ => shared.push(folder),
            }
        }
        for inside in shared.into_iter().chain(SETTINGS).map(Path::new) {
            let Ok(outside) = inside.canonicalize() else { continue };
            self.add("--ro-bind", &[&outside, &inside]);
            for secret in masks(&outside, hidden, as_stranger) {
                let mask: PathBuf = inside.iter().chain(secret.iter().skip(outside.iter().count())).collect();
                if secret.is_dir() {
                    self.add("--tmpfs", &[&mask]);
                    self.add("--remount-ro", &[&mask]);
                } else {
                    self.add("--ro-bind", &[&"/dev/null", &mask]);
                }
            }
        }
    }
}

/// What must be covered within `shared` so that nothing `hidden` shows. No mask lies within another.
///
/// bubblewrap cannot mount below a folder that it may not enter, so when it runs `as_stranger` to the worker's files,
/// the first folder on the way that is closed to others is covered instead.
fn masks(shared: &Path, hidden: &[PathBuf], as_stranger: bool) -> Vec<PathBuf> {
    let is_closed = |path: &Path| as_stranger && fs::metadata(path).is_ok_and(|folder| folder.mode() & 0o001 == 0);
    let mut masks: Vec<PathBuf> = (hidden.iter())
        .filter_map(|path| path.canonicalize().ok())
        .filter(|path| path.starts_with(shared))
        .map(|path| {
            let way = path.ancestors().take_while(|folder| folder.starts_with(shared));
            way.filter(|folder| is_closed(folder)).last().unwrap_or(&path).to_owned()
        })
        .collect();
    masks.sort();
    masks.dedup_by(|inner, outer| inner.starts_with(outer));
    masks
}

/// The worker's own `$HOME`, unless it is a system account's stand-in for one, such as `/` or `/usr/sbin`.
pub(crate) fn user_home() -> Option<PathBuf> {
    let home = std::env::home_dir()?.canonicalize().ok()?;
    (!std::env::split_paths(PATH).any(|programs| programs.starts_with(&home))).then_some(home)
}
