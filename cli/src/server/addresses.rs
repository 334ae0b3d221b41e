//! Works out the addresses that a server tells others, where its operator did not give them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use url::{Host, Url};

/// Interfaces that lead to this machine's own containers and guests.
const LOCAL_BRIDGES: [&str; 5] = ["docker", "br-", "virbr", "podman", "cni"];

/// The address at which others most likely reach a socket that is bound to `bound`.
pub(super) fn outward(bound: IpAddr) -> IpAddr {
    if !bound.is_unspecified() {
        return bound;
    }
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let usable = interfaces.iter().filter(|interface| bound.is_ipv6() || interface.ip().is_ipv4());
    best(usable.map(|interface| (interface.name.as_str(), interface.ip()))).unwrap_or(inward(bound))
}

fn best<'a>(interfaces: impl Iterator<Item = (&'a str, IpAddr)>) -> Option<IpAddr> {
    let ranked = interfaces.filter_map(|(name, ip)| {
        let (link_local, private) = match ip {
            IpAddr::V4(ip) => (ip.is_link_local(), ip.is_private()),
            IpAddr::V6(ip) => (ip.is_unicast_link_local(), ip.is_unique_local()),
        };
        let is_bridge = LOCAL_BRIDGES.iter().any(|prefix| name.starts_with(prefix));
        (!ip.is_loopback() && !link_local).then_some(((is_bridge, ip.is_ipv6(), private), ip))
    });
    ranked.min_by_key(|(rank, _)| *rank).map(|(_, ip)| ip)
}

/// The address at which this machine itself reaches a socket that is bound to `bound`.
pub(super) fn inward(bound: IpAddr) -> IpAddr {
    match bound {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        specific => specific,
    }
}

pub(super) fn url(tls: bool, ip: IpAddr, port: u16) -> Url {
    let scheme = if tls { "https" } else { "http" };
    Url::parse(&format!("{scheme}://{}", SocketAddr::new(ip, port))).expect("an address and a port make a URL")
}

pub(super) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(ip)) => ip.is_loopback(),
        Some(Host::Ipv6(ip)) => ip.is_loopback(),
        name => name == Some(Host::Domain("localhost")),
    }
}

/// What the public URL's host stands for, at most one address of each family that `bound` serves.
pub(super) async fn relay_addresses(public_url: &Url, bound: IpAddr) -> Vec<IpAddr> {
    let mut found: Vec<IpAddr> = match public_url.host() {
        _ if bound.is_loopback() => Vec::new(),
        Some(Host::Ipv4(ip)) => vec![ip.into()],
        Some(Host::Ipv6(ip)) => vec![ip.into()],
        Some(Host::Domain(name)) => match tokio::net::lookup_host((name, 0)).await {
            // A machine's own name often stands for loopback in its hosts file.
            Ok(addresses) => addresses.map(|address| address.ip()).filter(|ip| !ip.is_loopback()).collect(),
            Err(error) => {
                tracing::warn!(%error, "cannot look up {name}; if peers cannot reach the relay, set --turn-address");
                Vec::new()
            }
        },
        None => Vec::new(),
    };
    found.retain(|ip| ip.is_ipv4() == bound.is_ipv4() || bound == Ipv6Addr::UNSPECIFIED);
    found.sort_by_key(IpAddr::is_ipv6);
    found.dedup_by_key(|ip| ip.is_ipv6());
    if found.is_empty() { vec![outward(bound)] } else { found }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_address_beats_a_private_one_and_that_beats_a_bridge() {
        let mut interfaces = vec![
            ("lo", "127.0.0.1"),
            ("eth1", "169.254.0.9"),
            ("docker0", "172.17.0.1"),
            ("wlan0", "192.168.1.5"),
            ("eth0", "203.0.113.7"),
        ];
        for expected in [Some("203.0.113.7"), Some("192.168.1.5"), Some("172.17.0.1"), None] {
            let found = best(interfaces.iter().map(|(name, ip)| (*name, ip.parse().unwrap())));
            assert_eq!(found.map(|ip| ip.to_string()).as_deref(), expected);
            interfaces.pop();
        }
    }
}
