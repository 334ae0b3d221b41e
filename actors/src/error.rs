//! The one error of calls and nodes.

use std::fmt;

use troupe_protocol::{ActrId, ErrorResponse, ParseError, codes, printable};
use troupe_transport::LinkError;

/// More of a peer's message than this is of no use to a reader.
pub(crate) const MAX_MESSAGE_CHARS: usize = 4096;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, by actr's error codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The actor, the link or the server is away or busy. Another try or another instance may work.
    Unavailable,
    TimedOut,
    NotFound,
    PermissionDenied,
    InvalidArgument,
    /// The actor has no such method.
    UnknownRoute,
    DependencyNotFound,
    /// A message does not fit the schema.
    Decode,
    NotImplemented,
    Internal,
}

const WIRE_CODES: [(ErrorKind, u32); 10] = [
    (ErrorKind::Unavailable, codes::UNAVAILABLE),
    (ErrorKind::TimedOut, codes::TIMED_OUT),
    (ErrorKind::NotFound, codes::CALL_NOT_FOUND),
    (ErrorKind::PermissionDenied, codes::PERMISSION_DENIED),
    (ErrorKind::InvalidArgument, codes::INVALID_ARGUMENT),
    (ErrorKind::UnknownRoute, codes::UNKNOWN_ROUTE),
    (ErrorKind::DependencyNotFound, codes::DEPENDENCY_NOT_FOUND),
    (ErrorKind::Decode, codes::DECODE_FAILURE),
    (ErrorKind::NotImplemented, codes::NOT_IMPLEMENTED),
    (ErrorKind::Internal, codes::INTERNAL),
];

impl ErrorKind {
    fn of_code(code: u32) -> Self {
        match code {
            codes::UNAUTHORIZED | codes::FORBIDDEN => Self::PermissionDenied,
            codes::BAD_REQUEST | codes::TOO_LARGE => Self::InvalidArgument,
            _ => WIRE_CODES.iter().find(|(_, known)| *known == code).map_or(Self::Unavailable, |(kind, _)| *kind),
        }
    }

    fn code(self) -> u32 {
        WIRE_CODES.iter().find(|(kind, _)| *kind == self).map_or(codes::INTERNAL, |(_, code)| *code)
    }
}

/// A failed call, or a node that cannot start or go on. A handler's error reaches its caller, kind and message.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    not_started: bool,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string(), not_started: false }
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether it is certain that no handler ran, so that trying again cannot do the work twice.
    pub fn not_started(&self) -> bool {
        self.not_started
    }

    pub(crate) fn unavailable(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub(crate) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    pub(crate) fn before_start(self) -> Self {
        Self { not_started: true, ..self }
    }

    /// For what a handler returns: it has started, even if a call that it made has not.
    pub(crate) fn after_start(self) -> Self {
        Self { not_started: false, ..self }
    }

    pub(crate) fn to_wire(&self) -> ErrorResponse {
        let retry_elsewhere = self.not_started && self.kind == ErrorKind::Unavailable;
        let code = if retry_elsewhere { codes::CONNECTION_NOT_READY } else { self.kind.code() };
        ErrorResponse::new(code, self.message.chars().take(MAX_MESSAGE_CHARS).collect::<String>())
    }

    /// An actr handler may pass on a "not ready" from a call of its own, so only Troupe peers are believed.
    pub(crate) fn from_wire(error: &ErrorResponse, peer: &ActrId) -> Self {
        let message: String = error.message.chars().take(MAX_MESSAGE_CHARS).collect();
        let not_started = error.code == codes::CONNECTION_NOT_READY && peer.has_key();
        Self { not_started, ..Self::new(ErrorKind::of_code(error.code), printable(&message)) }
    }

    pub(crate) fn of_link(error: &LinkError, peer: &ActrId) -> Self {
        let kind = match error {
            LinkError::Refused(refusal) => ErrorKind::of_code(refusal.code),
            LinkError::Unproven(_) => ErrorKind::PermissionDenied,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, format_args!("no link to {peer}: {error}"))
    }
}

/// Reads as a sentence, since this is what a `main` that returns the error prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:?})", self.message, self.kind)
    }
}

impl From<troupe_uplink::Error> for Error {
    fn from(error: troupe_uplink::Error) -> Self {
        let kind = match &error {
            troupe_uplink::Error::Refused { code: codes::NOT_FOUND, .. } => ErrorKind::NotFound,
            troupe_uplink::Error::Refused { code, .. } => ErrorKind::of_code(*code),
            _ if error.is_transient() => ErrorKind::Unavailable,
            _ => ErrorKind::PermissionDenied,
        };
        Self::new(kind, error).before_start()
    }
}

impl From<ParseError> for Error {
    fn from(error: ParseError) -> Self {
        Self::invalid(error)
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::new(ErrorKind::Internal, error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn carried(error: &Error, serial: u64) -> Error {
        Error::from_wire(&error.to_wire(), &ActrId::new(1, serial, troupe_protocol::ActrType::client()))
    }

    #[test]
    fn every_kind_survives_the_wire() {
        for (kind, _) in WIRE_CODES {
            assert_eq!(carried(&Error::new(kind, "why"), 1), Error::new(kind, "why"));
        }
    }

    #[test]
    fn only_a_troupe_runtime_can_say_that_a_call_did_not_start() {
        let refusal = Error::unavailable("full").before_start();
        assert!(carried(&refusal, 1).not_started());
        assert!(!carried(&refusal, 2).not_started());
        assert!(!carried(&refusal.after_start(), 1).not_started());
    }

    #[test]
    fn a_peers_message_cannot_steer_a_terminal() {
        assert_eq!(carried(&Error::invalid("\x1b[2J"), 1).to_string(), "\\u{1b}[2J");
    }
}
