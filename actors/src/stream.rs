//! The messages of a streaming method, and the credit that paces them.
//!
//! Each stream has its own credit, so a stream that nobody reads holds up its sender and nothing else on the link.

use std::marker::PhantomData;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc, watch};
use tokio::time::Instant;
use troupe_protocol::wire::actr::{DataChunk, Direction, RpcEnvelope};

use crate::hosting::channel::Channel;
use crate::hosting::wire::frame::Body;
use crate::payload::within_limit;
use crate::session::Session;
use crate::{Error, ErrorKind, Lane, Method, Payload, Result};

/// How many bytes a sender may be ahead of its reader: enough to fill 200 MB/s at a round trip of 20 ms.
pub(crate) const WINDOW_BYTES: u32 = 4 << 20;
/// Counted for each message on top of its size, so that empty ones use up credit too.
const MESSAGE_OVERHEAD: usize = 256;
/// On the latency-first lane, newer messages than these are dropped.
const LOSSY_QUEUE: usize = 64;

pub(crate) fn cost(payload: &Bytes) -> u32 {
    (payload.len() + MESSAGE_OVERHEAD).try_into().unwrap_or(u32::MAX)
}

#[derive(Default)]
struct Credit {
    granted: u64,
    closed: Option<Error>,
}

/// What a stream travels on, and its id there.
#[derive(Clone)]
pub(crate) enum Carrier {
    Link(Arc<Session>, String),
    /// The socket between a program and its host.
    Frames(Arc<Channel>, u64),
}

/// One side of one stream: where its messages go and by when.
#[derive(Clone)]
pub(crate) struct StreamSide {
    pub(crate) carrier: Carrier,
    /// The direction of what this side sends.
    pub(crate) direction: Direction,
    pub(crate) deadline: Option<Instant>,
}

impl StreamSide {
    /// Makes the two halves that a program holds, and the end that the link's reader feeds.
    pub(crate) fn open(self, method: &Method) -> (Sender<()>, Receiver<()>, Feed) {
        let lossy = method.is_lossy();
        let capacity = if lossy { LOSSY_QUEUE } else { WINDOW_BYTES as usize / MESSAGE_OVERHEAD + 1 };
        let (queue, messages) = mpsc::channel(capacity);
        let (grants, credit) = watch::channel(Credit::default());
        let outcome = Arc::new(OnceLock::new());
        let outlet = Outlet { side: self.clone(), credit, lossy, spent: 0, sequence: 0, finished: false };
        let inlet = Inlet { side: self, messages, outcome: outcome.clone(), lossy, owed: 0, call: None };
        (Sender(outlet, PhantomData), Receiver(inlet, PhantomData), Feed { queue: Some(queue), grants, outcome, lossy })
    }

    pub(crate) fn grant(&self, bytes: u32) {
        match &self.carrier {
            Carrier::Link(session, id) => {
                let (request_id, direction) = (id.clone(), Some(self.direction.into()));
                let grant = RpcEnvelope { request_id, direction, credit: Some(bytes), ..RpcEnvelope::default() };
                session.post(Lane::RpcSignal, &grant);
            }
            Carrier::Frames(channel, id) => channel.post(*id, Body::Credit(bytes)),
        }
    }

    /// The end always takes the reliable lane, where it follows the last message.
    pub(crate) fn end(&self, error: Option<&Error>) {
        match &self.carrier {
            Carrier::Link(session, id) => {
                let end = DataChunk { end: Some(true), error: error.map(Error::to_wire), ..self.chunk(id) };
                session.post(Lane::StreamReliable, &end);
            }
            Carrier::Frames(channel, id) => {
                channel.post(*id, Body::ending(error.cloned().map_or(Ok(Bytes::new()), Err)))
            }
        }
    }

    async fn send(&self, lane: Lane, sequence: u64, payload: Bytes) -> Result<()> {
        match &self.carrier {
            Carrier::Link(session, id) => session.send(lane, DataChunk { sequence, payload, ..self.chunk(id) }).await,
            Carrier::Frames(channel, id) => channel.send(*id, Body::Message(payload)).await,
        }
    }

    fn chunk(&self, id: &str) -> DataChunk {
        DataChunk { stream_id: id.to_owned(), direction: Some(self.direction.into()), ..DataChunk::default() }
    }
}

async fn by_deadline<T>(deadline: Option<Instant>, work: impl Future<Output = Result<T>>) -> Result<T> {
    let Some(deadline) = deadline else { return work.await };
    let late = || Error::new(ErrorKind::TimedOut, "the stream did not end by its deadline");
    if Instant::now() >= deadline {
        return Err(late());
    }
    tokio::time::timeout_at(deadline, work).await.unwrap_or_else(|_| Err(late()))
}

/// The link reader's end of a stream.
pub(crate) struct Feed {
    queue: Option<mpsc::Sender<(Bytes, OwnedSemaphorePermit)>>,
    grants: watch::Sender<Credit>,
    outcome: Arc<OnceLock<Result<()>>>,
    lossy: bool,
}

impl Feed {
    pub(crate) fn grant(&self, bytes: u32) {
        self.grants.send_modify(|credit| credit.granted = credit.granted.saturating_add(bytes.into()));
    }

    /// `memory` is `None` when the link has used up its share.
    pub(crate) fn push(&mut self, payload: Bytes, memory: Option<OwnedSemaphorePermit>) {
        let Some(queue) = self.queue.as_ref().filter(|queue| !queue.is_closed()) else { return };
        let queued = memory.is_some_and(|memory| queue.try_send((payload, memory)).is_ok());
        if !queued && !self.lossy {
            self.end(Err(Error::unavailable("too much unread data is waiting on this link")));
        }
    }

    /// The peer sends no more. What is queued can still be read.
    pub(crate) fn end(&mut self, outcome: Result<()>) {
        self.outcome.get_or_init(|| outcome);
        self.queue = None;
    }

    /// The call is over, in both directions.
    pub(crate) fn close(mut self, outcome: Result<()>) {
        let closed = outcome.clone().err().unwrap_or_else(|| Error::unavailable("the call has ended"));
        self.grants.send_modify(|credit| credit.closed = Some(closed));
        self.end(outcome);
    }
}

/// The sending half of a stream.
pub struct Sender<T>(Outlet, PhantomData<fn(T)>);

struct Outlet {
    side: StreamSide,
    credit: watch::Receiver<Credit>,
    lossy: bool,
    spent: u64,
    sequence: u64,
    finished: bool,
}

impl<T: Payload> Sender<T> {
    /// Sends one message, first waiting for the reader if it is 4 MiB behind. If this is dropped early, the
    /// message was sent whole or not at all.
    pub async fn send(&mut self, message: T) -> Result<()> {
        let payload = within_limit(message.into_bytes())?;
        by_deadline(self.0.side.deadline, self.0.send(payload)).await
    }

    /// Tells the handler that all messages were sent. Dropping the sender instead shows there as an error, so that
    /// half an upload never looks whole. A handler's own stream ends when the handler returns.
    pub fn finish(mut self) {
        self.0.finished = true;
    }

    /// For the single reply to a stream of requests, which must arrive whatever lane those took.
    pub(crate) fn reliable(mut self) -> Self {
        self.0.lossy = false;
        self
    }

    pub(crate) fn cast<U>(self) -> Sender<U> {
        Sender(self.0, PhantomData)
    }
}

impl Outlet {
    async fn send(&mut self, payload: Bytes) -> Result<()> {
        let (spent, lossy) = (self.spent, self.lossy);
        let ready = self.credit.wait_for(|credit| credit.closed.is_some() || lossy || credit.granted > spent);
        let closed = match ready.await {
            Ok(credit) => credit.closed.clone(),
            Err(_) => Some(Error::unavailable("the call has ended")),
        };
        closed.map_or(Ok(()), Err)?;
        let cost = cost(&payload);
        let lane = if lossy { Lane::StreamLatencyFirst } else { Lane::StreamReliable };
        self.side.send(lane, self.sequence, payload).await.map_err(Error::after_start)?;
        self.spent += u64::from(cost);
        self.sequence += 1;
        Ok(())
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        if self.side.direction == Direction::Request && self.credit.borrow().closed.is_none() {
            let unfinished = Error::unavailable("the caller dropped its stream without finishing it");
            self.side.end((!self.finished).then_some(&unfinished));
        }
    }
}

/// The receiving half of a stream. When the caller drops its own, the call is cancelled.
pub struct Receiver<T>(Inlet, PhantomData<fn() -> T>);

struct Inlet {
    side: StreamSide,
    messages: mpsc::Receiver<(Bytes, OwnedSemaphorePermit)>,
    outcome: Arc<OnceLock<Result<()>>>,
    lossy: bool,
    owed: u32,
    /// Cancels the call when it is dropped.
    call: Option<Box<dyn Send + Sync>>,
}

impl<T: Payload> Receiver<T> {
    /// The next message, or `None` once the other end has finished. Dropping this early loses nothing.
    pub async fn next(&mut self) -> Result<Option<T>> {
        by_deadline(self.0.side.deadline, self.0.next()).await?.map(T::from_bytes).transpose()
    }

    pub(crate) fn cast<U>(self) -> Receiver<U> {
        Receiver(self.0, PhantomData)
    }

    pub(crate) fn owning(mut self, call: impl Send + Sync + 'static) -> Self {
        self.0.call = Some(Box::new(call));
        self
    }
}

impl Inlet {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some((payload, _memory)) = self.messages.recv().await else {
            let outcome = self.outcome.get().cloned();
            return outcome.unwrap_or_else(|| Err(Error::unavailable("the call has ended"))).map(|()| None);
        };
        self.owed = self.owed.saturating_add(cost(&payload));
        if self.owed >= WINDOW_BYTES / 4 && !self.lossy {
            self.side.grant(std::mem::take(&mut self.owed));
        }
        Ok(Some(payload))
    }
}
