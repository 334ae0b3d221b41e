//! What can be wrong with a package, a project or a key file.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use troupe_protocol::printable;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file or folder cannot be read or written, or a key file holds no key.
    #[error("cannot use {}: {cause}", path.display())]
    File { path: PathBuf, cause: String },
    /// A mistake in a project's `manifest.toml`, or in a file that this line of it names.
    #[error("{}:{line}: {problem}", path.display())]
    Project { path: PathBuf, line: usize, problem: String },
    /// The archive is damaged, was changed after it was signed, or breaks a rule or a limit.
    #[error("{} is not a sound package: {problem}; get it again from its maker, or pack it anew", path.display())]
    Unsound { path: PathBuf, problem: String },
    #[error("{} is signed by key {signed_by}, not by {given}; give its manufacturer's key", path.display())]
    WrongKey { path: PathBuf, signed_by: String, given: String },
    /// A package's own manifest, or a manufacturer's name, is not valid.
    #[error("{0}")]
    Malformed(String),
}

impl Error {
    pub(crate) fn file(path: &Path, cause: impl Display) -> Self {
        Self::File { path: path.to_owned(), cause: shown(cause) }
    }

    pub(crate) fn unsound(path: &Path, problem: impl Display) -> Self {
        Self::Unsound { path: path.to_owned(), problem: shown(problem) }
    }

    pub(crate) fn malformed(problem: impl Display) -> Self {
        Self::Malformed(shown(problem))
    }
}

pub(crate) fn shown(text: impl Display) -> String {
    printable(&text.to_string()).into_owned()
}
