//! The control channel between two Troupe peers: flow control for each lane, and a goodbye that loses nothing.
//!
//! SCTP has one window for all channels, so without this a lane that is not read would stall the other three. A
//! peer that never sends a grant is sent to without limit, as actr expects.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::sync::watch;

use crate::Lane;
use crate::error::shown;
use crate::webrtc::{Arrival, Channel};

pub(super) const LABEL: &str = "TROUPE_CONTROL_1";
/// How far a lane's sender may run ahead of its reader: twice the send buffer, so a reader that keeps up is never
/// what limits the rate.
pub(super) const WINDOW: u64 = 4 << 20;
const GRANT_EVERY: u64 = WINDOW / 8;
/// Charged for each frame, so that tiny ones are bounded too.
const FRAME_OVERHEAD: u64 = 128;
const MAX_REASON_CHARS: usize = 500;
const READS_PACKS: u64 = 1;
/// Streams make way for calls until there has been none for this long.
const CALLS_LINGER: Duration = Duration::from_millis(100);

/// What a frame counts for.
pub(super) fn cost(frame: &[u8]) -> u64 {
    frame.len() as u64 + FRAME_OVERHEAD
}

/// A running total of costs for each lane.
type Totals = [u64; 4];

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Goodbye {
    pub(super) sent: Totals,
    pub(super) reason: String,
}

#[derive(Debug, PartialEq)]
enum Message {
    /// A lane's sender may start a frame while its total is below this.
    Grant(Totals),
    Goodbye(Goodbye),
    /// What the sender can read besides actr's frames, as bits of the first total.
    Features(u64),
}

impl Message {
    fn encode(&self) -> BytesMut {
        let (kind, totals, reason) = match self {
            Self::Grant(limits) => (0, *limits, ""),
            Self::Goodbye(Goodbye { sent, reason }) => (1, *sent, reason.as_str()),
            Self::Features(bits) => (2, [*bits, 0, 0, 0], ""),
        };
        let mut bytes = BytesMut::from(&[kind][..]);
        totals.iter().for_each(|total| bytes.put_u64(*total));
        bytes.put_slice(reason.chars().take(MAX_REASON_CHARS).collect::<String>().as_bytes());
        bytes
    }

    /// `None` for what a later version may add.
    fn decode(mut bytes: Bytes) -> Option<Self> {
        let kind = bytes.try_get_u8().ok()?;
        let totals = (bytes.len() >= size_of::<Totals>()).then(|| std::array::from_fn(|_| bytes.get_u64()))?;
        match kind {
            0 => Some(Self::Grant(totals)),
            1 => Some(Self::Goodbye(Goodbye { sent: totals, reason: shown(&String::from_utf8_lossy(&bytes)) })),
            2 => Some(Self::Features(totals[0])),
            _ => None,
        }
    }
}

pub(super) struct Flow {
    limits: watch::Sender<Totals>,
    sent: parking_lot::Mutex<Totals>,
    received: watch::Sender<Totals>,
    consumed: watch::Sender<Totals>,
    goodbye: watch::Sender<Option<Goodbye>>,
    peer_reads_packs: AtomicBool,
    last_call: parking_lot::Mutex<Option<Instant>>,
}

impl Flow {
    pub(super) fn new() -> Self {
        Self {
            limits: watch::Sender::new([u64::MAX; 4]),
            sent: Default::default(),
            received: Default::default(),
            consumed: Default::default(),
            goodbye: Default::default(),
            peer_reads_packs: false.into(),
            last_call: None.into(),
        }
    }

    pub(super) fn peer_reads_packs(&self) -> bool {
        self.peer_reads_packs.load(Ordering::Relaxed)
    }

    pub(super) fn has_calls(&self) -> bool {
        self.last_call.lock().is_some_and(|when| when.elapsed() < CALLS_LINGER)
    }

    fn note_call(&self, lane: Lane) {
        if lane == Lane::RpcReliable {
            *self.last_call.lock() = Some(Instant::now());
        }
    }

    /// Waits until the peer has room, and counts the frame as sent. The lossy lane is exempt: what it loses would
    /// never be granted back.
    pub(super) async fn spend(&self, lane: Lane, cost: u64) {
        self.note_call(lane);
        if lane.is_reliable() {
            let sent = self.sent.lock()[lane.index()];
            let _ = self.limits.subscribe().wait_for(|limits| sent < limits[lane.index()]).await;
            self.sent.lock()[lane.index()] += cost;
        }
    }

    pub(super) fn received(&self, lane: Lane, cost: u64) {
        self.note_call(lane);
        self.received.send_modify(|received| received[lane.index()] += cost);
    }

    pub(super) fn consumed(&self, lane: Lane, cost: u64) {
        self.consumed.send_if_modified(|consumed| {
            let total = &mut consumed[lane.index()];
            let before = std::mem::replace(total, *total + cost);
            before / GRANT_EVERY != *total / GRANT_EVERY
        });
    }

    pub(super) async fn peer_goodbye(&self) -> Goodbye {
        let mut goodbye = self.goodbye.subscribe();
        let said = goodbye.wait_for(Option::is_some).await.ok().and_then(|goodbye| goodbye.clone());
        said.expect("the sender is ours, and the goodbye was awaited")
    }

    /// Waits until the peer has said goodbye, and all that it sent before is in our hands.
    pub(super) async fn peer_finished(&self) {
        let sent = self.peer_goodbye().await.sent;
        let _ = self.received.subscribe().wait_for(|got| got.iter().zip(sent).all(|(got, sent)| *got >= sent)).await;
    }

    pub(super) fn goodbye(&self, reason: String) -> BytesMut {
        Message::Goodbye(Goodbye { sent: *self.sent.lock(), reason }).encode()
    }

    /// Works the control channel until it closes.
    pub(super) async fn run(&self, channel: Channel) {
        let mut consumed = self.consumed.subscribe();
        let mut is_open = false;
        loop {
            tokio::select! {
                arrival = channel.next() => match arrival {
                    Arrival::Opened => {
                        is_open = true;
                        consumed.mark_changed();
                        let _ = channel.send(Message::Features(READS_PACKS).encode()).await;
                    }
                    Arrival::Frame(frame) => match Message::decode(frame) {
                        Some(Message::Grant(limits)) => drop(self.limits.send_replace(limits)),
                        Some(Message::Goodbye(goodbye)) => drop(self.goodbye.send_replace(Some(goodbye))),
                        Some(Message::Features(bits)) => self.peer_reads_packs.store(bits & READS_PACKS != 0, Ordering::Relaxed),
                        None => {}
                    },
                    Arrival::Closed => return,
                },
                Ok(()) = consumed.changed(), if is_open => {
                    let grant = Message::Grant(consumed.borrow_and_update().map(|total| total + WINDOW)).encode();
                    if channel.send(grant).await.is_err() {
                        return;
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wire_form_is_pinned() {
        let goodbye = Message::Goodbye(Goodbye { sent: [1, 2, 0x0300, 0], reason: "bye".into() });
        let totals = "0000000000000001 0000000000000002 0000000000000300 0000000000000000".replace(' ', "");
        assert_eq!(hex::encode(goodbye.encode()), format!("01{totals}627965"));
        assert_eq!(hex::encode(Message::Grant([1, 2, 0x0300, 0]).encode()), format!("00{totals}"));
        assert_eq!(Message::decode(goodbye.encode().freeze()), Some(goodbye));
    }

    #[test]
    fn short_and_unknown_messages_are_ignored() {
        for bytes in [vec![], vec![0; 32], vec![3; 33]] {
            assert_eq!(Message::decode(bytes.into()), None);
        }
    }
}
