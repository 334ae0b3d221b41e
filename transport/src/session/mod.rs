//! The task that drives one WebRTC connection, from its first description to its close.

mod flow;
mod pumps;
mod restart;

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;
use troupe_protocol::ActrId;
use troupe_protocol::framing::MAX_MESSAGE_BYTES;
use troupe_protocol::wire::signaling::actr_relay::Payload;
use troupe_protocol::wire::webrtc::session_description::Type;
use troupe_protocol::wire::webrtc::{IceCandidate, SessionDescription};

use self::pumps::{Change, Pumps};
use crate::endpoint::{Context, until};
use crate::link::{LINGER, Parts};
use crate::negotiation::{Recovery, Step};
use crate::proof::{self, unproven};
use crate::sdp::{Candidate, Sdp};
use crate::webrtc::{Channel, Connection, Event, Offer};
use crate::{Inbox, Lane, Link, LinkError, Peer};

/// Of the peer's, in one round of ICE. Each is checked from every candidate of ours, forty times a second.
const MAX_REMOTE_CANDIDATES: usize = 48;

/// A peer's description that has passed its checks.
pub(crate) struct Description {
    pub(crate) peer: Arc<Peer>,
    pub(crate) exchange: String,
    pub(crate) sdp: Sdp,
}

pub(crate) enum Start {
    Offer { exchange: String },
    Answer(Description),
}

pub(crate) enum Command {
    Answer(Description),
    RestartOffer(Description),
    RestartRequest,
    /// The endpoint holds new candidates from this peer.
    Candidates,
}

struct Session {
    context: Arc<Context>,
    peer: ActrId,
    is_offerer: bool,
    connection: Connection,
    commands: mpsc::Receiver<Command>,
    recovery: Recovery,
    /// How many restarts we have begun to describe.
    round: u64,
    /// Ours, in this round.
    ufrag: String,
    /// What we relayed in this round, to say again if our answer to a restart was lost.
    said: Vec<Payload>,
    remote: Option<Description>,
    remote_candidates: usize,
    restart_offer: Option<(String, Offer)>,
}

/// Runs a connection. Until its link is up, dropping the sender of `commands` abandons it.
pub(crate) async fn run(context: Arc<Context>, id: u64, peer: ActrId, start: Start, commands: mpsc::Receiver<Command>) {
    let timeout = context.config.link_timeout;
    let servers = context.servers().await;
    let connection = match Connection::open(&context.config.ice, &servers, Recovery::lost_after(timeout)).await {
        Ok(connection) => connection,
        Err(cause) => return context.session_failed(&peer, id, cause),
    };
    let mut session = Session {
        context: context.clone(),
        peer: peer.clone(),
        is_offerer: matches!(start, Start::Offer { .. }),
        connection,
        commands,
        recovery: Recovery::new(timeout, Instant::now()),
        round: 0,
        ufrag: String::new(),
        said: Vec::new(),
        remote: None,
        remote_candidates: 0,
        restart_offer: None,
    };
    match session.establish(start).await {
        Ok((link, inbox, mut pumps)) => {
            let _carrier = link.end_on_drop();
            if context.session_up(id, &link, inbox) {
                session.carry(&link, &mut pumps).await;
            }
            pumps.hang_up().await;
        }
        Err(cause) => context.session_failed(&peer, id, cause),
    }
    session.connection.close().await;
}

fn abandoned() -> LinkError {
    LinkError::Closed("the attempt was abandoned".into())
}

impl Session {
    async fn establish(&mut self, start: Start) -> Result<(Link, Inbox, Pumps), LinkError> {
        let (peer, ours) = match start {
            Start::Offer { exchange } => self.offer(&exchange).await?,
            Start::Answer(offer) => (offer.peer.clone(), self.answer(offer).await.map(|()| Vec::new())?),
        };
        let Parts { link, inbox, sources, destinations } = Parts::new(peer, MAX_MESSAGE_BYTES);
        let mut pumps = Pumps::new(sources, destinations);
        for channel in ours {
            pumps.attach(channel, true).await?;
        }
        while !pumps.are_all_open() {
            tokio::select! {
                biased;
                event = self.connection.next() => self.on_event(event, &link, &mut pumps).await?,
                change = pumps.next() => if let Change::Ended(_) = change {
                    return Err(LinkError::peer_hung_up());
                },
                command = self.commands.recv() => if let Command::Candidates = command.ok_or_else(abandoned)? {
                    self.add_held_candidates().await;
                },
            }
        }
        // DTLS has checked this already. The whole proof rests on it, so it is not left to a library's default.
        if self.connection.peer_fingerprint().await != self.remote.as_ref().map(|remote| remote.sdp.fingerprint) {
            return Err(self.wrong_certificate());
        }
        Ok((link, inbox, pumps))
    }

    /// Offers, and returns who answered and the channels we opened.
    async fn offer(&mut self, exchange: &str) -> Result<(Arc<Peer>, Vec<Channel>), LinkError> {
        let mut channels = Vec::new();
        if self.peer.has_key() {
            channels.push(self.connection.open_channel(flow::LABEL, true).await?);
        }
        for lane in Lane::ALL {
            channels.push(self.connection.open_channel(lane.label(), lane.is_reliable()).await?);
        }
        let offer = self.connection.write_offer(false).await?;
        let sdp = offer.sdp()?;
        self.connection.apply_offer(offer).await?;
        self.say(self.describe(Type::Offer, exchange, &sdp));
        self.ufrag = sdp.ufrag;
        let answer = loop {
            tokio::select! {
                event = self.connection.next() => if let Event::Candidate(line) = event {
                    self.offer_candidate(line);
                },
                command = self.commands.recv() => if let Command::Answer(answer) = command.ok_or_else(abandoned)? {
                    break answer;
                },
            }
        };
        let peer = answer.peer.clone();
        self.connection.apply_answer(&answer.sdp).await?;
        self.adopt(answer).await;
        Ok((peer, channels))
    }

    async fn answer(&mut self, offer: Description) -> Result<(), LinkError> {
        let sdp = self.connection.answer(&offer.sdp).await?;
        self.say(self.describe(Type::Answer, &offer.exchange, &sdp));
        self.ufrag = sdp.ufrag;
        self.adopt(offer).await;
        Ok(())
    }

    /// Serves the link until it ends, and then gives what is in flight a moment to arrive.
    async fn carry(&mut self, link: &Link, pumps: &mut Pumps) {
        let peer_left = loop {
            let outcome = tokio::select! {
                biased;
                _ = link.closed() => break false,
                event = self.connection.next() => self.on_event(event, link, pumps).await,
                change = pumps.next() => match change {
                    Change::LaneOpened => Ok(()),
                    Change::Ended(reason) => {
                        link.end(reason.as_deref().map_or_else(LinkError::peer_hung_up, LinkError::peer_said));
                        break true;
                    }
                },
                Some(command) = self.commands.recv() => self.on_command(command).await,
                () = until(self.recovery.deadline()) => self.on_timer().await,
            };
            if let Err(cause) = outcome {
                link.end(cause);
                return self.context.link_ended(link);
            }
        };
        self.context.link_ended(link);
        let _ = match link.closed().await {
            LinkError::Closed(reason) if !peer_left => tokio::time::timeout(LINGER, pumps.flush(reason)).await,
            _ => tokio::time::timeout(LINGER, pumps.drain()).await,
        };
    }

    async fn on_event(&mut self, event: Event, link: &Link, pumps: &mut Pumps) -> Result<(), LinkError> {
        match event {
            Event::Candidate(line) => self.offer_candidate(line),
            Event::PathFound => {
                self.recovery.path_found();
                if let Some(path) = self.connection.path().await {
                    link.set_path(path);
                }
            }
            Event::PathLost => self.recovery.path_lost(Instant::now()),
            Event::Channel(channel) => pumps.attach(channel, !self.is_offerer).await?,
            Event::CertificateRejected => return Err(self.wrong_certificate()),
            Event::Failed => return Err(LinkError::Failed("the DTLS connection broke".into())),
        }
        Ok(())
    }

    async fn on_command(&mut self, command: Command) -> Result<(), LinkError> {
        match command {
            Command::Answer(answer) => self.on_restart_answer(answer).await?,
            Command::RestartOffer(offer) => self.on_restart_offer(offer).await?,
            Command::RestartRequest if self.is_offerer && self.recovery.grants_request(Instant::now()) => {
                self.try_restart().await?;
            }
            Command::RestartRequest => {}
            Command::Candidates => self.add_held_candidates().await,
        }
        Ok(())
    }

    async fn on_timer(&mut self) -> Result<(), LinkError> {
        match self.recovery.tick(Instant::now()) {
            Some(Step::Restart) => self.try_restart().await,
            Some(Step::GiveUp) => Err(LinkError::peer_vanished(self.context.config.link_timeout)),
            None => Ok(()),
        }
    }

    fn wrong_certificate(&self) -> LinkError {
        unproven(&self.peer, "the DTLS certificate it presented does not match the fingerprint it signed")
    }

    fn describe(&self, kind: Type, exchange: &str, sdp: &Sdp) -> Payload {
        let (sdp, sdp_exchange_id) = (sdp.numbered(self.round), Some(exchange.into()));
        let description = SessionDescription { r#type: kind.into(), sdp, sdp_exchange_id, proof: None };
        Payload::SessionDescription(self.context.notary(proof::LINK, |notary| notary.sign(&self.peer, description)))
    }

    fn say(&mut self, payload: Payload) {
        self.context.relay(&self.peer, payload.clone());
        self.said.push(payload);
    }

    /// Sends a candidate of ours, and with a host candidate, its port at each advertised address.
    fn offer_candidate(&mut self, line: String) {
        let ice = &self.context.config.ice;
        let mut lines = Vec::new();
        if let Some(host) = Candidate::parse(&line).filter(|candidate| candidate.is_host) {
            let fits = |ip: &&std::net::IpAddr| ip.is_ipv4() == host.address.is_ipv4() && ice.may_contact(**ip);
            lines.extend(ice.advertised.iter().filter(fits).map(|ip| host.advertised_at(*ip)));
        }
        for candidate in [line].into_iter().chain(lines) {
            let (sdp_mline_index, username_fragment) = (Some(0), Some(self.ufrag.clone()));
            self.say(Payload::IceCandidate(IceCandidate {
                candidate,
                sdp_mid: None,
                sdp_mline_index,
                username_fragment,
            }));
        }
    }

    /// Makes `description`, which the connection has applied, the one that candidates must belong to.
    async fn adopt(&mut self, mut description: Description) {
        let listed = std::mem::take(&mut description.sdp.candidates);
        (self.remote, self.remote_candidates) = (Some(description), 0);
        self.add_candidates(listed).await;
        self.add_held_candidates().await;
    }

    async fn add_held_candidates(&mut self) {
        if let Some(remote) = &self.remote {
            let held = self.context.candidates.lock().take(&self.peer, &remote.sdp.ufrag, Instant::now());
            self.add_candidates(held).await;
        }
    }

    async fn add_candidates(&mut self, lines: Vec<String>) {
        for line in lines.into_iter().take(MAX_REMOTE_CANDIDATES - self.remote_candidates) {
            self.remote_candidates += 1;
            self.connection.add_candidate(line).await;
        }
    }
}
