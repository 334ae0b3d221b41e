//! The calls in flight on a program's socket. Both ends work alike.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use troupe_protocol::wire::actr::Direction;

use super::framing::{self, broken};
use super::wire::frame::Body;
use super::wire::{self, Kind};
use crate::session::{Inbound, Outbound};
use crate::stream::{Carrier, Feed, StreamSide, WINDOW_BYTES, cost};
use crate::{Error, Method, Raw, Receiver, Result, Sender};

/// In each direction; as many as on one link.
pub(super) const MAX_CALLS: usize = 16_384;
/// What the other end can make us hold in requests and unread messages: the windows of 256 streams.
const MEMORY: usize = 1 << 30;
/// Payloads that wait to be written. A larger one waits alone.
const OUTBOX_BYTES: usize = 1 << 20;
/// The least that a payload counts for there, which bounds their number too.
const MIN_COST: usize = 1 << 10;
/// Those, and a few credits, ends and cancels for each possible call.
const OUTBOX_FRAMES: usize = 8 * MAX_CALLS;

pub(crate) type Halves = (Sender<Raw>, Receiver<Raw>);

pub(crate) struct Channel {
    outbox: mpsc::Sender<Queued>,
    room: Arc<Semaphore>,
    memory: Arc<Semaphore>,
    next_id: AtomicU64,
    calls: Mutex<Calls>,
    overflowed: CancellationToken,
}

/// The end of the outbox that [`Channel::run`] writes out.
pub(super) struct Unsent(mpsc::Receiver<Queued>);

enum Queued {
    Frame(Vec<u8>, Option<OwnedSemaphorePermit>),
    Mark(oneshot::Sender<()>),
}

#[derive(Default)]
struct Calls {
    ended: Option<Error>,
    outbound: HashMap<u64, Outbound>,
    inbound: HashMap<u64, Inbound>,
}

/// What the other end sent that is not about a call in flight.
pub(super) enum Arrived {
    Call(Box<Incoming>),
    Other(Option<Box<Body>>),
}

impl Channel {
    /// `first_id` is 1 in the program and 2 in the host.
    pub(super) fn new(first_id: u64) -> (Arc<Self>, Unsent) {
        let (outbox, unsent) = mpsc::channel(OUTBOX_FRAMES);
        let channel = Self {
            outbox,
            room: Semaphore::new(OUTBOX_BYTES).into(),
            memory: Semaphore::new(MEMORY).into(),
            next_id: first_id.into(),
            calls: Mutex::default(),
            overflowed: CancellationToken::new(),
        };
        (Arc::new(channel), Unsent(unsent))
    }

    /// Sends a small frame without waiting.
    pub(crate) fn post(&self, id: u64, body: Body) {
        self.queue(Queued::Frame(framing::encode(id, body), None));
    }

    /// Waits for room. If this is dropped early or fails, nothing was sent.
    pub(crate) async fn send(&self, id: u64, body: Body) -> Result<()> {
        let frame = framing::encode(id, body);
        let room = self.room.clone().acquire_many_owned(frame.len().clamp(MIN_COST, OUTBOX_BYTES) as u32).await;
        let ended = |_| self.calls.lock().ended.clone().expect("only the end closes it").before_start();
        self.queue(Queued::Frame(frame, Some(room.map_err(ended)?)));
        Ok(())
    }

    fn queue(&self, queued: Queued) {
        if let Err(mpsc::error::TrySendError::Full(_)) = self.outbox.try_send(queued) {
            self.overflowed.cancel();
        }
    }

    /// Resolves once all that was sent so far is on the socket.
    pub(super) async fn flush(&self) {
        let (mark, reached) = oneshot::channel();
        self.queue(Queued::Mark(mark));
        let _ = reached.await;
    }

    /// Makes a call with one reply. Dropping this cancels it.
    pub(crate) async fn call(self: &Arc<Self>, call: wire::Call) -> Result<Bytes> {
        let (open, answer) = self.expect(self.new_id(), None)?;
        self.send(open.id, Body::Call(call)).await?;
        crate::client::answered(answer).await
    }

    /// Opens a stream, which takes until the other end has started it.
    pub(crate) async fn open(self: &Arc<Self>, call: wire::Call, deadline: Option<Instant>) -> Result<Halves> {
        let (id, call, halves, started) = self.prepare(call, deadline)?;
        self.send(id, call).await?;
        crate::client::answered(started).await.map(|_| halves)
    }

    /// Opens a stream with a small request at once. A refusal shows when it is read.
    pub(super) fn open_now(self: &Arc<Self>, call: wire::Call) -> Result<Halves> {
        let (id, call, halves, _) = self.prepare(call, None)?;
        self.post(id, call);
        Ok(halves)
    }

    fn prepare(self: &Arc<Self>, call: wire::Call, deadline: Option<Instant>) -> Result<(u64, Body, Halves, Answer)> {
        let id = self.new_id();
        let (sender, receiver, feed) = self.side(id, Direction::Request, deadline).open(&call.method());
        let (open, started) = self.expect(id, Some(feed))?;
        let call = Body::Call(wire::Call { credit: WINDOW_BYTES, ..call });
        Ok((id, call, (sender.cast(), receiver.owning(open).cast()), started))
    }

    fn new_id(&self) -> u64 {
        self.next_id.fetch_add(2, Ordering::Relaxed)
    }

    fn side(self: &Arc<Self>, id: u64, direction: Direction, deadline: Option<Instant>) -> StreamSide {
        StreamSide { carrier: Carrier::Frames(self.clone(), id), direction, deadline }
    }

    fn expect(self: &Arc<Self>, id: u64, feed: Option<Feed>) -> Result<(OpenCall, Answer)> {
        let mut calls = self.calls.lock();
        if let Some(ended) = &calls.ended {
            return Err(ended.clone().before_start());
        }
        if calls.outbound.len() >= MAX_CALLS {
            return Err(too_many());
        }
        let (answer, answered) = oneshot::channel();
        calls.outbound.insert(id, Outbound { answer: Some(answer), feed });
        Ok((OpenCall { channel: self.clone(), id }, answered))
    }

    /// Reads and writes until the other end is gone, or has broken a rule. It never waits for a handler, so a
    /// program that writes and reads in turn on one thread cannot deadlock with it.
    pub(super) async fn run(
        self: &Arc<Self>,
        socket: impl AsyncRead + AsyncWrite,
        unsent: Unsent,
        mut take: impl FnMut(Arrived) -> Result<()>,
    ) -> Result<()> {
        let (reader, writer) = tokio::io::split(socket);
        let reading = async {
            let mut reader = BufReader::new(reader);
            while let Some(frame) = framing::read(&mut reader).await? {
                self.receive(frame)?.map_or(Ok(()), &mut take)?;
            }
            Ok(())
        };
        // After a failed write, what the other end had sent is still read.
        let writing = async {
            let _ = write_out(BufWriter::new(writer), unsent).await;
            std::future::pending().await
        };
        tokio::select! {
            outcome = reading => outcome,
            outcome = writing => outcome,
            () = self.overflowed.cancelled() => Err(broken("it has stopped reading its socket")),
        }
    }

    fn receive(self: &Arc<Self>, wire::Frame { id, body }: wire::Frame) -> Result<Option<Arrived>> {
        let is_ours = id % 2 == self.next_id.load(Ordering::Relaxed) % 2;
        let mut calls = self.calls.lock();
        match body {
            Some(Body::Call(_)) if is_ours || id == 0 || calls.inbound.contains_key(&id) => {
                return Err(broken(format_args!("it made a call with the id {id}, which is not free or not its own")));
            }
            Some(Body::Call(call)) => return Ok(self.admit(&mut calls, id, call).map(Arrived::Call)),
            Some(Body::Message(payload)) => {
                let memory = self.memory.clone().try_acquire_many_owned(cost(&payload)).ok();
                if let Some(feed) = calls.feed(id) {
                    feed.push(payload, memory);
                }
                calls.outbound.get_mut(&id).into_iter().for_each(Outbound::start);
            }
            Some(Body::Credit(bytes)) => {
                calls.feed(id).inspect(|feed| feed.grant(bytes));
                calls.outbound.get_mut(&id).into_iter().for_each(Outbound::start);
            }
            Some(Body::End(wire::End { payload, failure })) => {
                let outcome = failure.map_or(Ok(payload), |failure| Err(failure.into()));
                if let Some(call) = calls.outbound.remove(&id) {
                    call.settle(outcome);
                } else if let Some(feed) = calls.feed(id) {
                    feed.end(outcome.map(drop));
                }
            }
            Some(Body::Cancel(_)) => {
                if let Some(call) = calls.inbound.get_mut(&id) {
                    let (cancelled, feed) = (call.cancelled.clone(), call.feed.take());
                    Inbound { cancelled, feed }.cancel(Error::unavailable("the caller cancelled the call"));
                }
            }
            other => return Ok(Some(Arrived::Other(other.map(Box::new)))),
        }
        Ok(None)
    }

    fn admit(self: &Arc<Self>, calls: &mut Calls, id: u64, call: wire::Call) -> Option<Box<Incoming>> {
        let memory = self.memory.clone().try_acquire_many_owned(cost(&call.payload)).ok();
        let Some(memory) = memory.filter(|_| calls.inbound.len() < MAX_CALLS) else {
            self.post(id, Body::ending(Err(too_many())));
            return None;
        };
        let timeout = (call.timeout_ms > 0).then(|| Duration::from_millis(call.timeout_ms));
        let (deadline, method) = (timeout.and_then(|left| Instant::now().checked_add(left)), call.method());
        let streams = method.kind != Kind::Unary;
        let (halves, feed) = streams
            .then(|| {
                let (sender, receiver, feed) = self.side(id, Direction::Response, deadline).open(&method);
                feed.grant(call.credit);
                ((sender.cast(), receiver.cast()), feed)
            })
            .unzip();
        let cancelled = CancellationToken::new();
        calls.inbound.insert(id, Inbound { cancelled: cancelled.clone(), feed });
        let responder = Responder { channel: self.clone(), id, streams, answered: false, _memory: memory };
        Some(Box::new(Incoming { call, method, deadline, halves, cancelled, responder }))
    }

    pub(super) fn has_ended(&self) -> bool {
        self.calls.lock().ended.is_some()
    }

    /// Fails every call in flight with `error`. The first cause stands.
    pub(super) fn end(&self, error: &Error) {
        let mut calls = self.calls.lock();
        calls.ended.get_or_insert_with(|| error.clone());
        self.room.close();
        calls.outbound.drain().for_each(|(_, call)| call.settle(Err(error.clone())));
        calls.inbound.drain().for_each(|(_, call)| call.cancel(error.clone()));
    }
}

type Answer = oneshot::Receiver<Result<Bytes>>;

impl Calls {
    fn feed(&mut self, id: u64) -> Option<&mut Feed> {
        match self.outbound.get_mut(&id) {
            Some(call) => call.feed.as_mut(),
            None => self.inbound.get_mut(&id)?.feed.as_mut(),
        }
    }
}

fn too_many() -> Error {
    Error::unavailable("too many calls are in flight between the program and its host; wait for some").before_start()
}

async fn write_out(mut socket: impl AsyncWrite + Unpin, Unsent(mut unsent): Unsent) -> std::io::Result<()> {
    while let Some(queued) = unsent.recv().await {
        if let Queued::Frame(frame, _room) = &queued {
            socket.write_all(frame).await?;
        }
        if unsent.is_empty() || matches!(&queued, Queued::Mark(_)) {
            socket.flush().await?;
        }
        if let Queued::Mark(reached) = queued {
            drop(reached);
        }
    }
    Ok(())
}

/// A call of ours. Dropping it before its end cancels it.
struct OpenCall {
    channel: Arc<Channel>,
    id: u64,
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        let Some(call) = self.channel.calls.lock().outbound.remove(&self.id) else { return };
        call.settle(Err(Error::unavailable("the call was cancelled: its receiving half was dropped")));
        self.channel.post(self.id, Body::Cancel(true));
    }
}

/// A call from the other end.
pub(crate) struct Incoming {
    pub(crate) call: wire::Call,
    pub(crate) method: Method,
    pub(crate) deadline: Option<Instant>,
    pub(crate) halves: Option<Halves>,
    pub(crate) cancelled: CancellationToken,
    pub(crate) responder: Responder,
}

/// Ends a call exactly once.
pub(crate) struct Responder {
    channel: Arc<Channel>,
    id: u64,
    streams: bool,
    answered: bool,
    _memory: OwnedSemaphorePermit,
}

impl Responder {
    pub(crate) fn start(&self) {
        if self.streams {
            self.channel.post(self.id, Body::Credit(WINDOW_BYTES));
        }
    }

    pub(crate) async fn give(mut self, result: Result<Bytes>) {
        self.forget();
        // If this fails the socket has ended, and the other end learns that by itself.
        let _ = self.channel.send(self.id, Body::ending(result)).await;
        self.answered = true;
    }

    pub(crate) fn refuse(mut self, why: Error) {
        self.forget();
        self.channel.post(self.id, Body::ending(Err(why.before_start())));
        self.answered = true;
    }

    /// Before the end is sent, since the id is free from then on.
    fn forget(&self) {
        let call = self.channel.calls.lock().inbound.remove(&self.id);
        call.into_iter().for_each(|call| call.cancel(Error::unavailable("the call has ended")));
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if !self.answered {
            self.forget();
            self.channel.post(self.id, Body::ending(Err(Error::unavailable("the actor has stopped"))));
        }
    }
}
