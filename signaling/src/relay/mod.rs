//! Passing descriptions and candidates between two actors, and deciding which of them offers.

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use prost::Message;
use troupe_protocol::wire::actr::RoleAssignment;
use troupe_protocol::wire::signaling::actr_relay::Payload;
use troupe_protocol::wire::signaling::signaling_envelope::Flow;
use troupe_protocol::wire::signaling::{ActrRelay, SignalingEnvelope};
use troupe_protocol::wire::webrtc::session_description::Type;
use troupe_protocol::{AIdCredential, ErrorResponse, codes, printable};

use crate::outbox::envelope;
use crate::peer::Peer;

/// A description with media tracks and every candidate listed is a quarter of this.
const MAX_RELAY_BYTES: usize = 64 << 10;
/// W3C trace context asks for 512 bytes to be carried.
const MAX_TRACE_BYTES: usize = 512;

/// The W3C trace context of an envelope, which goes along with what is relayed.
#[derive(Default)]
pub(crate) struct Trace {
    pub(crate) parent: Option<String>,
    pub(crate) state: Option<String>,
}

/// Passes `relay` on to `found`: the actor with the target's full id, and whether it is listed. Returns what the
/// source is to be told, which is its own role if it asked.
pub(crate) fn pass_on(
    source: &Peer,
    found: Option<(Arc<Peer>, bool)>,
    mut relay: ActrRelay,
    trace: &Trace,
    now: Instant,
) -> Result<Option<Bytes>, ErrorResponse> {
    let purpose = purpose(&relay)?;
    let offline = |why: &str| {
        ErrorResponse::new(codes::NOT_FOUND, format!("{} is offline: {why}", printable(&relay.target.to_string())))
    };
    let (target, listed) = found.ok_or_else(|| offline("it is not connected to the server"))?;
    let invited = purpose == Purpose::Offer && target.invitations.lock().contains(&source.id, now);
    let starts_link = purpose != Purpose::FollowUp && !invited;
    check_access(source, &target, starts_link)?;
    if starts_link && !listed {
        return Err(offline("its heartbeats have stopped"));
    }

    relay.credential = AIdCredential::default();
    let mut own_role = None;
    if purpose == Purpose::Negotiation {
        let source_offers = offers(source, &target);
        if !source_offers {
            source.invitations.lock().add(&target.id, now);
        }
        let role = |is_offerer| Some(Payload::RoleAssignment(RoleAssignment { is_offerer, remote_fixed: None }));
        own_role = Some(sealed(ActrRelay { payload: role(source_offers), ..relay.clone() }, trace));
        relay.payload = role(!source_offers);
    }
    if !target.outbox.offer(sealed(relay, trace)) {
        let message = format!("the queue of {} is full: it is not reading its messages; try another", target.id);
        return Err(ErrorResponse::new(codes::SERVER_UNAVAILABLE, message));
    }
    Ok(own_role)
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Negotiation,
    Offer,
    /// Means something only within a link, or an attempt at one.
    FollowUp,
}

fn purpose(relay: &ActrRelay) -> Result<Purpose, ErrorResponse> {
    let bytes = relay.encoded_len();
    if bytes > MAX_RELAY_BYTES {
        let message = format!("the message is too large to relay: {bytes} bytes, and the limit is {MAX_RELAY_BYTES}");
        return Err(ErrorResponse::new(codes::TOO_LARGE, message));
    }
    let refuse = |code, message: &str| Err(ErrorResponse::new(code, message));
    match &relay.payload {
        _ if relay.source == relay.target => refuse(codes::BAD_REQUEST, "an actor cannot link to itself"),
        None => refuse(codes::BAD_REQUEST, "the relayed message is of no kind that this server knows"),
        Some(Payload::RoleAssignment(_)) => refuse(codes::FORBIDDEN, "only the server assigns roles"),
        Some(Payload::RoleNegotiation(pair)) if pair.from != relay.source || pair.to != relay.target => {
            refuse(codes::FORBIDDEN, "a role negotiation must be from its source and to its target")
        }
        Some(Payload::RoleNegotiation(_)) => Ok(Purpose::Negotiation),
        // A type we do not know reads as OFFER, here and at the target.
        Some(Payload::SessionDescription(description)) if description.r#type() == Type::Offer => Ok(Purpose::Offer),
        Some(
            Payload::SessionDescription(_)
            | Payload::IceCandidate(_)
            | Payload::IceRestartRequest(_)
            | Payload::LinkRefusal(_),
        ) => Ok(Purpose::FollowUp),
    }
}

/// Whatever does not start a link needs either ACL only. That takes no memory of who called whom, so an ICE restart
/// passes hours later, and after the server has restarted.
fn check_access(source: &Peer, target: &Peer, starts_link: bool) -> Result<(), ErrorResponse> {
    let deny = |message| Err(ErrorResponse::new(codes::FORBIDDEN, message));
    if !(target.terms.acl_admits(&source.id) || !starts_link && source.terms.acl_admits(&target.id)) {
        let realm = source.terms.realm_id;
        let from = if realm == target.terms.realm_id { String::new() } else { format!(" from realm {realm}") };
        return deny(format!("denied: the ACL of {} does not admit {}{from}", target.id.r#type, source.id.r#type));
    }
    for (strict, bearer) in [(source, target), (target, source)] {
        if !strict.terms.tolerates(&bearer.terms) {
            return deny(format!(
                "denied: {} holds a bearer credential, and {} is in a realm that does not allow bearers",
                bearer.id.r#type, strict.id.r#type
            ));
        }
    }
    Ok(())
}

/// Whether `one` makes the offer. The answer is the same whichever of the two asks.
fn offers(one: &Peer, other: &Peer) -> bool {
    if one.prefers_answering == other.prefers_answering { one.id > other.id } else { other.prefers_answering }
}

fn sealed(relay: ActrRelay, trace: &Trace) -> Bytes {
    let carried = |text: &Option<String>| text.as_ref().filter(|text| text.len() <= MAX_TRACE_BYTES).cloned();
    let (traceparent, tracestate) = (carried(&trace.parent), carried(&trace.state));
    SignalingEnvelope { traceparent, tracestate, ..envelope(None, Flow::ActrRelay(relay)) }.encode_to_vec().into()
}
