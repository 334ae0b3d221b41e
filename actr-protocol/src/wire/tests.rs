//! The bytes of Troupe's extensions, so that a change to them shows in a diff.

use crate::wire::actr::{DataChunk, Direction, IdentityClaims, Ping, Profile, RpcEnvelope};
use crate::wire::signaling::{KeyChallenge, signaling_to_actr};
use crate::wire::webrtc::{LinkProof, SessionDescription};
use crate::{AIdCredential, ErrorResponse, KeyCertificate};
use prost::Message;

/// Spaces in `expected` part the fields.
#[track_caller]
fn assert_bytes(message: &impl Message, expected: &str) {
    assert_eq!(hex::encode(message.encode_to_vec()), expected.replace(' ', ""));
}

#[test]
fn claims_and_credentials_are_pinned() {
    let claims = IdentityClaims {
        realm_id: 7,
        actor_id: "a".into(),
        expires_at: 9,
        holder_key: Some("h".into()),
        member_key: Some("m".into()),
        member_role: Some("r".into()),
        allow_bearer: Some(true),
        issued_at: Some(8),
    };
    assert_bytes(&claims, "0807 120161 1809 c23e0168 ca3e016d d23e0172 d83e01 e03e08");
    let certificate = KeyCertificate { key_id: 1, public_key: "k".into(), not_after: 9, signature: "s".into() };
    let credential = AIdCredential { key_certificate: Some(certificate), ..AIdCredential::default() };
    assert_bytes(&credential, "0800 1200 1a00 c23e0a 0801 12016b 1809 220173");
}

#[test]
fn signaling_extensions_are_pinned() {
    let profile = Profile {
        labels: [("a".into(), "b".into())].into(),
        resources: [("c".into(), 2.0)].into(),
        ..Profile::default()
    };
    let ping = Ping { profile: Some(profile), dependency_state: Some(1), ..Ping::default() };
    assert_bytes(&ping, "0800 1500000000 1d00000000 c23e16 0a060a0161120162 120c0a0163110000000000000040 c83e01");

    let mut challenge = Vec::new();
    signaling_to_actr::Payload::KeyChallenge(KeyChallenge { nonce: "n".into(), ..Default::default() })
        .encode(&mut challenge);
    assert_eq!(hex::encode(challenge), "c23e030a016e");

    let proof = LinkProof { signature: "s".into(), ..LinkProof::default() };
    let description = SessionDescription { proof: Some(proof), ..SessionDescription::default() };
    assert_bytes(&description, "0800 1200 c23e0b 0a06080012001a00 120173");
}

#[test]
fn stream_extensions_are_pinned() {
    let envelope =
        RpcEnvelope { opens_stream: Some(true), credit: Some(5), cancel: Some(true), ..RpcEnvelope::default() };
    assert_bytes(&envelope, "0a00 b20600 c00600 c03e01 c83e05 d03e01");
    let chunk = DataChunk {
        direction: Some(Direction::Response.into()),
        end: Some(true),
        error: Some(ErrorResponse::new(1, "e")),
        ..DataChunk::default()
    };
    assert_bytes(&chunk, "0a00 1000 1a00 c03e02 c83e01 d23e05 0801120165");
}
