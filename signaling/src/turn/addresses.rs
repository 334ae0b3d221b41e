//! Which peers may be relayed to, and where relay sockets bind.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use troupe_uplink::net::is_public;

use super::TurnConfig;

/// The server's addresses, and the rules that follow from them.
#[derive(Debug)]
pub(super) struct Addresses {
    listen: SocketAddr,
    relay_ips: Vec<IpAddr>,
    interfaces: Vec<IpAddr>,
    allowed: Vec<IpNet>,
}

impl Addresses {
    /// `interfaces` holds every address that the machine owns.
    pub(super) fn new(config: &TurnConfig, interfaces: Vec<IpAddr>) -> Self {
        let (relay_ips, allowed) = (config.relay_ips.clone(), config.allow_peers.clone());
        Self { listen: config.listen, relay_ips, interfaces, allowed }
    }

    pub(super) fn is_relay_ip(&self, ip: IpAddr) -> bool {
        self.relay_ips.contains(&ip)
    }

    /// A permission names no port, so one for a relay address is always granted: other allocations live there.
    pub(super) fn may_permit(&self, ip: IpAddr) -> bool {
        self.is_relay_ip(ip) || self.is_open(ip)
    }

    /// Whether datagrams may pass between a relay socket and `peer`. Never the listener, which would make a loop.
    pub(super) fn may_reach(&self, peer: SocketAddr) -> bool {
        let is_listener = peer.port() == self.listen.port() && self.is_own(peer.ip());
        peer.port() != 0 && !is_listener && self.is_open(peer.ip())
    }

    /// The address to bind so that datagrams for `relay_ip` arrive.
    pub(super) fn bind_ip(&self, relay_ip: IpAddr) -> IpAddr {
        let listen = self.listen.ip().to_canonical();
        let (loopback, any): (IpAddr, IpAddr) = match relay_ip {
            IpAddr::V4(_) => (Ipv4Addr::LOCALHOST.into(), Ipv4Addr::UNSPECIFIED.into()),
            IpAddr::V6(_) => (Ipv6Addr::LOCALHOST.into(), Ipv6Addr::UNSPECIFIED.into()),
        };
        if relay_ip.is_loopback() || (!listen.is_loopback() && self.interfaces.contains(&relay_ip)) {
            relay_ip
        } else if listen.is_ipv4() == relay_ip.is_ipv4() {
            listen
        } else if listen.is_loopback() {
            loopback
        } else {
            any
        }
    }

    fn is_open(&self, ip: IpAddr) -> bool {
        (is_public(ip) && !self.is_own(ip)) || self.allowed.iter().any(|network| network.contains(&ip))
    }

    fn is_own(&self, ip: IpAddr) -> bool {
        let ip = ip.to_canonical();
        ip.is_loopback()
            || ip.is_unspecified()
            || ip == self.listen.ip()
            || self.is_relay_ip(ip)
            || self.interfaces.contains(&ip)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    fn addresses(listen: &str, allowed: &[&str]) -> Addresses {
        let config = TurnConfig::new(listen.parse().unwrap(), vec![ip("203.0.113.1")])
            .allow_peers(allowed.iter().map(|network| network.parse().unwrap()).collect());
        Addresses::new(&config, vec![ip("198.51.100.1"), ip("10.0.0.1"), ip("2001:db8::1")])
    }

    #[test]
    fn only_public_addresses_are_open() {
        let addresses = addresses("[::]:3478", &[]);
        let closed = "0.0.0.0 0.1.2.3 10.9.9.9 100.64.0.1 100.127.255.255 127.0.0.2 169.254.1.1 172.16.0.1 172.31.9.9 \
            192.168.1.1 192.0.0.8 198.19.0.1 224.0.0.251 240.0.0.1 255.255.255.255 :: ::1 fe80::1 fec0::1 fd00::1 \
            ff02::1 ::ffff:10.0.0.2 ::ffff:203.0.113.1 ::10.0.0.2 ::ffff:0:10.0.0.2 64:ff9b::10.0.0.2 64:ff9b:1::1 \
            2002:a00:2::1 2001:0:1:2::1 2001:db8::5efe:10.0.0.2 2001:db8::200:5efe:10.0.0.2 198.51.100.1 2001:db8::1";
        for peer in closed.split_whitespace().map(ip) {
            assert!(!addresses.may_permit(peer) && !addresses.may_reach((peer, 9).into()), "{peer}");
        }
        let open = "100.63.255.255 100.128.0.0 172.32.0.1 192.0.2.9 198.51.100.2 203.0.113.2 2001:db8::2 3fff::1";
        for peer in open.split_whitespace().map(ip) {
            assert!(addresses.may_permit(peer) && addresses.may_reach((peer, 9).into()), "{peer}");
        }
    }

    #[test]
    fn the_relay_address_may_be_permitted_but_not_reached() {
        let addresses = addresses("[::]:3478", &[]);
        assert!(addresses.may_permit(ip("203.0.113.1")));
        assert!(!addresses.may_reach("203.0.113.1:53".parse().unwrap()));
    }

    #[test]
    fn the_operator_can_open_anything_but_the_listener() {
        let addresses = addresses("[::]:3478", &["10.0.0.0/8", "203.0.113.1/32", "127.0.0.0/8"]);
        let reaches = |peer: &str| addresses.may_reach(peer.parse().unwrap());
        assert_eq!(["10.0.0.2:3478", "10.0.0.1:9", "203.0.113.1:9"].map(reaches), [true; 3]);
        assert_eq!(["10.0.0.1:3478", "203.0.113.1:3478", "127.0.0.9:3478", "192.168.0.1:9"].map(reaches), [false; 4]);
    }

    #[test]
    fn relay_sockets_bind_as_narrowly_as_they_can() {
        for (listen, relay_ip, bound) in [
            ("[::]:1", "198.51.100.1", "198.51.100.1"),
            ("[::]:1", "203.0.113.1", "0.0.0.0"),
            ("0.0.0.0:1", "2001:db8::9", "::"),
            ("10.0.0.1:1", "203.0.113.1", "10.0.0.1"),
            ("127.0.0.1:1", "198.51.100.1", "127.0.0.1"),
            ("127.0.0.1:1", "2001:db8::1", "::1"),
            ("[::1]:1", "203.0.113.1", "127.0.0.1"),
        ] {
            assert_eq!(addresses(listen, &[]).bind_ip(ip(relay_ip)), ip(bound), "{listen} {relay_ip}");
        }
    }
}
