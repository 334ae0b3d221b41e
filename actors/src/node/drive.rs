//! The one task of a node. It carries messages between the server's socket, the endpoint and the mailbox.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use troupe_protocol::wire::signaling::actr_relay::Payload;
use troupe_protocol::{ErrorResponse, codes};
use troupe_transport::{Inbox, Link, Papers};
use troupe_uplink::Grant;
use troupe_uplink::signaling::Event;

use super::Core;
use crate::ActrId;
use crate::session::Session;

/// The mailbox is looked at this long after it changes, so that short calls cause no report at all.
const LOAD_SETTLES: Duration = Duration::from_millis(100);

pub(super) struct Inputs {
    pub(super) events: mpsc::Receiver<Event>,
    pub(super) to_relay: mpsc::Receiver<(ActrId, Payload)>,
    pub(super) links: mpsc::Receiver<(Link, Inbox)>,
}

pub(super) fn papers(grant: &Grant) -> Papers {
    Papers {
        identity: grant.identity.clone(),
        credential: grant.credential.clone(),
        turn: grant.turn.clone(),
        ice_urls: grant.ice_urls.clone(),
    }
}

pub(super) async fn drive(core: Arc<Core>, inputs: Inputs) {
    tokio::join!(
        core.follow_server(inputs.events),
        core.relay(inputs.to_relay),
        core.read_links(inputs.links),
        core.follow_renewals(),
        core.report_load(),
    );
}

impl Core {
    async fn follow_server(&self, mut events: mpsc::Receiver<Event>) {
        while let Some(event) = events.recv().await {
            match event {
                Event::Relay(relay) => self.endpoint.handle_relay(relay),
                Event::RelayFailed { peer, error } => self.endpoint.handle_relay_failure(&peer, error),
                Event::Revoked(peers) => peers.iter().for_each(|peer| self.endpoint.disconnect(peer, "it was revoked")),
                Event::Up(_) => self.arrivals.send_replace(()),
                Event::Disconnected(error) => tracing::warn!(%error, "lost the server; open links go on"),
                Event::Reconnected => {
                    tracing::info!("the server is back");
                    self.arrivals.send_replace(());
                }
                Event::Ended(error) => return self.stop(Err(error.into())).await,
                _ => {}
            }
        }
    }

    async fn relay(&self, mut to_relay: mpsc::Receiver<(ActrId, Payload)>) {
        while let Some((peer, payload)) = to_relay.recv().await {
            let Err(error) = self.signaling.relay(peer.clone(), payload).await else { continue };
            let error = ErrorResponse::new(codes::SERVER_UNAVAILABLE, error.to_string());
            // What queued up behind it would each wait as long, only to fail the same way.
            let stuck = std::iter::from_fn(|| to_relay.try_recv().ok()).map(|(peer, _)| peer);
            for peer in std::iter::once(peer).chain(stuck) {
                self.endpoint.handle_relay_failure(&peer, error.clone());
            }
        }
    }

    async fn read_links(self: &Arc<Self>, mut links: mpsc::Receiver<(Link, Inbox)>) {
        let mut readers = JoinSet::new();
        loop {
            tokio::select! {
                Some((link, inbox)) = links.recv() => {
                    let session = self.sessions.lock().entry(link.id()).or_insert_with(|| Session::new(link)).clone();
                    let core = self.clone();
                    readers.spawn(async move {
                        session.read(inbox.into_lanes(), &core.reception).await;
                        core.sessions.lock().remove(&session.link.id());
                    });
                }
                Some(_) = readers.join_next() => {}
                else => return,
            }
        }
    }

    async fn follow_renewals(&self) {
        let mut grants = self.credentials.watch();
        loop {
            self.endpoint.set_papers(papers(&grants.borrow_and_update()));
            if grants.changed().await.is_err() {
                return;
            }
        }
    }

    async fn report_load(&self) {
        let Some(mailbox) = &self.reception.mailbox else { return };
        loop {
            mailbox.load_changed().await;
            tokio::time::sleep(LOAD_SETTLES).await;
            self.report();
        }
    }
}
