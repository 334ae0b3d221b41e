//! actr's plain chunks: bytes under a stream id, with no opening, end or reply.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use crate::hosting::guest::Guest;
use crate::hosting::wire;
use crate::{DataChunk, Error, Peer, Receiver, Result};

/// As in actr. Past it the reliable lane waits and the latency-first lane drops.
const QUEUED_CHUNKS: usize = 64;

type Arrival = (Arc<Peer>, DataChunk, OwnedSemaphorePermit);

/// The chunks that peers send under one stream id. Dropping this frees the id.
pub struct Chunks {
    arrivals: mpsc::Receiver<Arrival>,
    from_host: Option<(Weak<Guest>, Receiver<wire::Arrival>)>,
}

impl Chunks {
    /// The next chunk and its sender; `None` once the node is gone.
    pub async fn next(&mut self) -> Option<(Arc<Peer>, DataChunk)> {
        let Some((guest, from_host)) = &mut self.from_host else {
            return self.arrivals.recv().await.map(|(peer, chunk, _memory)| (peer, chunk));
        };
        let arrival = from_host.next().await.ok()??;
        Some((guest.upgrade()?.peer(arrival.sender).ok()?, arrival.chunk?))
    }

    pub(crate) fn through_host(self, guest: Weak<Guest>, arrivals: Receiver<wire::Arrival>) -> Self {
        Self { from_host: Some((guest, arrivals)), ..self }
    }
}

#[derive(Default)]
pub(crate) struct Listeners(Mutex<HashMap<String, mpsc::Sender<Arrival>>>);

impl Listeners {
    pub(crate) fn listen(&self, stream_id: &str) -> Result<Chunks> {
        let mut listeners = self.0.lock();
        listeners.retain(|_, listener| !listener.is_closed());
        if listeners.contains_key(stream_id) {
            return Err(Error::invalid(format_args!("stream {stream_id:?} has a listener already; drop that first")));
        }
        let (listener, chunks) = mpsc::channel(QUEUED_CHUNKS);
        listeners.insert(stream_id.to_owned(), listener);
        Ok(Chunks { arrivals: chunks, from_host: None })
    }

    /// As in actr, a chunk that nobody listens for is dropped.
    pub(crate) async fn deliver(&self, arrival: Arrival, lossy: bool) {
        let listener = self.0.lock().get(&arrival.1.stream_id).cloned();
        match listener {
            Some(listener) if lossy => drop(listener.try_send(arrival)),
            Some(listener) => drop(listener.send(arrival).await),
            None => {}
        }
    }
}
