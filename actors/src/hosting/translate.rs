//! The runtime's values as they appear in frames.

use bytes::Bytes;
use tokio::time::Instant;
use troupe_protocol::wire::actr::Profile;
use troupe_protocol::{PublicKey, printable};

use super::framing::broken;
use super::wire::failure::Code;
use super::wire::frame::Body;
use super::wire::{self, End, Failure};
use crate::error::MAX_MESSAGE_CHARS;
use crate::{Advert, Error, ErrorKind, Lane, Method, Peer, Result, TraceContext};

const CODES: [(ErrorKind, Code); 9] = [
    (ErrorKind::Unavailable, Code::Unavailable),
    (ErrorKind::TimedOut, Code::TimedOut),
    (ErrorKind::NotFound, Code::NotFound),
    (ErrorKind::PermissionDenied, Code::PermissionDenied),
    (ErrorKind::InvalidArgument, Code::InvalidArgument),
    (ErrorKind::UnknownRoute, Code::UnknownRoute),
    (ErrorKind::DependencyNotFound, Code::DependencyNotFound),
    (ErrorKind::Decode, Code::Decode),
    (ErrorKind::NotImplemented, Code::NotImplemented),
];

impl Body {
    pub(crate) fn ending(result: Result<Bytes>) -> Self {
        Self::End(match result {
            Ok(payload) => End { payload, failure: None },
            Err(error) => {
                let code = CODES.iter().find(|(kind, _)| *kind == error.kind()).map_or(Code::Internal, |pair| pair.1);
                let message = error.to_string().chars().take(MAX_MESSAGE_CHARS).collect();
                let failure = Failure { code: code.into(), message, not_started: error.not_started() };
                End { payload: Bytes::new(), failure: Some(failure) }
            }
        })
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let kind = CODES.iter().find(|(_, code)| *code == failure.code()).map_or(ErrorKind::Internal, |pair| pair.0);
        let error = Self::new(kind, printable(&failure.message.chars().take(MAX_MESSAGE_CHARS).collect::<String>()));
        if failure.not_started { error.before_start() } else { error }
    }
}

impl From<wire::Lane> for Lane {
    fn from(lane: wire::Lane) -> Self {
        Self::ALL[lane as usize]
    }
}

impl From<&Method> for wire::Method {
    fn from(method: &Method) -> Self {
        let Method { route, kind, lane, idempotent } = method.clone();
        Self { route: route.into(), kind: kind.into(), lane: lane as i32, idempotent }
    }
}

impl From<&wire::Method> for Method {
    fn from(method: &wire::Method) -> Self {
        let (route, idempotent) = (method.route.clone().into(), method.idempotent);
        Self { route, kind: method.kind(), lane: method.lane().into(), idempotent }
    }
}

impl wire::Call {
    /// A call in the current trace.
    pub(crate) fn new(method: &Method, payload: Bytes, deadline: Option<Instant>) -> Self {
        let trace = TraceContext::current();
        Self {
            method: Some(method.into()),
            payload,
            // Rounded up, so that the callee's deadline is never the earlier one.
            timeout_ms: deadline.map_or(0, |at| at.saturating_duration_since(Instant::now()).as_millis() as u64 + 1),
            traceparent: trace.as_ref().map(TraceContext::traceparent).unwrap_or_default(),
            tracestate: trace.as_ref().and_then(TraceContext::tracestate).unwrap_or_default().to_owned(),
            ..Self::default()
        }
    }

    pub(super) fn method(&self) -> Method {
        self.method.as_ref().map_or(Method::new(""), Into::into)
    }

    pub(crate) fn trace(&self) -> Option<TraceContext> {
        TraceContext::parse(&self.traceparent, Some(self.tracestate.as_str()).filter(|state| !state.is_empty()))
    }
}

impl From<&Peer> for wire::Peer {
    fn from(peer: &Peer) -> Self {
        let member = peer.identity.as_ref().and_then(|identity| identity.member);
        Self {
            id: peer.id.to_string(),
            member: member.map(|member| member.id().to_string()).unwrap_or_default(),
            role: member.map(|member| member.role.to_string()).unwrap_or_default(),
            key: peer.identity.as_ref().and_then(|it| it.holder_key).map(PublicKey::to_wire).unwrap_or_default(),
            credential: peer.credential.clone(),
        }
    }
}

impl wire::Peer {
    pub(super) fn open(self, root: &PublicKey) -> Result<Peer> {
        Ok(match self.credential {
            Some(credential) => Peer::proved(credential.verify_chain(root).map_err(broken)?, credential),
            None => Peer::bearer(self.id.parse()?),
        })
    }
}

impl From<Advert> for wire::Advert {
    fn from(advert: Advert) -> Self {
        Self {
            power_reserve: advert.power_reserve,
            profile: Some(Profile { labels: advert.labels, resources: advert.resources, location: advert.location }),
            availability: advert.availability.into(),
            dependencies: advert.dependencies.into(),
            sticky_clients: advert.sticky_clients.iter().map(ToString::to_string).collect(),
        }
    }
}

impl TryFrom<wire::Advert> for Advert {
    type Error = Error;

    fn try_from(advert: wire::Advert) -> Result<Self> {
        let Profile { labels, resources, location } = advert.profile.unwrap_or_default();
        let sticky_clients = advert.sticky_clients.iter().map(|id| id.parse()).collect::<Result<_, _>>();
        let bad = |cause: &dyn std::fmt::Display| broken(format_args!("it sent a bad advert ({cause})"));
        Ok(Self {
            power_reserve: advert.power_reserve.filter(|reserve| !reserve.is_nan()),
            availability: advert.availability.try_into().map_err(|cause| bad(&cause))?,
            dependencies: advert.dependencies.try_into().map_err(|cause| bad(&cause))?,
            sticky_clients: sticky_clients.map_err(|cause| bad(&cause))?,
            labels,
            resources,
            location,
        })
    }
}
