//! What goes to the server.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::SinkExt;
use futures_util::stream::SplitSink;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_tungstenite::tungstenite::Message;
use troupe_protocol::wire::actr::{Ping, SubscribeActrUpRequest, UnregisterRequest};
use troupe_protocol::wire::signaling::actr_to_signaling::Payload as Request;
use troupe_protocol::{ActrId, ErrorResponse, codes};

use super::driver::Line;
use super::pacer::Pacer;
use super::rules::MAX_LINKED_PEERS;
use super::shared::{self, Outgoing};
use super::{Event, REPLY_TIMEOUT};
use crate::{Error, WebSocket};

/// News of a revoked peer comes with a Pong, so this bounds its delay whatever interval the server suggests.
const LONGEST_HEARTBEAT: Duration = Duration::from_secs(10);
/// Also the wait before a refused heartbeat is tried again.
const SHORTEST_HEARTBEAT: Duration = Duration::from_secs(1);
/// Reports closer together than this are merged.
const REPORT_GAP: Duration = Duration::from_millis(25);
/// For the reader to learn why the server closed a socket that can no longer be written to.
const LAST_READ: Duration = Duration::from_secs(1);

struct Writer<'a> {
    line: &'a Line<'a>,
    sink: SplitSink<WebSocket, Message>,
    pacer: Pacer,
}

/// Writes until the socket fails.
pub(super) async fn run(
    line: &Line<'_>,
    sink: SplitSink<WebSocket, Message>,
    pacer: Pacer,
    reported: Ping,
    outgoing: &mut mpsc::Receiver<Outgoing>,
) -> Error {
    let mut writer = Writer { line, sink, pacer };
    let Err(error) = writer.write(reported, outgoing).await;
    sleep(LAST_READ).await;
    error
}

impl Writer<'_> {
    async fn write(&mut self, reported: Ping, outgoing: &mut mpsc::Receiver<Outgoing>) -> Result<Infallible, Error> {
        let (line, shared) = (self.line, self.line.shared);
        let mut reports = shared.report.subscribe();
        if *reports.borrow() != reported {
            reports.mark_changed();
        }
        let interval = || shared.credentials.current().heartbeat.clamp(SHORTEST_HEARTBEAT, LONGEST_HEARTBEAT);
        // Peers may have been revoked while we were away.
        let has_links = !(shared.options.linked_peers)().is_empty();
        let mut next_heartbeat = Instant::now() + if has_links { Duration::ZERO } else { interval() };
        let mut next_report = Instant::now();
        let mut set_back = false;
        self.resubscribe().await?;
        loop {
            let report = async {
                let _ = reports.changed().await;
                // If something else wins the race below, the report is still owed.
                reports.mark_changed();
                if next_report > Instant::now() {
                    sleep_until(next_report).await;
                }
            };
            tokio::select! {
                biased;
                () = sleep_until(next_heartbeat) => {
                    next_heartbeat = Instant::now() + interval();
                    self.heartbeat().await?;
                    if std::mem::take(&mut set_back) {
                        self.resubscribe().await?;
                    }
                }
                () = line.probe.notified() => self.send(Message::Ping(Default::default())).await?,
                () = line.setback.notified() => {
                    set_back = true;
                    next_heartbeat = next_heartbeat.min(Instant::now() + SHORTEST_HEARTBEAT);
                }
                () = report => {
                    reports.mark_unchanged();
                    self.ping(&[]).await?;
                    // Reports may take a quarter of the allowed rate.
                    next_report = Instant::now() + REPORT_GAP.max(4 * self.pacer.interval());
                }
                next = outgoing.recv() => self.pass_on(next.ok_or_else(shared::closed)?).await?,
            }
        }
    }

    async fn pass_on(&mut self, outgoing: Outgoing) -> Result<(), Error> {
        let shared = self.line.shared;
        match outgoing {
            Outgoing::Request { reply, .. } if reply.is_closed() => Ok(()),
            Outgoing::Request { request, reply } => {
                let (id, message) = shared.seal_request(request);
                {
                    let mut pending = self.line.pending.lock();
                    if pending.len() == pending.capacity() {
                        pending.retain(|_, caller| !caller.is_closed());
                    }
                    pending.insert(id, reply);
                }
                self.send(message).await
            }
            // An offer from before a long outage would replace whatever link the two have made since.
            Outgoing::Relay { target, queued, .. } if queued.elapsed() > REPLY_TIMEOUT => {
                let error =
                    ErrorResponse::new(codes::SERVER_UNAVAILABLE, "the server did not take the message in time");
                self.line.emit(Event::RelayFailed { peer: target, error }).await;
                Ok(())
            }
            Outgoing::Relay { target, payload, .. } => self.send(shared.seal_relay(target, payload)).await,
            Outgoing::Close { unregister } => {
                if unregister {
                    let request = UnregisterRequest { actr_id: shared.credentials.id().clone(), reason: None };
                    self.tell(Request::UnregisterRequest(request)).await?;
                }
                self.send(Message::Close(None)).await?;
                // The reader ends the connection when the server has closed its side.
                std::future::pending().await
            }
        }
    }

    async fn heartbeat(&mut self) -> Result<(), Error> {
        let linked = (self.line.shared.options.linked_peers)();
        let mut batches = linked.chunks(MAX_LINKED_PEERS);
        self.ping(batches.next().unwrap_or_default()).await?;
        for batch in batches {
            self.ping(batch).await?;
        }
        Ok(())
    }

    async fn ping(&mut self, linked_peers: &[ActrId]) -> Result<(), Error> {
        let ping = Ping { linked_peers: linked_peers.to_vec(), ..self.line.shared.report.borrow().clone() };
        self.tell(Request::Ping(ping)).await
    }

    async fn resubscribe(&mut self) -> Result<(), Error> {
        let types = self.line.shared.subscriptions.lock().clone();
        for target_type in types {
            self.tell(Request::SubscribeActrUpRequest(SubscribeActrUpRequest { target_type })).await?;
        }
        Ok(())
    }

    async fn tell(&mut self, request: Request) -> Result<(), Error> {
        self.send(self.line.shared.seal_request(request).1).await
    }

    async fn send(&mut self, message: Message) -> Result<(), Error> {
        let delay = self.pacer.delay(Instant::now());
        if !delay.is_zero() {
            sleep(delay).await;
        }
        self.sink.send(message).await.map_err(|error| self.line.shared.unreachable(error))
    }
}
