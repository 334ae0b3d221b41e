//! What both ends know about a method.

use std::borrow::Cow;

use troupe_transport::Lane;

use crate::hosting::wire::Kind;

/// A method's route and options. Generated code makes these from the `.proto` file.
#[derive(Debug, Clone)]
pub struct Method {
    pub(crate) route: Cow<'static, str>,
    pub(crate) kind: Kind,
    pub(crate) lane: Lane,
    pub(crate) idempotent: bool,
}

impl Method {
    /// `route` is `<package>.<Service>.<Method>`.
    pub fn new(route: impl Into<Cow<'static, str>>) -> Self {
        Self { route: route.into(), kind: Kind::Unary, lane: Lane::RpcReliable, idempotent: false }
    }

    /// The lane that `option (actr.payload_type)` names: an RPC lane for the request, or a stream lane for the
    /// messages of a streaming method.
    #[must_use]
    pub fn lane(self, lane: Lane) -> Self {
        Self { lane, ..self }
    }

    /// Marks the method as safe to run twice, so that a call whose outcome is unknown is tried again.
    #[must_use]
    pub fn idempotent(self) -> Self {
        Self { idempotent: true, ..self }
    }

    pub(crate) fn of_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    pub(crate) fn streams(&self) -> bool {
        self.kind != Kind::Unary
    }

    pub(crate) fn request_lane(&self) -> Lane {
        if matches!(self.lane, Lane::RpcSignal) { Lane::RpcSignal } else { Lane::RpcReliable }
    }

    /// Whether stream messages are dropped rather than delayed.
    pub(crate) fn is_lossy(&self) -> bool {
        matches!(self.lane, Lane::StreamLatencyFirst)
    }
}
