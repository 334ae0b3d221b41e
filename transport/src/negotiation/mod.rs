//! Setting up a link to one peer, as a state machine with no I/O and no clock.

mod candidates;
mod recovery;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use troupe_protocol::{ErrorResponse, codes};

pub(crate) use self::candidates::Candidates;
pub(crate) use self::recovery::{Recovery, Step};
use crate::LinkError;

/// For each reply through signaling. This is what a dead or frozen peer costs its caller.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
/// For ICE, DTLS and the channels, once both ends have spoken: room for the tunnel, and a few lost handshakes.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub(crate) enum Input {
    /// A local caller wants the link.
    Dial,
    /// `exchange` is a fresh id, for use if this leads to an offer.
    Assigned {
        is_offerer: bool,
        we_asked: bool,
        exchange: String,
    },
    /// An offer that passed every check.
    Offer {
        exchange: String,
    },
    /// An answer that passed every check.
    Answer {
        exchange: String,
    },
    /// We turned the peer's description down.
    Rejected {
        exchange: Option<String>,
        error: LinkError,
    },
    /// The peer turned us down.
    Refused {
        exchange: Option<String>,
        error: LinkError,
    },
    /// Signaling could not deliver something of ours.
    Undelivered(ErrorResponse),
    /// The attempt cannot go on, for a cause at this end.
    Broke(LinkError),
    Tick,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Action {
    AskForRoles,
    /// Start a connection and send its offer, in place of any that is opening.
    Offer {
        exchange: String,
    },
    /// Start a connection for the offer just seen, in place of any that is opening.
    Answer,
    ApplyAnswer,
    /// The attempt is over.
    Fail {
        error: LinkError,
        tell: Tell,
    },
}

/// Whether the peer is waiting and must be sent a refusal, and for which exchange.
#[derive(Debug, PartialEq)]
pub(crate) enum Tell {
    Nobody,
    Peer(Option<String>),
}

#[derive(Debug, Clone, PartialEq)]
enum Stage {
    AwaitingRole,
    AwaitingOffer,
    AwaitingAnswer { exchange: String, peer_asked: bool },
    Connecting { exchange: String },
}

/// The attempt under way, if any. It knows nothing of a link that is already up, and so can never end one.
#[derive(Debug, Default)]
pub(crate) struct Negotiation {
    attempt: Option<(Stage, Instant)>,
    dialled: bool,
}

impl Negotiation {
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.attempt.as_ref().map(|(_, deadline)| *deadline)
    }

    pub(crate) fn is_under_way(&self) -> bool {
        self.attempt.is_some()
    }

    /// Whether a local caller asked for this link, as opposed to the peer alone.
    pub(crate) fn is_dialled(&self) -> bool {
        self.dialled
    }

    pub(crate) fn exchange(&self) -> Option<&str> {
        match &self.attempt.as_ref()?.0 {
            Stage::AwaitingAnswer { exchange, .. } | Stage::Connecting { exchange } => Some(exchange),
            Stage::AwaitingRole | Stage::AwaitingOffer => None,
        }
    }

    pub(crate) fn handle(&mut self, input: Input, now: Instant) -> Option<Action> {
        use Stage::{AwaitingAnswer, AwaitingOffer, AwaitingRole, Connecting};
        let stage = self.attempt.as_ref().map(|(stage, _)| stage.clone());
        let current = self.exchange().map(String::from);
        match (input, stage) {
            (Input::Dial, stage) => {
                self.dialled = true;
                stage.is_none().then(|| self.enter(AwaitingRole, now, Action::AskForRoles))
            }
            (Input::Assigned { is_offerer: false, .. }, Some(AwaitingRole)) => {
                self.attempt = Some((AwaitingOffer, now + REPLY_TIMEOUT));
                None
            }
            (Input::Assigned { is_offerer: true, we_asked, exchange }, stage) => {
                self.assigned_to_offer(stage, we_asked, exchange, now)
            }
            (Input::Offer { exchange }, _) if current.as_ref() != Some(&exchange) => {
                Some(self.enter(Connecting { exchange }, now, Action::Answer))
            }
            (Input::Answer { exchange }, Some(AwaitingAnswer { .. })) if current.as_ref() == Some(&exchange) => {
                Some(self.enter(Connecting { exchange }, now, Action::ApplyAnswer))
            }
            (Input::Rejected { error, .. }, Some(AwaitingRole | AwaitingOffer)) => self.fail(error, Tell::Nobody),
            (Input::Rejected { exchange, error }, Some(AwaitingAnswer { .. })) if exchange == current => {
                self.fail(error, Tell::Nobody)
            }
            (Input::Refused { exchange, error }, Some(_)) if exchange.is_none() || exchange == current => {
                self.fail(error, Tell::Nobody)
            }
            // With both descriptions through, a busy or absent server costs us a candidate at worst.
            (Input::Undelivered(error), Some(Connecting { .. })) if is_server_trouble(&error) => None,
            (Input::Undelivered(error), Some(_)) => self.fail(undelivered(&error), Tell::Nobody),
            // The offer may not have left, in which case its id means nothing to the peer.
            (Input::Broke(error), Some(AwaitingAnswer { .. })) => self.fail(error, Tell::Peer(None)),
            (Input::Broke(error), Some(_)) => self.fail(error, current.map_or(Tell::Nobody, |id| Tell::Peer(Some(id)))),
            (Input::Tick, Some(stage)) if self.deadline().is_some_and(|deadline| deadline <= now) => {
                self.fail(stage.timed_out(), current.map_or(Tell::Nobody, |id| Tell::Peer(Some(id))))
            }
            _ => None,
        }
    }

    /// When both ends dial at once the offerer is assigned twice, and one offer serves both. A peer that asks a
    /// second time has lost our offer, or started afresh.
    fn assigned_to_offer(
        &mut self,
        stage: Option<Stage>,
        we_asked: bool,
        exchange: String,
        now: Instant,
    ) -> Option<Action> {
        if we_asked && stage != Some(Stage::AwaitingRole) {
            return None;
        }
        if let Some((Stage::AwaitingAnswer { peer_asked: peer_asked @ false, .. }, _)) = &mut self.attempt {
            *peer_asked = true;
            return None;
        }
        let stage = Stage::AwaitingAnswer { exchange: exchange.clone(), peer_asked: !we_asked };
        Some(self.enter(stage, now, Action::Offer { exchange }))
    }

    fn enter(&mut self, stage: Stage, now: Instant, action: Action) -> Action {
        let deadline = now + stage.timeout();
        self.attempt = Some((stage, deadline));
        action
    }

    fn fail(&mut self, error: LinkError, tell: Tell) -> Option<Action> {
        *self = Self::default();
        Some(Action::Fail { error, tell })
    }
}

impl Stage {
    fn timeout(&self) -> Duration {
        if matches!(self, Self::Connecting { .. }) { CONNECT_TIMEOUT } else { REPLY_TIMEOUT }
    }

    fn timed_out(&self) -> LinkError {
        let waiting_for = match self {
            Self::AwaitingRole => "the signaling server",
            Self::AwaitingOffer | Self::AwaitingAnswer { .. } => "the peer, which may be frozen or gone",
            Self::Connecting { .. } => "a network path to the peer; run `troupe doctor` at both ends",
        };
        LinkError::TimedOut { waiting_for, after: self.timeout() }
    }
}

fn is_server_trouble(error: &ErrorResponse) -> bool {
    matches!(error.code, codes::TOO_MANY_REQUESTS | codes::SERVER_ERROR | codes::SERVER_UNAVAILABLE)
}

fn undelivered(error: &ErrorResponse) -> LinkError {
    match error.code {
        codes::NOT_FOUND => LinkError::Offline,
        code => LinkError::refused(code, &error.message),
    }
}
