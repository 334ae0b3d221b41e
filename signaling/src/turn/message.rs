//! Reading and writing STUN messages, where `rtc-stun` leaves a check or a step to its caller.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rtc_stun::attributes::*;
use rtc_stun::error_code::{CODE_BAD_REQUEST, ErrorCode, ErrorCodeAttribute};
use rtc_stun::fingerprint::FINGERPRINT;
use rtc_stun::message::*;
use rtc_stun::xoraddr::XorMappedAddress;

/// The attributes that a client may require us to understand.
const UNDERSTOOD: [AttrType; 13] = [
    ATTR_USERNAME,
    ATTR_MESSAGE_INTEGRITY,
    ATTR_REALM,
    ATTR_NONCE,
    ATTR_CHANNEL_NUMBER,
    ATTR_LIFETIME,
    ATTR_XOR_PEER_ADDRESS,
    ATTR_DATA,
    ATTR_REQUESTED_ADDRESS_FAMILY,
    ATTR_EVEN_PORT,
    ATTR_REQUESTED_TRANSPORT,
    ATTR_DONT_FRAGMENT,
    ATTR_RESERVATION_TOKEN,
];
/// Keeps the reply that lists them small.
const MAX_UNKNOWN_LISTED: usize = 8;

/// An error code and its reason.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Refusal(pub(super) ErrorCode, pub(super) &'static str);

pub(super) const MALFORMED: Refusal = Refusal(CODE_BAD_REQUEST, "An attribute is missing or malformed");

/// The channel number and payload, if `datagram` is ChannelData. Any padding is cut off.
pub(super) fn channel_data(datagram: &[u8]) -> Option<(u16, &[u8])> {
    let (&[high @ 0x40..0x80, low, length_high, length_low], rest) = datagram.split_first_chunk()? else { return None };
    let payload = rest.get(..u16::from_be_bytes([length_high, length_low]).into())?;
    Some((u16::from_be_bytes([high, low]), payload))
}

pub(super) fn decode(datagram: &[u8]) -> Option<Message> {
    let mut message = Message::default();
    let is_whole = is_stun_message(datagram)
        && datagram[0] < 0x40
        && message.unmarshal_binary(datagram).is_ok()
        && datagram.len() == MESSAGE_HEADER_SIZE + message.length as usize;
    (is_whole && (!message.contains(ATTR_FINGERPRINT) || FINGERPRINT.check(&message).is_ok())).then_some(message)
}

/// The attributes up to MESSAGE-INTEGRITY. Anyone on the path could have added the rest.
fn covered(message: &Message) -> impl Iterator<Item = &RawAttribute> {
    message.attributes.0.iter().take_while(|attribute| attribute.typ != ATTR_MESSAGE_INTEGRITY)
}

pub(super) fn attribute(message: &Message, kind: AttrType) -> Option<&[u8]> {
    covered(message).find(|attribute| attribute.typ == kind).map(|attribute| &attribute.value[..])
}

/// An attribute that is `N` bytes long if it is there.
pub(super) fn sized<const N: usize>(message: &Message, kind: AttrType) -> Result<Option<[u8; N]>, Refusal> {
    attribute(message, kind).map(|value| value.try_into().map_err(|_| MALFORMED)).transpose()
}

/// Every XOR-PEER-ADDRESS.
pub(super) fn peers(message: &Message) -> impl Iterator<Item = Result<SocketAddr, Refusal>> {
    covered(message).filter(|attribute| attribute.typ == ATTR_XOR_PEER_ADDRESS).map(|attribute| {
        // The library reads only the first of a kind, and takes a short address for a whole one.
        if !matches!((attribute.value.get(1), attribute.value.len()), (Some(1), 8) | (Some(2), 20)) {
            return Err(MALFORMED);
        }
        let attributes = Attributes(vec![attribute.clone()]);
        let alone = Message { transaction_id: message.transaction_id, attributes, ..Message::default() };
        let mut peer = XorMappedAddress::default();
        peer.get_from_as(&alone, ATTR_XOR_PEER_ADDRESS).map_err(|_| MALFORMED)?;
        Ok(SocketAddr::new(peer.ip, peer.port))
    })
}

/// The value of UNKNOWN-ATTRIBUTES; empty if we understand all that we must.
pub(super) fn unknown_attributes(message: &Message) -> Vec<u8> {
    let kinds = covered(message).map(|attribute| attribute.typ);
    let unknown = kinds.filter(|kind| kind.required() && !UNDERSTOOD.contains(kind));
    unknown.take(MAX_UNKNOWN_LISTED).flat_map(|kind| kind.value().to_be_bytes()).collect()
}

fn start(method: Method, class: MessageClass, transaction_id: TransactionId) -> Message {
    let mut message = Message { typ: MessageType::new(method, class), transaction_id, ..Message::new() };
    message.write_header();
    message
}

pub(super) fn success(request: &Message) -> Message {
    start(request.typ.method, CLASS_SUCCESS_RESPONSE, request.transaction_id)
}

pub(super) fn failure(request: &Message, Refusal(code, reason): Refusal) -> Message {
    let mut reply = start(request.typ.method, CLASS_ERROR_RESPONSE, request.transaction_id);
    set(&mut reply, &ErrorCodeAttribute { code, reason: reason.into() });
    reply
}

pub(super) fn data_indication(peer: SocketAddr, payload: &[u8]) -> Message {
    let mut indication = start(METHOD_DATA, CLASS_INDICATION, TransactionId::new());
    add_address(&mut indication, ATTR_XOR_PEER_ADDRESS, peer);
    indication.add(ATTR_DATA, payload);
    indication
}

pub(super) fn add_address(message: &mut Message, kind: AttrType, address: SocketAddr) {
    let address = XorMappedAddress { ip: address.ip(), port: address.port() };
    address.add_to_as(message, kind).expect("every address can be written");
}

pub(super) fn add_lifetime(message: &mut Message, lifetime: Duration) {
    message.add(ATTR_LIFETIME, &(lifetime.as_secs() as u32).to_be_bytes());
}

/// The number that STUN gives the family of `ip`.
pub(super) fn family_of(ip: IpAddr) -> u8 {
    if ip.is_ipv4() { 1 } else { 2 }
}

pub(super) fn set(message: &mut Message, attribute: &impl Setter) {
    attribute.add_to(message).expect("our own attributes are short and in order");
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn channel_data_is_cut_to_its_length() {
        assert_eq!(channel_data(b"\x7f\xfe\0\x02hi\0\0"), Some((0x7ffe, &b"hi"[..])));
        assert_eq!(channel_data(b"\x40\0\0\x03hi"), None);
        assert_eq!(channel_data(b"\x80\0\0\0"), None);
    }

    #[test]
    fn what_follows_the_integrity_is_ignored() {
        let [signed, added] = ["[2001:db8::1]:1", "203.0.113.1:2"].map(|peer| peer.parse().unwrap());
        let mut message = data_indication(signed, b"");
        message.add(ATTR_MESSAGE_INTEGRITY, &[0; 20]);
        add_address(&mut message, ATTR_XOR_PEER_ADDRESS, added);
        message.add(ATTR_MESSAGE_INTEGRITY_SHA256, &[0; 32]);
        assert!(peers(&message).eq([Ok(signed)]));
        assert!(unknown_attributes(&message).is_empty());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_peer_address_is_read_back_as_it_was_sent_or_refused(
            family in 0..4u8,
            rest in prop::collection::vec(any::<u8>(), 0..24),
        ) {
            let value = [&[0, family][..], &rest].concat();
            let mut sent = start(METHOD_SEND, CLASS_INDICATION, TransactionId([7; 12]));
            sent.add(ATTR_XOR_PEER_ADDRESS, &value);
            prop_assert!(decode(&sent.raw[..sent.raw.len() - 1]).is_none());
            if let Ok(peer) = peers(&decode(&sent.raw).unwrap()).next().unwrap() {
                let mut again = success(&sent);
                add_address(&mut again, ATTR_XOR_PEER_ADDRESS, peer);
                prop_assert_eq!(attribute(&again, ATTR_XOR_PEER_ADDRESS), Some(&value[..]));
            }
        }
    }
}
