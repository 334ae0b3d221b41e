//! The library's settings. `docs/transport.md` gives the reasons at more length.

use std::time::Duration;

use rtc::ice::mdns::MulticastDnsMode;
use troupe_protocol::TurnCredential;
use webrtc::peer_connection::{
    RTCConfiguration, RTCConfigurationBuilder, RTCIceServer, RTCIceTransportPolicy, SettingEngine, SettingEngineBuilder,
};

use super::{socket, tunnel};
use crate::IceConfig;
use crate::servers::Server;

/// Unacknowledged bytes on one channel, beyond which its sender waits. Enough for 100 MB/s at 20 ms.
pub(super) const SEND_BUFFER_BYTES: usize = 2 << 20;
/// Two frames, without which SCTP stalls between them.
const MIN_WINDOW_BYTES: usize = 128 << 10;
/// The library's 200 ms would add that much to most connections.
const CHECK_INTERVAL: Duration = Duration::from_millis(25);
/// Keeps a pair alive for 20 s, past every deadline of ours.
const CHECKS_PER_PAIR: u16 = 800;
/// How long a working relay waits for a direct path to show itself: a few round trips across the world.
const DIRECT_HEAD_START: Duration = Duration::from_secs(1);

/// `lost_after` is how long the peer may be silent before its path counts as lost.
pub(super) fn settings(ice: &IceConfig, lost_after: Duration) -> SettingEngine {
    // A window that the socket cannot hold overruns it, and every such loss costs SCTP a second.
    let window = (socket::receive_buffer_bytes() / 4 * 3).max(MIN_WINDOW_BYTES);
    // Zero means that ICE never gives up by itself; our own timers decide that.
    let (never_fail, keep_alive) = (Duration::ZERO, lost_after * 2 / 5);
    // A minute by default. At the library's five, one refresh that is lost or meets a stale nonce ends the relay.
    let turn_refresh = (lost_after * 12).min(Duration::from_secs(60));
    SettingEngineBuilder::new()
        .with_multicast_dns_mode(MulticastDnsMode::Disabled)
        .with_ice_timeouts(Some(lost_after), Some(never_fail), Some(keep_alive))
        .with_ice_connection_attempts(Some(CHECK_INTERVAL), Some(CHECKS_PER_PAIR))
        .with_srflx_acceptance_min_wait(Some(Duration::ZERO))
        .with_prflx_acceptance_min_wait(Some(Duration::ZERO))
        .with_relay_acceptance_min_wait(Some(if ice.relay_only { Duration::ZERO } else { DIRECT_HEAD_START }))
        .with_turn_allocation_refresh_interval_cap(turn_refresh)
        .with_discard_local_candidates_during_ice_restart(true)
        .with_sctp_max_receive_buffer_size(window as u32)
        .with_sctp_weighted_fair_queueing(true)
        .build()
}

pub(super) fn configuration(ice: &IceConfig, servers: &[Server], turn: &TurnCredential) -> RTCConfiguration {
    // A TURN server answers STUN too.
    let mut urls: Vec<_> = servers.iter().map(|server| format!("stun:{}", server.address)).collect();
    if !turn.username.is_empty() && !turn.password.is_empty() {
        let over_udp = servers.iter().filter(|server| server.is_turn).map(|server| server.address);
        let tunnelled = tunnel::ADDRESSES.into_iter().filter(|_| ice.tunnel.is_some());
        urls.extend(over_udp.chain(tunnelled).map(|address| format!("turn:{address}")));
    }
    urls.sort();
    urls.dedup();
    let server = RTCIceServer { urls, username: turn.username.clone(), credential: turn.password.clone() };
    let policy = if ice.relay_only { RTCIceTransportPolicy::Relay } else { RTCIceTransportPolicy::All };
    RTCConfigurationBuilder::new().with_ice_servers(vec![server]).with_ice_transport_policy(policy).build()
}
