//! Moving messages between a link's queues and its data channels.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures_util::future::join_all;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use troupe_protocol::framing::{self, MAX_FRAME_BYTES, Pack, Packed, Reassembler};

use super::flow::{self, Flow};
use crate::link::{Destination, Outgoing, Source};
use crate::webrtc::{Arrival, Channel};
use crate::{Lane, LinkError};

/// Four lanes opened from each end, the control channel, and a few that we do not know.
const MAX_CHANNELS: usize = 12;
/// The frames held for a lane that is not read. A peer that respects our grants never fills it.
const MAX_BACKLOG: u64 = flow::WINDOW + 2 * MAX_FRAME_BYTES as u64;

enum Report {
    Opened(Lane, Channel),
    Closed,
}

/// What the session must know about.
pub(super) enum Change {
    LaneOpened,
    /// The peer has closed the link, for this reason if it gave one.
    Ended(Option<String>),
}

pub(super) struct Pumps {
    /// Each is handed to a writer when the offerer's first channel for its lane opens.
    sources: [Option<Source>; 4],
    destinations: [Destination; 4],
    flow: Arc<Flow>,
    control: Option<Channel>,
    sending_on: Vec<(Lane, Channel)>,
    channels: usize,
    open_readers: usize,
    reports: (mpsc::Sender<Report>, mpsc::Receiver<Report>),
    writers: JoinSet<()>,
    helpers: JoinSet<()>,
}

impl Pumps {
    pub(super) fn new(sources: [Source; 4], destinations: [Destination; 4]) -> Self {
        Self {
            sources: sources.map(Some),
            destinations,
            flow: Arc::new(Flow::new()),
            control: None,
            sending_on: Vec::new(),
            channels: 0,
            open_readers: 0,
            reports: mpsc::channel(2 * MAX_CHANNELS),
            writers: JoinSet::new(),
            helpers: JoinSet::new(),
        }
    }

    /// Starts reading a channel, whichever end opened it. Only the offerer's are sent on: an actr answerer that is
    /// in a hurry opens one of its own, and never reads that.
    pub(super) async fn attach(&mut self, channel: Channel, is_offerers: bool) -> Result<(), LinkError> {
        self.channels += 1;
        if self.channels > MAX_CHANNELS {
            return Err(LinkError::Failed(format!("the peer opened more than {MAX_CHANNELS} channels")));
        }
        let (label, flow) = (channel.label().await, self.flow.clone());
        if let Some(lane) = Lane::from_label(&label) {
            self.open_readers += 1;
            // A reader outlives the session, until its inbox is emptied or dropped.
            let (destination, reports) = (self.destinations[lane.index()].clone(), self.reports.0.clone());
            tokio::spawn(read(lane, channel, is_offerers, destination, flow, reports));
        } else if label == flow::LABEL && self.control.is_none() {
            self.control = Some(channel.clone());
            self.helpers.spawn(async move { flow.run(channel).await });
        } else {
            // Left unread it would stall the rest, and closing it would make actr drop the connection.
            self.helpers.spawn(async move { while !matches!(channel.next().await, Arrival::Closed) {} });
        }
        Ok(())
    }

    pub(super) fn are_all_open(&self) -> bool {
        self.sending_on.len() == Lane::ALL.len()
    }

    /// Cancel-safe.
    pub(super) async fn next(&mut self) -> Change {
        let report = tokio::select! {
            biased;
            report = self.reports.1.recv() => report,
            goodbye = self.flow.peer_goodbye(), if self.sources.iter().all(Option::is_none) => {
                return Change::Ended(Some(goodbye.reason));
            }
        };
        let Some(Report::Opened(lane, channel)) = report else {
            self.open_readers -= 1;
            return Change::Ended(None);
        };
        if let Some(source) = self.sources[lane.index()].take() {
            self.sending_on.push((lane, channel.clone()));
            self.writers.spawn(write(lane, source, channel, self.flow.clone()));
        }
        Change::LaneOpened
    }

    /// After we closed the link: waits until the peer has all that the link accepted.
    pub(super) async fn flush(&mut self, reason: String) {
        let Self { writers, sending_on, control, flow, reports, .. } = self;
        let acknowledged = |is_reliable| {
            let channels = sending_on.iter().filter(move |(lane, _)| lane.is_reliable() == is_reliable);
            join_all(channels.map(|(_, channel)| channel.acknowledged()))
        };
        let flushed = async {
            while writers.join_next().await.is_some() {}
            acknowledged(false).await;
            // A peer that hears the goodbye hangs up once it has everything, unless it is saying its own.
            if let Some(control) = control
                && control.send(flow.goodbye(reason)).await.is_ok()
            {
                flow.peer_finished().await;
            }
            acknowledged(true).await;
        };
        let hung_up = async { while let Some(Report::Opened(..)) = reports.1.recv().await {} };
        tokio::select! {
            () = flushed => {}
            () = hung_up => {}
        }
    }

    /// Closes the channels, which any peer takes for the end of the link.
    pub(super) async fn hang_up(self) {
        for (_, channel) in &self.sending_on {
            channel.close().await;
        }
    }

    /// After the peer closed the link: waits until we have all that it sent.
    pub(super) async fn drain(&mut self) {
        let Self { open_readers, reports, flow, .. } = self;
        let all_closed = async {
            while *open_readers > 0 {
                *open_readers -= usize::from(matches!(reports.1.recv().await, Some(Report::Closed)));
            }
        };
        tokio::select! {
            () = all_closed => {}
            () = flow.peer_finished() => {}
        }
    }
}

async fn write(lane: Lane, mut source: Source, channel: Channel, flow: Arc<Flow>) {
    let send = async |frame: BytesMut| {
        flow.spend(lane, flow::cost(&frame)).await;
        if lane == Lane::StreamReliable && flow.has_calls() {
            channel.make_way().await;
        }
        channel.send(frame).await
    };
    let (mut message_id, mut held) = (0u32, None);
    while let Some(first) = if held.is_some() { held.take() } else { source.next().await } {
        let mut pack = None;
        // One loss on the lossy lane must not cost several messages.
        if lane.is_reliable() && first.message.len() <= Pack::MAX_MESSAGE_BYTES && flow.peer_reads_packs() {
            // The task that woke this one may have siblings that are about to send too.
            tokio::task::yield_now().await;
            (pack, held) = gather(&first, &mut source);
        }
        let sending = async {
            match pack {
                Some(pack) => send(pack.into_frame()).await?,
                None => {
                    for frame in framing::frames(message_id, &first.message).expect("`send` has checked the size") {
                        send(frame).await?;
                    }
                }
            }
            Ok(())
        };
        if let Err(cause) = sending.await {
            return source.fail(cause);
        }
        message_id = message_id.wrapping_add(1);
    }
}

/// Packs `first` with the messages that wait behind it, if any fits. Also returns one that did not.
fn gather(first: &Outgoing, source: &mut Source) -> (Option<Pack>, Option<Outgoing>) {
    let mut pack = None;
    while let Some(next) = source.ready() {
        let is_added = next.message.len() <= Pack::MAX_MESSAGE_BYTES && {
            let pack = pack.get_or_insert_with(|| {
                let mut pack = Pack::default();
                pack.add(&first.message);
                pack
            });
            pack.add(&next.message)
        };
        if !is_added {
            return (pack, Some(next));
        }
    }
    (pack, None)
}

async fn read(
    lane: Lane,
    channel: Channel,
    may_send: bool,
    destination: Destination,
    flow: Arc<Flow>,
    reports: mpsc::Sender<Report>,
) {
    let mut channel = Some(channel);
    let (mut backlog, mut backlog_cost) = (VecDeque::<Bytes>::new(), 0);
    let (mut reassembler, mut packed, mut whole) = (Reassembler::default(), Packed::default(), None);
    loop {
        whole = whole.or_else(|| packed.next());
        while whole.is_none()
            && let Some(frame) = backlog.pop_front()
        {
            backlog_cost -= flow::cost(&frame);
            flow.consumed(lane, flow::cost(&frame));
            whole = match Packed::open(frame) {
                Ok(messages) => {
                    packed = messages;
                    packed.next()
                }
                Err(frame) => reassembler.push(frame).unwrap_or_else(|cause| {
                    tracing::debug!(%cause, ?lane, "dropping a frame");
                    None
                }),
            };
        }
        let arrival = tokio::select! {
            biased;
            () = destination.deliver(&mut whole), if whole.is_some() => continue,
            Some(arrival) = async { Some(channel.as_ref()?.next().await) }, if backlog_cost < MAX_BACKLOG => arrival,
            else => return,
        };
        let report = match arrival {
            Arrival::Frame(frame) => {
                backlog_cost += flow::cost(&frame);
                flow.received(lane, flow::cost(&frame));
                backlog.push_back(frame);
                None
            }
            Arrival::Opened => channel.clone().filter(|_| may_send).map(|channel| Report::Opened(lane, channel)),
            Arrival::Closed => channel.take().map(|_| Report::Closed),
        };
        if let Some(report) = report {
            // There is room for all that the readers can report, and nobody to tell once the session is over.
            let _ = reports.try_send(report);
        }
    }
}
