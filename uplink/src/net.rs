//! What Troupe's other users of the network share with the uplink: judging addresses, dialling, and trust roots.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;

pub use crate::tls::{crypto_provider, system_roots};

/// The head start that each of a host's addresses gets over the next, as in RFC 8305.
const ADDRESS_STAGGER: Duration = Duration::from_millis(250);

/// Whether `ip` could be a stranger on the internet. The ranges kept for documentation count as public.
pub fn is_public(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => !matches!(
            ip.octets(),
            [0 | 10 | 127 | 224..=255, ..]
                | [100, 64..=127, ..]
                | [169, 254, ..]
                | [172, 16..=31, ..]
                | [192, 168, ..]
                | [192, 0, 0, _] // protocol assignments
                | [192, 88, 99, _] // 6to4 relays
                | [198, 18..=19, ..] // benchmarking
                | [168, 63, 129, 16] // Azure's services for the machine itself
        ),
        IpAddr::V6(ip) => match ip.segments() {
            // Teredo, 6to4 and ISATAP, which each hide an IPv4 address.
            [0x2001, 0..0x200, ..] | [0x2002, ..] | [_, _, _, _, 0 | 0x200, 0x5efe, _, _] => false,
            // Global unicast; the mapped, compatible and NAT64 forms lie outside it.
            [first, ..] => (0x2000..0x4000).contains(&first),
        },
    }
}

/// Takes whichever of a host's addresses answers first, so that a dead IPv6 route costs little.
pub async fn connect_to_any(addresses: impl IntoIterator<Item = SocketAddr>) -> io::Result<TcpStream> {
    let attempt = |(address, place)| async move {
        if place > 0 {
            tokio::time::sleep(ADDRESS_STAGGER * place).await;
        }
        TcpStream::connect(address).await
    };
    let mut attempts: FuturesUnordered<_> = addresses.into_iter().zip(0..16u32).map(attempt).collect();
    let mut failure = io::Error::other("its name has no address");
    while let Some(outcome) = attempts.next().await {
        match outcome {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
