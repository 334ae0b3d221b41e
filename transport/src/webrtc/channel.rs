//! One data channel.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::{Bytes, BytesMut};
use webrtc::data_channel::{DataChannel, DataChannelEvent};

use super::runtime::Wiring;
use crate::LinkError;

/// With 256 messages undelivered, the library sets the rest aside until the next datagram, which on a quiet link
/// is seconds away. Nudging it this often covers any 256, however they are spread over a link's channels.
const FRAMES_PER_NUDGE: usize = 16;
/// About what one connection can carry.
const FASTEST_BYTES_PER_SEC: f64 = 200e6;
/// One frame, behind which the next may go.
const LEAST_ON_THE_WAY: usize = 70_000;

#[derive(Clone)]
pub(crate) struct Channel {
    inner: Arc<dyn DataChannel>,
    wiring: Arc<Wiring>,
    frames_read: Arc<AtomicUsize>,
}

pub(crate) enum Arrival {
    Opened,
    Frame(Bytes),
    Closed,
}

impl Channel {
    pub(super) fn new(inner: Arc<dyn DataChannel>, wiring: Arc<Wiring>) -> Self {
        wiring.channels.lock().push(Arc::downgrade(&inner));
        Self { inner, wiring, frames_read: Arc::default() }
    }

    pub(crate) async fn label(&self) -> String {
        self.inner.label().await.unwrap_or_default()
    }

    /// Waits while the channel's send buffer is full.
    pub(crate) async fn send(&self, frame: BytesMut) -> Result<(), LinkError> {
        self.inner.send(frame).await.map_err(LinkError::failed)
    }

    /// Cancel-safe. While it is not called the library holds up to 256 frames, and then stalls every channel.
    pub(crate) async fn next(&self) -> Arrival {
        loop {
            match self.inner.poll().await {
                Some(DataChannelEvent::OnOpen) => return Arrival::Opened,
                Some(DataChannelEvent::OnMessage(message)) => {
                    if (self.frames_read.fetch_add(1, Ordering::Relaxed) + 1).is_multiple_of(FRAMES_PER_NUDGE) {
                        self.wiring.nudge();
                    }
                    return Arrival::Frame(message.data.freeze());
                }
                Some(DataChannelEvent::OnClose) | None => return Arrival::Closed,
                Some(_) => {}
            }
        }
    }

    pub(crate) async fn close(&self) {
        // It fails only if the channel is closed already.
        let _ = self.inner.close().await;
    }

    /// Waits until the peer has acknowledged all that was sent.
    pub(crate) async fn acknowledged(&self) {
        self.unacknowledged_falls_to(0).await;
    }

    /// Waits until no more is on its way than keeps the path full. More would only stand in queues, in front of calls.
    pub(crate) async fn make_way(&self) {
        let bytes = (self.wiring.round_trip().as_secs_f64() * FASTEST_BYTES_PER_SEC) as usize;
        self.unacknowledged_falls_to(bytes.max(LEAST_ON_THE_WAY)).await;
    }

    async fn unacknowledged_falls_to(&self, bytes: usize) {
        loop {
            let passed = self.wiring.passed.notified();
            if self.inner.outstanding_bytes().await.unwrap_or(0) <= bytes {
                return;
            }
            passed.await;
        }
    }
}
