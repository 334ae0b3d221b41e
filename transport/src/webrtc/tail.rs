//! Sends a connection's last datagrams again when it falls silent with data unacknowledged.
//!
//! SCTP notices a loss by the packets that follow it. When none does, it waits for its timer, which the library keeps
//! at a second or more. A copy of a datagram needs nothing of the peer, whose DTLS drops it if it had the first.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;

use super::runtime::Wiring;

/// With three more behind it, SCTP finds a loss by itself.
const KEPT: usize = 4;
/// On top of the round trip, for the peer's work and our timer's grain.
const SLACK: Duration = Duration::from_millis(3);
/// The silences after which copies go out, in units of the first.
const SILENCES: [u32; 2] = [1, 4];

#[derive(Default)]
pub(super) struct Tail {
    datagrams: VecDeque<Vec<u8>>,
    /// The reader of the socket that sent the last, where to, and when. The driver polls only a socket that was woken.
    last: Option<(Arc<AtomicWaker>, SocketAddr, Instant)>,
    is_watched: bool,
    is_due: bool,
}

impl Tail {
    /// Returns whether [`watch`] must be woken.
    pub(super) fn note(
        &mut self,
        (from, to): (&Arc<AtomicWaker>, SocketAddr),
        batch: &[u8],
        size: usize,
        now: Instant,
    ) -> bool {
        let datagrams = batch.chunks(size);
        for datagram in datagrams.clone().skip(datagrams.len().saturating_sub(KEPT)) {
            let oldest = if self.datagrams.len() == KEPT { self.datagrams.pop_front() } else { None };
            let mut kept = oldest.unwrap_or_default();
            datagram.clone_into(&mut kept);
            self.datagrams.push_back(kept);
        }
        self.last = Some((from.clone(), to, now));
        !std::mem::replace(&mut self.is_watched, true)
    }

    /// What the socket that `from` reads is to send again now, and where to.
    pub(super) fn take_due<'a>(
        &'a mut self,
        from: &Arc<AtomicWaker>,
    ) -> Option<(SocketAddr, impl Iterator<Item = &'a [u8]> + use<'a>)> {
        let &(_, to, _) = self.last.as_ref().filter(|(sender, ..)| self.is_due && Arc::ptr_eq(sender, from))?;
        self.is_due = false;
        Some((to, self.datagrams.iter().map(Vec::as_slice)))
    }

    fn make_due(&mut self) {
        self.is_due = true;
        self.last.iter().for_each(|(reader, ..)| reader.wake());
    }

    fn sent_at(&self) -> Option<Instant> {
        self.last.as_ref().map(|(.., when)| *when)
    }
}

/// On a busy connection this wakes once for each silence that could have passed, and on an idle one never.
pub(super) async fn watch(wiring: Arc<Wiring>) {
    loop {
        wiring.has_sent.notified().await;
        let (mut last, mut copies) = (None, 0);
        loop {
            let sent_at = {
                let mut tail = wiring.tail.lock();
                if tail.sent_at() != last {
                    (last, copies) = (tail.sent_at(), 0);
                }
                tail.is_watched = copies < SILENCES.len();
                last.filter(|_| tail.is_watched)
            };
            let Some(sent_at) = sent_at else { break };
            tokio::time::sleep_until((sent_at + (wiring.round_trip() * 3 / 2 + SLACK) * SILENCES[copies]).into()).await;
            if wiring.tail.lock().sent_at() != last {
                continue;
            }
            if wiring.has_unacknowledged().await {
                wiring.tail.lock().make_due();
                copies += 1;
            } else {
                copies = SILENCES.len();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_few_datagrams_go_again_once_from_the_socket_that_sent_them() {
        let (mut tail, to, now) = (Tail::default(), SocketAddr::from(([192, 0, 2, 1], 9)), Instant::now());
        let (socket, other) = (Arc::default(), Arc::default());
        assert!(tail.note((&socket, to), b"aabbccdde", 2, now));
        assert!(!tail.note((&socket, to), b"fff", usize::MAX, now));
        assert!(tail.take_due(&socket).is_none());

        tail.make_due();
        assert!(tail.take_due(&other).is_none());
        let copies: Vec<_> = tail.take_due(&socket).unwrap().1.map(<[u8]>::to_vec).collect();
        assert_eq!(copies, [&b"cc"[..], b"dd", b"e", b"fff"]);
        assert!(tail.take_due(&socket).is_none());
    }
}
