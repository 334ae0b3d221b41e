//! What to run, and with what.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{Image, Limits, SpawnError, view};

/// Becomes the program, or exits with 127 or 126 and says why. Shells disagree on whether `exec` takes options or
/// `--`, so a name that looks like an option is turned into a path.
const LAUNCH: &str = r#"case $1 in
-*/*) troupe_file=./$1 ;;
-*) troupe_file=$(command -v -- "$1") || { printf '%s: %s: not found\n' "$0" "$1" >&2; exit 127; } ;;
*) exec "$@" ;;
esac
shift
exec "$troupe_file" "$@""#;

/// A copy that is out of the way of the supervisor, which uses the descriptors below 10.
pub(crate) fn above_the_shells(descriptor: impl AsFd) -> io::Result<Arc<OwnedFd>> {
    Ok(rustix::io::fcntl_dupfd_cloexec(descriptor, 10)?.into())
}

/// A command and what it is given.
#[derive(Clone)]
pub struct Program {
    pub(crate) argv: Vec<String>,
    pub(crate) env: BTreeMap<String, String>,
    pub(crate) workdir: PathBuf,
    pub(crate) hidden: Vec<PathBuf>,
    pub(crate) shared: Vec<PathBuf>,
    pub(crate) devices: Vec<PathBuf>,
    /// With the variable that names it.
    pub(crate) data: Option<(String, PathBuf)>,
    pub(crate) descriptors: Vec<Arc<OwnedFd>>,
    pub(crate) limits: Limits,
    pub(crate) image: Option<Image>,
    pub(crate) gpus: Vec<String>,
}

impl Program {
    /// `workdir` must exist, in a folder that the caller can write to: the program's temporary files go beside it.
    pub fn new(argv: Vec<String>, workdir: &Path) -> Self {
        let (env, hidden, shared, devices, data, descriptors, limits, image, gpus) = Default::default();
        Self { argv, env, workdir: workdir.to_owned(), hidden, shared, devices, data, descriptors, limits, image, gpus }
    }

    /// Sets a variable, or replaces one of the defaults: `PATH`, `HOME`, `LANG` and `TMPDIR`.
    pub fn env(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.env.insert(name.into(), value.into());
        self
    }

    /// Keeps a file or folder out of sight even if it lies under a shared one, such as `/usr` or `/opt`.
    pub fn hide(mut self, path: impl AsRef<Path>) -> Self {
        self.hidden.push(path.as_ref().to_owned());
        self
    }

    /// Shows a file or folder, read-only, at the same absolute path, even if it lies under a hidden one. What is
    /// hidden within it stays so. When a root worker shares one that is itself closed to others, the job gets a copy.
    pub fn share(mut self, path: impl AsRef<Path>) -> Self {
        self.shared.push(path.as_ref().to_owned());
        self
    }

    /// Passes in device nodes, and with them `/sys`, which their drivers read.
    pub fn devices(mut self, nodes: Vec<PathBuf>) -> Self {
        self.devices.extend(nodes);
        self
    }

    /// The cards, by UUID, that NVIDIA's container toolkit passes to an [`image`](Self::image), in place of any
    /// [`devices`](Self::devices). The container numbers them from 0, so name them to the program by UUID too.
    pub fn gpus(self, uuids: Vec<String>) -> Self {
        Self { gpus: uuids, ..self }
    }

    /// Runs it in an image, which must have been [pulled](crate::Sandbox::pull), and keeps the image's `PATH`. The
    /// command replaces the image's entrypoint; an empty one runs it, in the image's working folder if it has one.
    pub fn image(self, image: Image) -> Self {
        Self { image: Some(image), ..self }
    }

    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Gives the program a second folder to write to, which `variable` names. It must exist.
    pub fn data(self, variable: impl Into<String>, folder: impl AsRef<Path>) -> Self {
        Self { data: Some((variable.into(), folder.as_ref().to_owned())), ..self }
    }

    /// Passes in a copy of `descriptor`, whose number `variable` holds.
    pub fn inherit(mut self, variable: impl Into<String>, descriptor: impl AsFd) -> io::Result<Self> {
        let copy = above_the_shells(descriptor)?;
        self.env.insert(variable.into(), copy.as_raw_fd().to_string());
        self.descriptors.push(copy);
        Ok(self)
    }

    pub(crate) fn check(&self) -> Result<(), SpawnError> {
        if self.argv.first().map_or(self.image.is_none(), String::is_empty) {
            return Err(SpawnError::NoCommand);
        }
        self.limits.check()?;
        // An engine would also take `all`, a card's number, or a list.
        let is_uuid = |text: &str| {
            text.strip_prefix("GPU-").or(text.strip_prefix("MIG-")).is_some_and(|rest| {
                !rest.is_empty() && rest.chars().all(|letter| letter.is_ascii_hexdigit() || letter == '-')
            })
        };
        if let Some(text) = self.gpus.iter().find(|text| self.image.is_some() && !is_uuid(text)) {
            return Err(SpawnError::Gpu(text.clone()));
        }
        // bubblewrap's options are separated by NUL, so one in a value would start an option.
        if self.argv.iter().chain(self.env.values()).any(|text| text.contains('\0')) {
            return Err(SpawnError::NulByte);
        }
        // The launching shell would drop any other name without a word.
        let is_name = |name: &str| {
            name.starts_with(|first: char| !first.is_ascii_digit())
                && name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
        };
        match self.env.keys().chain(self.data.iter().map(|(variable, _)| variable)).find(|name| !is_name(name)) {
            Some(name) => Err(SpawnError::VariableName(name.clone())),
            None => Ok(()),
        }
    }

    /// `processes` is an RLIMIT_NPROC to set first. Shells disagree on its letter, and none raises a stricter one.
    pub(crate) fn command_line(&self, processes: Option<u32>) -> impl Iterator<Item = String> {
        let limit = processes.map(|count| format!("{{ ulimit -u {count} || ulimit -p {count}; }} 2>/dev/null\n"));
        let launch = ["/bin/sh".into(), "-c".into(), limit.unwrap_or_default() + LAUNCH, "troupe".into()];
        launch.into_iter().chain(self.argv.iter().cloned())
    }

    pub(crate) fn environment<'a>(
        &'a self,
        path: &'a OsStr,
        home: &'a Path,
        tmp: &'a Path,
    ) -> BTreeMap<&'a str, &'a OsStr> {
        let defaults =
            [("PATH", path), ("HOME", home.as_ref()), ("LANG", "C.UTF-8".as_ref()), ("TMPDIR", tmp.as_ref())];
        defaults.into_iter().chain(self.env.iter().map(|(name, value)| (name.as_str(), value.as_ref()))).collect()
    }

    /// The environment where the program's folders have their fixed names.
    pub(crate) fn confined_environment(&self) -> BTreeMap<&str, &OsStr> {
        let mut all = self.environment(view::PATH.as_ref(), view::WORK.as_ref(), view::TMP.as_ref());
        all.extend(self.data.iter().map(|(variable, _)| (variable.as_str(), view::DATA.as_ref())));
        all
    }

    pub(crate) fn workdir_error(&self, cause: io::Error) -> SpawnError {
        SpawnError::Workdir { path: self.workdir.clone(), cause }
    }
}
