//! What an allocation holds for a time: its own life, its permissions and its channels.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rtc_stun::error_code::{CODE_BAD_REQUEST, CODE_INSUFFICIENT_CAPACITY};

use super::message::Refusal;

/// RFC 8656's default. We grant no more, so that a vanished client soon frees its place.
pub(super) const LIFETIME: Duration = Duration::from_secs(600);
const PERMISSION_LIFETIME: Duration = Duration::from_secs(300);
const CHANNEL_LIFETIME: Duration = Duration::from_secs(600);
/// Of permissions, and of channels. One allocation serves one link, whose peer has a few candidates.
const MAX_PEERS: usize = 128;

const TOO_MANY_PEERS: Refusal = Refusal(CODE_INSUFFICIENT_CAPACITY, "This allocation has too many peers");

#[derive(Debug)]
pub(super) struct Lease {
    expires: Instant,
    permissions: HashMap<IpAddr, Instant>,
    channels: Vec<Channel>,
}

#[derive(Debug)]
struct Channel {
    number: u16,
    peer: SocketAddr,
    expires: Instant,
}

impl Lease {
    pub(super) fn new(now: Instant) -> Self {
        Self { expires: now + LIFETIME, permissions: HashMap::new(), channels: Vec::new() }
    }

    pub(super) fn refresh(&mut self, now: Instant) {
        self.expires = now + LIFETIME;
    }

    pub(super) fn is_live(&self, now: Instant) -> bool {
        now < self.expires
    }

    /// Permits all of `ips`, or none.
    pub(super) fn permit(&mut self, ips: &[IpAddr], now: Instant) -> Result<(), Refusal> {
        let mut permissions = self.permissions.clone();
        permissions.retain(|_, expires| now < *expires);
        permissions.extend(ips.iter().map(|&ip| (ip, now + PERMISSION_LIFETIME)));
        if permissions.len() > MAX_PEERS {
            return Err(TOO_MANY_PEERS);
        }
        self.permissions = permissions;
        Ok(())
    }

    pub(super) fn permits(&self, ip: IpAddr, now: Instant) -> bool {
        self.is_live(now) && self.permissions.get(&ip).is_some_and(|&expires| now < expires)
    }

    /// Takes the channel numbers of RFC 5766, which older clients use; RFC 8656 narrowed them.
    pub(super) fn bind(&mut self, number: u16, peer: SocketAddr, now: Instant) -> Result<(), Refusal> {
        self.channels.retain(|channel| now < channel.expires);
        let clashes = self.channels.iter().any(|channel| (channel.number == number) != (channel.peer == peer));
        if clashes || !(0x4000..0x8000).contains(&number) {
            return Err(Refusal(CODE_BAD_REQUEST, "The channel number is invalid, or it or the peer is taken"));
        }
        if self.peer_of(number, now).is_none() && self.channels.len() == MAX_PEERS {
            return Err(TOO_MANY_PEERS);
        }
        self.permit(&[peer.ip()], now)?;
        self.channels.retain(|channel| channel.number != number);
        self.channels.push(Channel { number, peer, expires: now + CHANNEL_LIFETIME });
        Ok(())
    }

    pub(super) fn peer_of(&self, number: u16, now: Instant) -> Option<SocketAddr> {
        self.channels.iter().find(|channel| channel.number == number && now < channel.expires).map(|found| found.peer)
    }

    pub(super) fn channel_of(&self, peer: SocketAddr, now: Instant) -> Option<u16> {
        self.channels.iter().find(|channel| channel.peer == peer && now < channel.expires).map(|found| found.number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(host: u8) -> SocketAddr {
        ([203, 0, 113, host], 9).into()
    }

    #[test]
    fn each_part_ends_at_its_own_time() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut lease = Lease::new(start);
        assert!(lease.bind(0x4000, peer(1), start).is_ok());
        assert_eq!([299, 300].map(|seconds| lease.permits(peer(1).ip(), at(seconds))), [true, false]);
        assert_eq!([599, 600].map(|seconds| lease.peer_of(0x4000, at(seconds))), [Some(peer(1)), None]);
        assert_eq!([599, 600].map(|seconds| lease.is_live(at(seconds))), [true, false]);

        assert!(lease.bind(0x4000, peer(1), at(500)).is_ok());
        assert!(!lease.permits(peer(1).ip(), at(600)));
        lease.refresh(at(500));
        assert!(lease.permits(peer(1).ip(), at(600)));
        assert_eq!(lease.channel_of(peer(1), at(1099)), Some(0x4000));
    }

    #[test]
    fn a_channel_joins_one_number_to_one_peer() {
        let now = Instant::now();
        let mut lease = Lease::new(now);
        let attempts = [(0x4000, 1), (0x4000, 2), (0x4001, 1), (0x3fff, 2), (0x8000, 2), (0x7fff, 2)];
        let bound = attempts.map(|(number, host)| lease.bind(number, peer(host), now).is_ok());
        assert_eq!(bound, [true, false, false, false, false, true]);
    }

    #[test]
    fn peers_are_bounded_and_old_ones_make_room() {
        let now = Instant::now();
        let mut lease = Lease::new(now);
        let ips: Vec<_> = (0..=128).map(|host| peer(host).ip()).collect();
        assert!(lease.permit(&ips, now).is_err() && !lease.permits(ips[0], now));
        assert!(lease.permit(&ips[1..], now).is_ok() && lease.permit(&ips[1..], now).is_ok());
        assert!(lease.permit(&ips[..1], now).is_err());
        assert!(lease.permit(&ips[..1], now + PERMISSION_LIFETIME).is_ok());

        let mut lease = Lease::new(now);
        let bound = (0..200).filter(|&port| lease.bind(0x4000 + port, (ips[0], port).into(), now).is_ok());
        assert_eq!(bound.count(), MAX_PEERS);
    }
}
