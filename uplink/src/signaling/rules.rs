//! What both ends of the signaling socket must agree on.

use std::time::SystemTime;

use bytes::Bytes;
use troupe_protocol::wire::signaling::SignalingEnvelope;
use troupe_protocol::wire::signaling::signaling_envelope::Flow;
use troupe_protocol::{ActrId, BadSignature, PublicKey, Purpose, SecretKey};

pub const PATH: &str = "/signaling/ws";
pub const ENVELOPE_VERSION: u32 = 1;
/// The largest message to the server, which ends a socket rather than read more. It fits a Ping with
/// [`MAX_LINKED_PEERS`] ids of the greatest length.
pub const MAX_MESSAGE_BYTES: usize = 256 << 10;
/// The server cuts lists short to stay under this. It fits 1,000 candidates with 3 KiB of details each.
pub const MAX_REPLY_BYTES: usize = 4 << 20;
/// The linked peers that one Ping may ask about. An actor with more sends several Pings.
pub const MAX_LINKED_PEERS: usize = 1000;

const KEY_PROOF: Purpose = Purpose::new("troupe/v1/signaling");

pub fn envelope(id: u64, reply_for: Option<String>, flow: Flow) -> SignalingEnvelope {
    SignalingEnvelope {
        envelope_version: ENVELOPE_VERSION,
        envelope_id: id.to_string(),
        reply_for,
        timestamp: SystemTime::now().into(),
        traceparent: None,
        tracestate: None,
        flow: Some(flow),
    }
}

/// Answers a key challenge. The root key is signed too, so that one server cannot pass the answer on to another.
pub fn prove_key(holder: &SecretKey, root: &PublicKey, nonce: &[u8], id: &ActrId) -> Bytes {
    holder.sign(KEY_PROOF, &[root.as_bytes(), nonce, id.to_string().as_bytes()])
}

pub fn check_key_proof(
    holder: &PublicKey,
    root: &PublicKey,
    nonce: &[u8],
    id: &ActrId,
    signature: &[u8],
) -> Result<(), BadSignature> {
    holder.verify(KEY_PROOF, &[root.as_bytes(), nonce, id.to_string().as_bytes()], signature)
}
