//! Which addresses a job's URL may lead to.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use if_addrs::IfAddr;
use ipnet::IpNet;
use troupe_uplink::net::is_public;

pub(super) struct Guard<'a> {
    allowed: &'a [IpNet],
    own: Vec<IpNet>,
}

impl<'a> Guard<'a> {
    /// Reads the interfaces anew, since they come and go.
    pub(super) fn of_this_machine(allowed: &'a [IpNet]) -> io::Result<Self> {
        let interfaces = if_addrs::get_if_addrs()?.into_iter().map(|interface| match interface.addr {
            IfAddr::V4(own) => (own.ip.into(), own.prefixlen),
            IfAddr::V6(own) => (own.ip.into(), own.prefixlen),
        });
        Ok(Self::new(allowed, interfaces))
    }

    fn new(allowed: &'a [IpNet], interfaces: impl IntoIterator<Item = (IpAddr, u8)>) -> Self {
        let subnet = |(ip, prefix): (IpAddr, u8)| {
            // DHCPv6 hands out /128s, though the neighbours share the /64.
            IpNet::new(ip, if ip.is_ipv6() { prefix.min(64) } else { prefix }).unwrap_or(ip.into())
        };
        Self { allowed, own: interfaces.into_iter().map(subnet).collect() }
    }

    pub(super) fn admits(&self, ip: IpAddr) -> bool {
        let ip = behind_nat64(ip.to_canonical());
        let is_in = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&ip));
        is_in(self.allowed) || (is_public(ip) && !is_for_documentation(ip) && !is_in(&self.own))
    }
}

/// A machine with only IPv6 reaches every IPv4 server through this prefix, so the address inside is what counts.
fn behind_nat64(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V6(ip) if ip.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            Ipv4Addr::from_bits(ip.to_bits() as u32).into()
        }
        _ => ip,
    }
}

/// The internet does not route these, so whatever answers at one is near.
fn is_for_documentation(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_documentation(),
        IpAddr::V6(ip) => matches!(ip.segments(), [0x2001, 0xdb8, ..] | [0x3fff, 0..0x1000, ..]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Judges address values. Nothing is dialled.
    fn check(allowed: &[&str], admitted: &str, refused: &str) {
        let allowed: Vec<IpNet> = allowed.iter().map(|network| network.parse().unwrap()).collect();
        let own = [("44.1.2.3", 24), ("45.0.0.7", 32), ("2a00:1:2:3::9", 128), ("2a00:5::1", 48)];
        let guard = Guard::new(&allowed, own.map(|(ip, prefix)| (ip.parse().unwrap(), prefix)));
        for (addresses, verdict) in [(admitted, true), (refused, false)] {
            for ip in addresses.split_whitespace() {
                assert_eq!(guard.admits(ip.parse().unwrap()), verdict, "{ip}");
            }
        }
    }

    #[test]
    fn special_ranges_are_refused_in_every_spelling() {
        check(
            &[],
            "9.255.255.255 11.0.0.0 100.128.0.0 172.32.0.0 2a00:9::1 ::ffff:11.0.0.1 64:ff9b::11.0.0.1",
            "0.0.0.0 127.0.0.1 10.0.0.1 172.16.0.1 192.168.0.1 169.254.169.254 100.100.100.200 168.63.129.16 \
             192.0.2.1 198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 fe80::1 fd00:ec2::254 ff02::1 2001:db8::1 \
             ::ffff:127.0.0.1 ::10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::b00:1 2002:a00:1::1 2001:0:1::1",
        );
    }

    #[test]
    fn the_machines_own_subnets_are_refused_though_public() {
        check(
            &[],
            "44.1.3.1 45.0.0.8 2a00:1:2:4::9 2a00:5:1::1",
            "44.1.2.3 44.1.2.254 ::ffff:44.1.2.1 64:ff9b::44.1.2.1 45.0.0.7 2a00:1:2:3::1 2a00:5:0:ff::1",
        );
    }

    #[test]
    fn the_provider_opens_only_what_it_names() {
        check(
            &["192.168.1.20/32", "44.1.2.0/25"],
            "192.168.1.20 ::ffff:192.168.1.20 44.1.2.3 11.0.0.1",
            "192.168.1.21 44.1.2.200 127.0.0.1",
        );
    }

    #[test]
    fn this_machine_refuses_each_of_its_addresses() {
        let guard = Guard::of_this_machine(&[]).unwrap();
        assert!(guard.own.iter().any(|network| network.contains(&IpAddr::from(Ipv4Addr::LOCALHOST))));
        assert!(guard.own.iter().all(|network| !guard.admits(network.addr())));
    }
}
