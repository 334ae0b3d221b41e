//! Recognising the few datagrams that our sockets act on.

use rtc::ice::attributes::priority::PriorityAttr;
use rtc::stun::error_code::{CODE_ALLOC_MISMATCH, ErrorCodeAttribute};
use rtc::stun::message::{Getter, Message, is_stun_message};

pub(super) const BINDING_REQUEST: [u8; 2] = [0x00, 0x01];
pub(super) const BINDING_SUCCESS: [u8; 2] = [0x01, 0x01];
pub(super) const ALLOCATE_REQUEST: [u8; 2] = [0x00, 0x03];
pub(super) const ALLOCATE_SUCCESS: [u8; 2] = [0x01, 0x03];
pub(super) const ALLOCATE_ERROR: [u8; 2] = [0x01, 0x13];
/// Passes for DTLS, which the library drops in silence when it comes from an unknown address.
pub(super) const FILLER: u8 = 23;

pub(super) fn is_stun(datagram: &[u8], kind: [u8; 2]) -> bool {
    datagram.starts_with(&kind) && is_stun_message(datagram)
}

/// By RFC 7983.
pub(super) fn is_dtls(datagram: &[u8]) -> bool {
    matches!(datagram.first(), Some(20..=63))
}

/// Whether this is an encrypted DTLS record of data, bare or on a TURN channel.
pub(super) fn is_data(datagram: &[u8]) -> bool {
    matches!(datagram, [23, ..] | [0x40..=0x7f, _, _, _, 23, ..])
}

/// The transaction id of a connectivity check or its answer, bare or wrapped for TURN. A request to a STUN server has
/// too few attributes to pass for one.
pub(super) fn check_id(datagram: &[u8], kind: [u8; 2]) -> Option<[u8; 12]> {
    const LARGEST_WRAPPED: usize = 400;
    let is_header =
        |header: &&[u8]| header[..2] == kind && matches!(header[2..8], [0, 32..=255, 0x21, 0x12, 0xa4, 0x42]);
    let datagram = Some(datagram).filter(|datagram| datagram.len() <= LARGEST_WRAPPED)?;
    datagram.windows(20).find(is_header)?[8..].try_into().ok()
}

/// Whether this is a connectivity check whose priority is that of a relay candidate.
pub(super) fn is_check_from_relay(datagram: &[u8]) -> bool {
    let mut priority = PriorityAttr::default();
    decode(datagram, BINDING_REQUEST).is_some_and(|check| priority.get_from(&check).is_ok() && priority.0 >> 24 == 0)
}

/// Whether a TURN server is saying that it still holds an allocation for our address and port.
pub(super) fn is_allocation_mismatch(datagram: &[u8]) -> bool {
    let mut error = ErrorCodeAttribute::default();
    decode(datagram, ALLOCATE_ERROR)
        .is_some_and(|reply| error.get_from(&reply).is_ok() && error.code == CODE_ALLOC_MISMATCH)
}

fn decode(datagram: &[u8], kind: [u8; 2]) -> Option<Message> {
    let mut message = is_stun(datagram, kind).then(Message::new)?;
    message.unmarshal_binary(datagram).ok().map(|()| message)
}

/// Whether this holds a plaintext DTLS `bad_certificate` alert, bare or wrapped for TURN.
pub(super) fn is_bad_certificate_alert(datagram: &[u8]) -> bool {
    const LARGEST_WRAPPED: usize = 80;
    datagram.len() <= LARGEST_WRAPPED
        && datagram.windows(15).any(|record| matches!(record, [21, 0xfe, 0xfd, 0, 0, .., 0, 2, 2, 42]))
}
