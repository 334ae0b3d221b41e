//! What the handles and the task behind them have in common.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use prost::Message as _;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::Instant;
use tokio_tungstenite::tungstenite::Message;
use troupe_protocol::wire::actr::Ping;
use troupe_protocol::wire::signaling::actr_to_signaling::Payload as Request;
use troupe_protocol::wire::signaling::signaling_envelope::Flow;
use troupe_protocol::wire::signaling::signaling_to_actr::Payload as Reply;
use troupe_protocol::wire::signaling::{ActrRelay, ActrToSignaling, actr_relay};
use troupe_protocol::{AIdCredential, ActrId, ActrType, codes, printable};

use super::{Options, rules};
use crate::{Credentials, Error};

pub(super) enum State {
    Connected,
    /// Holds the latest failure.
    Away(Error),
    Ended(Error),
}

#[allow(clippy::large_enum_variant, reason = "the small variant is sent once")]
pub(super) enum Outgoing {
    Request { request: Request, reply: oneshot::Sender<Reply> },
    Relay { target: ActrId, payload: actr_relay::Payload, queued: Instant },
    Close { unregister: bool },
}

pub(super) struct Shared {
    pub(super) credentials: Credentials,
    pub(super) options: Options,
    pub(super) state: watch::Sender<State>,
    pub(super) report: watch::Sender<Ping>,
    /// Bounded by the server, which refuses one too many.
    pub(super) subscriptions: Mutex<BTreeSet<ActrType>>,
    pub(super) renewal_wanted: Notify,
    pub(super) closing: AtomicBool,
    envelopes: AtomicU64,
}

impl Shared {
    pub(super) fn new(credentials: Credentials, first: Ping, options: Options) -> Self {
        Self {
            credentials,
            options,
            state: watch::Sender::new(State::Connected),
            report: watch::Sender::new(first),
            subscriptions: Mutex::default(),
            renewal_wanted: Notify::new(),
            closing: AtomicBool::new(false),
            envelopes: AtomicU64::new(0),
        }
    }

    /// An end is final.
    pub(super) fn set_state(&self, new: State) {
        self.state.send_modify(|state| {
            if !matches!(state, State::Ended(_)) {
                *state = new;
            }
        });
    }

    pub(super) fn why_not_connected(&self) -> Error {
        match &*self.state.borrow() {
            State::Away(error @ Error::Unreachable { .. }) | State::Ended(error) => error.clone(),
            State::Away(error) => self.unreachable(error),
            State::Connected => self.unreachable("the connection keeps breaking"),
        }
    }

    pub(super) fn unreachable(&self, cause: impl ToString) -> Error {
        let cause = printable(&cause.to_string()).into_owned();
        Error::Unreachable { url: self.credentials.server().url().clone(), cause }
    }

    /// The envelope's id, and the message.
    pub(super) fn seal_request(&self, request: Request) -> (u64, Message) {
        let (source, credential) = self.sender();
        self.seal(Flow::ActrToServer(ActrToSignaling { source, credential, payload: Some(request) }))
    }

    pub(super) fn seal_relay(&self, target: ActrId, payload: actr_relay::Payload) -> Message {
        let (source, credential) = self.sender();
        self.seal(Flow::ActrRelay(ActrRelay { source, credential, target, payload: Some(payload) })).1
    }

    fn sender(&self) -> (ActrId, AIdCredential) {
        (self.credentials.id().clone(), self.credentials.current().credential.clone())
    }

    fn seal(&self, flow: Flow) -> (u64, Message) {
        let id = self.envelopes.fetch_add(1, Ordering::Relaxed);
        (id, Message::binary(rules::envelope(id, None, flow).encode_to_vec()))
    }
}

pub(super) fn closed() -> Error {
    Error::refused(codes::GONE, "this actor has closed its connection")
}
