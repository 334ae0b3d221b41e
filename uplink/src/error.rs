//! What can go wrong between a member and its server.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use troupe_protocol::{ErrorResponse, codes, printable};
use url::Url;

/// Enough for any message of ours, and not a proxy's whole error page.
const MAX_MESSAGE_CHARS: usize = 600;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot reach the server at {url}: {cause}; is `troupe serve` running there?")]
    Unreachable { url: Url, cause: String },
    #[error(
        "the server at {url} does not hold the pinned root key: {cause}; check the address, and if the server was \
         set up anew, join it with a new invite"
    )]
    Untrusted { url: Url, cause: String },
    /// `code` is one of [`troupe_protocol::codes`].
    #[error("the server refused: {message}")]
    Refused { code: u32, message: String },
    #[error(
        "{} has not joined a server; run `troupe join TOKEN` with a token from `troupe invite`, or `troupe serve`",
        home.display()
    )]
    NotJoined { home: PathBuf },
    #[error(
        "this home is already member {name:?} of the server at {url}, so nothing was changed; set TROUPE_HOME to \
         another folder, or move {} away to give that membership up", file.display()
    )]
    AlreadyJoined { name: String, url: String, file: PathBuf },
    /// A token, address or reply that is not what it should be.
    #[error("{0}")]
    Malformed(String),
    #[error("cannot use {}: {cause}", path.display())]
    Storage { path: PathBuf, cause: String },
}

impl Error {
    /// Whether the same request may succeed later with nothing changed.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable { .. } => true,
            Self::Refused { code, .. } => matches!(*code, 408 | codes::TOO_MANY_REQUESTS | 500..600),
            _ => false,
        }
    }

    pub(crate) fn refused(code: u32, message: &str) -> Self {
        let message: String = message.trim().chars().take(MAX_MESSAGE_CHARS).collect();
        Self::Refused { code, message: printable(&message).into_owned() }
    }

    pub(crate) fn bad_reply(cause: impl Display) -> Self {
        let cause = cause.to_string();
        Self::Malformed(format!(
            "cannot read the server's reply: {}; run the same version of Troupe at both ends",
            printable(&cause)
        ))
    }

    pub(crate) fn storage(path: &Path, cause: impl Display) -> Self {
        Self::Storage { path: path.to_owned(), cause: cause.to_string() }
    }
}

impl From<ErrorResponse> for Error {
    fn from(error: ErrorResponse) -> Self {
        Self::refused(error.code, &error.message)
    }
}
