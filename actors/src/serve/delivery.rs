//! One admitted call: running its handler under its deadline, and answering it.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tracing::Instrument;
use troupe_protocol::wire::actr::RpcEnvelope;

use super::mailbox::{Route, Seat};
use super::recent::{Recent, RequestKey};
use super::service::Input;
use crate::hosting::channel::Responder;
use crate::payload::within_limit;
use crate::session::ServedCall;
use crate::stream::{StreamSide, WINDOW_BYTES};
use crate::{Call, Error, ErrorKind, Lane, Result, TraceContext};

/// How long a cancelled handler has to tidy up before it is dropped.
const CANCEL_GRACE: Duration = Duration::from_secs(1);

pub(super) enum Outcome {
    Returned,
    Skipped,
    Panicked,
}

pub(super) struct Delivery {
    pub(super) route: Arc<Route>,
    pub(super) lane: Lane,
    pub(super) input: Input,
    pub(super) trace: Option<TraceContext>,
    pub(super) seat: (Seat, Option<OwnedSemaphorePermit>),
    pub(super) answer: Answer,
    pub(super) unanswered: TaskTrackerToken,
}

/// Where a call's result goes.
#[allow(clippy::large_enum_variant, reason = "a node has only one kind")]
pub(super) enum Answer {
    Link(OnLink),
    Host(Responder),
}

pub(super) struct OnLink {
    pub(super) served: ServedCall,
    /// The response, but for its result. A tell has none.
    pub(super) response: Option<RpcEnvelope>,
    pub(super) stream: Option<StreamSide>,
    pub(super) recent: Arc<Mutex<Recent>>,
    pub(super) key: RequestKey,
}

pub(super) fn with_result(response: RpcEnvelope, result: Result<Bytes>) -> RpcEnvelope {
    match result {
        Ok(payload) => RpcEnvelope { payload: Some(payload), ..response },
        Err(error) => RpcEnvelope { error: Some(error.to_wire()), ..response },
    }
}

impl Delivery {
    /// Calls `free_slot` before it answers, so that a caller that is slow to read does not hold up the actor.
    pub(super) async fn run(self, state: Rc<dyn Any>, free_slot: impl FnOnce(Outcome)) {
        let call = self.input.call.clone();
        if call.cancelled.is_cancelled() || call.deadline.is_some_and(|at| at <= tokio::time::Instant::now()) {
            free_slot(Outcome::Skipped);
            return self.skip();
        }
        let Self { route, input, trace, seat, answer, unanswered: _until_answered, .. } = self;
        drop(seat);
        match &answer {
            Answer::Link(link) => link.stream.iter().for_each(|stream| stream.grant(WINDOW_BYTES)),
            Answer::Host(responder) => responder.start(),
        }
        let name = &*route.handler.method.route;
        let trace_id = trace.as_ref().map(TraceContext::trace_id);
        let span = tracing::info_span!("call", route = name, caller = %call.caller.id, trace_id);
        let mut handler = (route.handler.run)(state, input);
        if let Some(trace) = trace {
            handler = Box::pin(trace.scope(handler));
        }
        let result = AssertUnwindSafe(until_abandoned(handler, &call)).catch_unwind().instrument(span).await;
        free_slot(if result.is_ok() { Outcome::Returned } else { Outcome::Panicked });
        // What a panic says stays in the callee's log.
        let panicked = |_| Err(Error::new(ErrorKind::Internal, format_args!("the handler of {name} panicked")));
        let result = result.unwrap_or_else(panicked).and_then(within_limit).map_err(Error::after_start);
        match answer {
            Answer::Link(link) => link.give(result).await,
            Answer::Host(responder) => responder.give(result).await,
        }
    }

    pub(super) fn skip(self) {
        self.refuse(Error::new(ErrorKind::TimedOut, "the deadline passed before a handler was free"));
    }

    pub(super) fn refuse(self, why: Error) {
        match self.answer {
            Answer::Link(link) => link.refuse(why),
            Answer::Host(responder) => responder.refuse(why),
        }
    }
}

async fn until_abandoned(handler: LocalBoxFuture<'static, Result<Bytes>>, call: &Call) -> Result<Bytes> {
    let abandoned = async {
        call.given_up().await;
        call.cancelled.cancel();
        tokio::time::sleep(CANCEL_GRACE).await;
    };
    tokio::select! {
        biased;
        result = handler => result,
        () = abandoned => Err(Error::new(ErrorKind::TimedOut, "the handler was stopped: its caller had given up")),
    }
}

impl OnLink {
    fn refuse(self, why: Error) {
        let refusal = Err(why.before_start());
        self.recent.lock().answer(&self.key, &refusal);
        if let Some(response) = self.response {
            self.served.session.post(Lane::RpcReliable, &with_result(response, refusal));
        }
    }

    async fn give(self, result: Result<Bytes>) {
        if let Some(stream) = &self.stream {
            return stream.end(result.as_ref().err());
        }
        let Some(response) = self.response else {
            if let Err(error) = result {
                tracing::warn!(caller = %self.served.session.peer().id, %error, "a tell failed");
            }
            return;
        };
        self.recent.lock().answer(&self.key, &result);
        // If this fails the link has ended, and the caller learns that from its own end.
        let _ = self.served.session.send(Lane::RpcReliable, with_result(response, result)).await;
    }
}
