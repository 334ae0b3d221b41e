//! The seam to the `webrtc` crate: nothing outside this module uses it.

mod channel;
mod packets;
mod round_trip;
mod runtime;
mod socket;
mod tail;
mod tuning;
mod tunnel;

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ::webrtc::data_channel::{DataChannel, RTCDataChannelInit};
use ::webrtc::peer_connection::transport::DtlsTransport;
use ::webrtc::peer_connection::{
    PeerConnection, PeerConnectionBuilder, PeerConnectionEventHandler, RTCIceCandidateInit, RTCIceCandidateType,
    RTCIceConnectionState, RTCPeerConnectionIceEvent, RTCPeerConnectionState, RTCSessionDescription,
};
use rtc::peer_connection::configuration::RTCOfferOptions;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use troupe_protocol::TurnCredential;

pub(crate) use self::channel::{Arrival, Channel};
use self::runtime::{Round, TunedRuntime, Wiring};
pub(crate) use self::socket::receive_buffer_bytes;
use self::tunnel::UdpTurn;
use crate::addresses::with_free_ports;
use crate::sdp::{Candidate, Sdp};
use crate::servers::Server;
use crate::{IceConfig, LinkError, Path};

/// The driver waits while this many are unread.
const QUEUED_EVENTS: usize = 64;
/// Bounds the wait for a driver that has already stopped.
const LAST_WRITE: Duration = Duration::from_millis(500);
/// What actr uses on its lossy channel.
const LOSSY_RETRANSMISSIONS: u16 = 3;

pub(crate) enum Event {
    /// One of ours, to be sent to the peer.
    Candidate(String),
    PathFound,
    PathLost,
    /// The peer's DTLS certificate is not the one in its description.
    CertificateRejected,
    /// The peer opened it.
    Channel(Channel),
    Failed,
}

/// The servers for one round of ICE.
pub(crate) struct Servers {
    pub(crate) list: Vec<Server>,
    pub(crate) turn: TurnCredential,
}

impl Servers {
    fn round(&self) -> Arc<Round> {
        Round::new(if self.list.iter().any(|server| server.is_turn) { UdpTurn::Silent } else { UdpTurn::NotOffered })
    }
}

/// Asked again at each ICE restart, so that new addresses are found.
struct LocalAddresses(IceConfig, Vec<Server>);

impl ToSocketAddrs for LocalAddresses {
    type Iter = std::vec::IntoIter<SocketAddr>;

    fn to_socket_addrs(&self) -> io::Result<Self::Iter> {
        with_free_ports(&self.0.local_addresses(&self.1), self.0.ports.as_ref()).map(Vec::into_iter)
    }
}

struct Handler(mpsc::Sender<Event>, Arc<Wiring>);

impl Handler {
    async fn report(&self, event: Event) {
        // Nobody listens once the connection is dropped.
        let _ = self.0.send(event).await;
    }
}

#[async_trait::async_trait]
impl PeerConnectionEventHandler for Handler {
    async fn on_ice_candidate(&self, event: RTCPeerConnectionIceEvent) {
        if let Ok(init) = event.candidate.to_json() {
            self.report(Event::Candidate(init.candidate)).await;
        }
    }

    async fn on_ice_connection_state_change(&self, state: RTCIceConnectionState) {
        let is_connected = matches!(state, RTCIceConnectionState::Connected | RTCIceConnectionState::Completed);
        self.1.round().is_connected.store(is_connected, Ordering::Relaxed);
        self.report(if is_connected { Event::PathFound } else { Event::PathLost }).await;
    }

    async fn on_connection_state_change(&self, state: RTCPeerConnectionState) {
        if state == RTCPeerConnectionState::Failed {
            self.report(Event::Failed).await;
        }
    }

    async fn on_data_channel(&self, channel: Arc<dyn DataChannel>) {
        self.report(Event::Channel(Channel::new(channel, self.1.clone()))).await;
    }
}

/// One peer connection. Dropping it stops it without a word to the peer.
pub(crate) struct Connection {
    inner: Box<dyn PeerConnection>,
    events: mpsc::Receiver<Event>,
    wiring: Arc<Wiring>,
    _tail: AbortOnDropHandle<()>,
}

/// An offer that has been written, and changes nothing until it is applied.
pub(crate) struct Offer(RTCSessionDescription);

impl Offer {
    pub(crate) fn sdp(&self) -> Result<Sdp, LinkError> {
        Sdp::parse(&self.0.sdp)
    }
}

impl Connection {
    pub(crate) async fn open(ice: &IceConfig, servers: &Servers, lost_after: Duration) -> Result<Self, LinkError> {
        let wiring = Wiring::new(ice.clone(), servers.round());
        let (reports, events) = mpsc::channel(QUEUED_EVENTS);
        let building = PeerConnectionBuilder::new()
            .with_configuration(tuning::configuration(ice, &servers.list, &servers.turn))
            .with_setting_engine(tuning::settings(ice, lost_after))
            .with_data_channel_send_buffer_limit(tuning::SEND_BUFFER_BYTES)
            .with_runtime(Arc::new(TunedRuntime(wiring.clone())))
            .with_dedicated_reactor_pool_size(1)
            .with_handler(Arc::new(Handler(reports, wiring.clone())))
            .with_udp_addrs(vec![LocalAddresses(ice.clone(), servers.list.clone())])
            .build();
        let inner = building.await.map_err(|cause| LinkError::failed(format!("cannot bind a UDP socket: {cause}")))?;
        let _tail = AbortOnDropHandle::new(tokio::spawn(tail::watch(wiring.clone())));
        Ok(Self { inner: Box::new(inner), events, wiring, _tail })
    }

    /// Cancel-safe.
    pub(crate) async fn next(&mut self) -> Event {
        tokio::select! {
            event = self.events.recv() => event.unwrap_or(Event::Failed),
            () = self.wiring.certificate_rejected.notified() => Event::CertificateRejected,
        }
    }

    pub(crate) async fn open_channel(&self, label: &str, is_reliable: bool) -> Result<Channel, LinkError> {
        let max_retransmits = (!is_reliable).then_some(LOSSY_RETRANSMISSIONS);
        let options = RTCDataChannelInit { ordered: is_reliable, max_retransmits, ..Default::default() };
        let channel = self.inner.create_data_channel(label, Some(options)).await.map_err(LinkError::failed)?;
        Ok(Channel::new(channel, self.wiring.clone()))
    }

    pub(crate) async fn write_offer(&self, ice_restart: bool) -> Result<Offer, LinkError> {
        self.inner.create_offer(Some(RTCOfferOptions { ice_restart })).await.map(Offer).map_err(LinkError::failed)
    }

    /// Starts gathering candidates. For a restart, this is what drops the old path.
    pub(crate) async fn apply_offer(&self, offer: Offer) -> Result<(), LinkError> {
        self.inner.set_local_description(offer.0).await.map_err(LinkError::failed)
    }

    pub(crate) async fn apply_answer(&self, answer: &Sdp) -> Result<(), LinkError> {
        let answer = RTCSessionDescription::answer(answer.text.clone()).map_err(LinkError::failed)?;
        self.inner.set_remote_description(answer).await.map_err(LinkError::failed)
    }

    /// Applies the peer's offer, and starts gathering candidates.
    pub(crate) async fn answer(&self, offer: &Sdp) -> Result<Sdp, LinkError> {
        let offer = RTCSessionDescription::offer(offer.text.clone()).map_err(LinkError::failed)?;
        self.inner.set_remote_description(offer).await.map_err(LinkError::failed)?;
        let answer = self.inner.create_answer(None).await.map_err(LinkError::failed)?;
        let sdp = Sdp::parse(&answer.sdp)?;
        self.inner.set_local_description(answer).await.map_err(LinkError::failed)?;
        Ok(sdp)
    }

    /// Readies the restart that is about to be applied, with today's servers and TURN credential.
    pub(crate) async fn begin_round(&self, servers: &Servers) -> Result<(), LinkError> {
        *self.wiring.round.lock() = servers.round();
        let configuration = tuning::configuration(&self.wiring.ice, &servers.list, &servers.turn);
        self.inner.set_configuration(configuration).await.map_err(LinkError::failed)
    }

    /// Ignores a candidate that is malformed or that we may not contact.
    pub(crate) async fn add_candidate(&self, line: String) {
        let Some(candidate) = Candidate::parse(&line).filter(|it| self.wiring.ice.may_contact(it.address.ip())) else {
            return;
        };
        let added = self.inner.add_ice_candidate(RTCIceCandidateInit { candidate: line, ..Default::default() }).await;
        if added.is_ok() && candidate.is_relay {
            self.wiring.round().relays.lock().insert(candidate.address);
        }
        self.wiring.nudge();
    }

    async fn dtls(&self) -> Option<Arc<dyn DtlsTransport>> {
        Some(self.inner.sctp().await?.transport())
    }

    /// The SHA-256 of the certificate that the peer presented.
    pub(crate) async fn peer_fingerprint(&self) -> Option<[u8; 32]> {
        let certificates = self.dtls().await?.get_remote_certificates().await.ok()?;
        ring::digest::digest(&ring::digest::SHA256, certificates.first()?).as_ref().try_into().ok()
    }

    pub(crate) async fn path(&self) -> Option<Path> {
        let pair = self.dtls().await?.ice_transport().get_selected_candidate_pair().await.ok()??;
        let remote = SocketAddr::new(pair.remote().address.parse().ok()?, pair.remote().port);
        let is_relayed =
            pair.local().typ == RTCIceCandidateType::Relay || self.wiring.round().relays.lock().contains(&remote);
        Some(if is_relayed { Path::Relay } else { Path::Direct })
    }

    /// Tells the peer, and frees TURN allocations.
    pub(crate) async fn close(mut self) {
        self.events.close();
        // The library frees its allocations before it writes its last packets, so on a relayed path only what is
        // sent now gets out. Two passes of the driver hold one whole one.
        let written = async {
            for _ in 0..2 {
                let passed = self.wiring.passed.notified();
                self.wiring.nudge();
                passed.await;
            }
        };
        let _ = tokio::time::timeout(LAST_WRITE, written).await;
        if let Err(cause) = self.inner.close().await {
            tracing::debug!(%cause, "a connection did not close cleanly");
        }
    }
}
