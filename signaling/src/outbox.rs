//! What others have for one socket. Nobody ever waits to put something in.

use std::collections::VecDeque;

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, SetOnce};
use troupe_protocol::wire::signaling::signaling_envelope::Flow;
use troupe_protocol::wire::signaling::signaling_to_actr::Payload;
use troupe_protocol::wire::signaling::{SignalingEnvelope, SignalingToActr};
use troupe_protocol::{ActrId, ErrorResponse, codes};
use troupe_uplink::signaling::rules;

/// How much is written before the socket is read again.
const BATCH_BYTES: usize = 16 << 10;

pub(crate) fn envelope(reply_for: Option<String>, flow: Flow) -> SignalingEnvelope {
    rules::envelope(rand::random(), reply_for, flow)
}

pub(crate) fn addressed(target: &ActrId, reply_for: Option<String>, payload: Payload) -> Bytes {
    let message = SignalingToActr { target: target.clone(), payload: Some(payload) };
    envelope(reply_for, Flow::ServerToActr(message)).encode_to_vec().into()
}

/// Why a socket ends.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Farewell {
    /// The actor hung up, so there is nobody to tell.
    Gone,
    Unregistered,
    Shutdown,
    Refused(ErrorResponse),
}

impl Farewell {
    pub(crate) fn refused(code: u32, message: impl Into<String>) -> Self {
        Self::Refused(ErrorResponse::new(code, message))
    }

    pub(crate) fn not_reading() -> Self {
        Self::refused(codes::SERVER_UNAVAILABLE, "this socket does not read what the server sends it")
    }
}

pub(crate) struct Outbox {
    limit: usize,
    queue: Mutex<Queue>,
    filled: Notify,
    farewell: SetOnce<Farewell>,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Bytes>,
    bytes: usize,
}

impl Outbox {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, queue: Mutex::default(), filled: Notify::new(), farewell: SetOnce::new() }
    }

    /// Queues `message`, unless the queue has reached its limit.
    #[must_use]
    pub(crate) fn offer(&self, message: Bytes) -> bool {
        let mut queue = self.queue.lock();
        if queue.bytes >= self.limit {
            return false;
        }
        queue.bytes += message.len();
        queue.messages.push_back(message);
        drop(queue);
        self.filled.notify_one();
        true
    }

    /// The oldest messages, if there are any.
    pub(crate) fn take(&self) -> Vec<Bytes> {
        let mut queue = self.queue.lock();
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(message) = queue.messages.pop_front()
        {
            bytes += message.len();
            batch.push(message);
        }
        queue.bytes -= bytes;
        if queue.messages.is_empty() {
            queue.messages.shrink_to(4);
        }
        batch
    }

    /// Waits for messages. Cancel-safe.
    pub(crate) async fn next_batch(&self) -> Vec<Bytes> {
        loop {
            let batch = self.take();
            if !batch.is_empty() {
                return batch;
            }
            self.filled.notified().await;
        }
    }

    /// Ends the socket. The first reason stands.
    pub(crate) fn close(&self, farewell: Farewell) {
        let _ = self.farewell.set(farewell);
    }

    pub(crate) async fn closed(&self) -> Farewell {
        self.farewell.wait().await.clone()
    }
}
