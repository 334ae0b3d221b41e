//! The few things we read from SDP and candidate lines.

use std::net::{IpAddr, SocketAddr};

use crate::LinkError;

/// A data-only description is under 1 KiB; a browser's with all its candidates is a few.
const MAX_SDP_BYTES: usize = 32 << 10;
/// RFC 8839's limit on an `ice-ufrag`.
pub(crate) const MAX_UFRAG_BYTES: usize = 256;
pub(crate) const MAX_CANDIDATE_BYTES: usize = 512;

/// A session description, with its candidates taken out so that they pass the same checks as trickled ones.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Sdp {
    pub(crate) text: String,
    pub(crate) ufrag: String,
    /// The SHA-256 of its writer's DTLS certificate.
    pub(crate) fingerprint: [u8; 32],
    /// Grows with each description of one connection.
    pub(crate) version: u64,
    pub(crate) candidates: Vec<String>,
}

impl Sdp {
    pub(crate) fn parse(text: &str) -> Result<Self, LinkError> {
        let malformed = |fault: &str| LinkError::Failed(format!("the session description {fault}"));
        if text.len() > MAX_SDP_BYTES {
            return Err(malformed("is over 32 KiB"));
        }
        let values = |prefix: &'static str| text.lines().filter_map(move |line| line.strip_prefix(prefix));
        let ufrag = values("a=ice-ufrag:").next().filter(|ufrag| ufrag.len() <= MAX_UFRAG_BYTES);
        let mut fingerprints = values("a=fingerprint:").map(parse_fingerprint);
        let fingerprint = fingerprints.next().flatten().filter(|first| fingerprints.all(|other| other == Some(*first)));
        let is_about_candidates = |line: &str| line.starts_with("a=candidate:") || line == "a=end-of-candidates";
        Ok(Self {
            text: text.lines().filter(|line| !is_about_candidates(line)).flat_map(|line| [line, "\r\n"]).collect(),
            ufrag: ufrag.ok_or_else(|| malformed("has no valid ice-ufrag"))?.into(),
            fingerprint: fingerprint.ok_or_else(|| malformed("must have exactly one SHA-256 DTLS fingerprint"))?,
            version: values("o=").next().and_then(|origin| origin.split(' ').nth(2)?.parse().ok()).unwrap_or(0),
            candidates: values("a=candidate:").map(|rest| format!("candidate:{rest}")).collect(),
        })
    }

    /// The text with `version` in its origin. The library puts the clock's nanoseconds there, which do not grow.
    pub(crate) fn numbered(&self, version: u64) -> String {
        let origin = format!("o=- 1 {version} IN IP4 0.0.0.0");
        self.text.lines().flat_map(|line| [if line.starts_with("o=") { &origin } else { line }, "\r\n"]).collect()
    }
}

fn parse_fingerprint(value: &str) -> Option<[u8; 32]> {
    let (_, digits) = value.split_once(' ').filter(|(hash, _)| hash.eq_ignore_ascii_case("sha-256"))?;
    hex::FromHex::from_hex(digits.replace(':', "")).ok()
}

/// A UDP candidate with a numeric address. Others are of no use to us.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub(crate) address: SocketAddr,
    pub(crate) is_host: bool,
    pub(crate) is_relay: bool,
}

impl Candidate {
    pub(crate) fn parse(line: &str) -> Option<Self> {
        let words: Vec<_> = line.split_whitespace().take(8).collect();
        let [_, _, transport, _, ip, port, "typ", kind] = words[..] else {
            return None;
        };
        let address = SocketAddr::new(ip.parse().ok()?, port.parse().ok()?);
        let candidate = Self { address, is_host: kind == "host", is_relay: kind == "relay" };
        transport.eq_ignore_ascii_case("udp").then_some(candidate)
    }

    /// The line that offers this host candidate's port at `public`.
    pub(crate) fn advertised_at(&self, public: IpAddr) -> String {
        /// That of a server-reflexive candidate (RFC 8445, 5.1.2.1).
        const PRIORITY: u32 = (100 << 24) + (65_535 << 8) + 255;
        let (base, port) = (self.address.ip(), self.address.port());
        format!("candidate:advertised 1 udp {PRIORITY} {public} {port} typ srflx raddr {base} rport {port}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fingerprint(digits: &str) -> String {
        format!("a=fingerprint:sha-256 {}\r\n", [digits; 32].join(":"))
    }

    #[test]
    fn candidates_are_taken_out_and_the_version_is_ours_to_set() {
        let head = format!("o=- 5 9 IN IP4 0.0.0.0\r\na=ice-ufrag:abcd\r\n{}", fingerprint("aB"));
        let sdp = Sdp::parse(&format!("{head}a=candidate:1 1 UDP 5 ::1 9 typ relay\na=end-of-candidates")).unwrap();
        assert_eq!((&sdp.text, sdp.ufrag.as_str(), sdp.fingerprint, sdp.version), (&head, "abcd", [0xab; 32], 9));
        let relay = Candidate { address: "[::1]:9".parse().unwrap(), is_host: false, is_relay: true };
        assert_eq!(Candidate::parse(&sdp.candidates[0]), Some(relay));
        assert_eq!(Sdp::parse(&sdp.numbered(2)).unwrap().version, 2);
    }

    #[test]
    fn a_description_needs_a_ufrag_and_one_fingerprint() {
        let two = fingerprint("ab") + &fingerprint("cd");
        for rest in ["", "a=fingerprint:sha-1 AB", &two, &(fingerprint("ab") + &"x".repeat(MAX_SDP_BYTES))] {
            assert!(Sdp::parse(&format!("a=ice-ufrag:abcd\r\n{rest}")).is_err());
        }
        assert!(Sdp::parse(&fingerprint("ab")).is_err());
    }

    #[test]
    fn tcp_and_named_candidates_are_of_no_use() {
        for line in ["", "candidate:1 1 tcp 5 ::1 9 typ host", "candidate:1 1 udp 5 x.local 9 typ host"] {
            assert_eq!(Candidate::parse(line), None);
        }
    }
}
