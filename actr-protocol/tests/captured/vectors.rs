//! Troupe against bytes captured from actr 0.4.21, read from the folder that `TROUPE_VECTORS` names.

use std::collections::HashMap;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use prost::Message;
use prost_reflect::DynamicMessage;
use serde_json::Value;
use sha2::{Digest, Sha256};
use troupe_protocol::fingerprint::service_spec;
use troupe_protocol::framing::{Reassembler, frames};
use troupe_protocol::wire::{actr, signaling};
use troupe_protocol::{AIdCredential, ActrId, ActrType, ActrUri, CredentialError, PublicKey, TurnCredential};

fn read(name: &str) -> String {
    let folder = PathBuf::from(std::env::var_os("TROUPE_VECTORS").expect("TROUPE_VECTORS names the vectors' folder"));
    // The folder of actr's vectors, or the one above it.
    let path = if folder.join("actr").is_dir() { folder.join("actr").join(name) } else { folder.join(name) };
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()))
}

fn json(name: &str) -> Value {
    serde_json::from_str(&read(name)).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(text(value)).unwrap()
}

#[track_caller]
fn list(value: &Value, expected_length: usize) -> &[Value] {
    let items = value.as_array().unwrap();
    assert_eq!(items.len(), expected_length);
    items
}

fn decode<M: Message + Default>(captured: &Value) -> M {
    M::decode(&bytes(&captured["hex"])[..]).unwrap()
}

/// Every object under `value` that holds an encoded message.
fn captured_messages(value: &Value) -> Vec<&Value> {
    match value {
        Value::Object(members) if members.contains_key("hex") => vec![value],
        Value::Object(members) => members.values().flat_map(captured_messages).collect(),
        Value::Array(items) => items.iter().flat_map(captured_messages).collect(),
        _ => Vec::new(),
    }
}

fn reencode(captured: &Value) -> Vec<u8> {
    match text(&captured["message"]) {
        "actr.RegisterRequest" => decode::<actr::RegisterRequest>(captured).encode_to_vec(),
        "actr.RegisterResponse" => decode::<actr::RegisterResponse>(captured).encode_to_vec(),
        "actr.RenewCredentialRequest" => decode::<actr::RenewCredentialRequest>(captured).encode_to_vec(),
        "actr.RenewCredentialResponse" => decode::<actr::RenewCredentialResponse>(captured).encode_to_vec(),
        "actr.IdentityClaims" => decode::<actr::IdentityClaims>(captured).encode_to_vec(),
        "actr.RpcEnvelope" => decode::<actr::RpcEnvelope>(captured).encode_to_vec(),
        "actr.DataChunk" => decode::<actr::DataChunk>(captured).encode_to_vec(),
        "signaling.SignalingEnvelope" => decode::<signaling::SignalingEnvelope>(captured).encode_to_vec(),
        other => panic!("no type for {other}"),
    }
}

#[test]
#[ignore = "needs TROUPE_VECTORS; run scripts/test"]
fn every_message_reencodes_to_its_bytes_and_means_what_its_json_says() {
    let pool = troupe_proto::compiler().open_files(troupe_proto::ACTR_FILES).unwrap().descriptor_pool();
    let files = [
        ("ais.json", 18),
        ("signaling.json", 22),
        ("datachannel.json", 10),
        ("direct_ws.json", 2),
        ("credential.json", 1),
    ];
    for (name, count) in files {
        let file = json(name);
        let messages = captured_messages(&file);
        assert_eq!(messages.len(), count, "{name}");
        for captured in messages {
            let encoded = bytes(&captured["hex"]);
            assert_eq!(hex::encode(reencode(captured)), hex::encode(&encoded), "{name}");
            let descriptor = pool.get_message_by_name(text(&captured["message"])).unwrap();
            // A field that our schema lacks fails here: unknown in the JSON, or left over from the bytes.
            let from_json = DynamicMessage::deserialize(descriptor.clone(), &captured["decoded"]).unwrap();
            let from_bytes = DynamicMessage::decode(descriptor, &encoded[..]).unwrap();
            assert_eq!(from_bytes.to_text_format(), from_json.to_text_format(), "{name}");
            assert_eq!(from_bytes.encode_to_vec(), from_json.encode_to_vec(), "{name}");
        }
    }
}

fn signing_key() -> PublicKey {
    text(&json("credential.json")["public_key_hex"]).parse().unwrap()
}

#[test]
#[ignore = "needs TROUPE_VECTORS; run scripts/test"]
fn the_credential_verifies_also_as_the_signaling_url_carries_it() {
    let vector = json("credential.json");
    let (_, query) = text(&vector["signaling_request_target"]).split_once('?').unwrap();
    let query: HashMap<_, _> = url::form_urlencoded::parse(query.as_bytes()).into_owned().collect();
    let credential = AIdCredential {
        key_id: query["key_id"].parse().unwrap(),
        claims: STANDARD.decode(&query["claims"]).unwrap().into(),
        signature: STANDARD.decode(&query["signature"]).unwrap().into(),
        key_certificate: None,
    };
    assert_eq!(credential.key_id, vector["key_id"]);
    assert_eq!(credential.claims, bytes(&vector["claims"]["hex"]));
    assert_eq!(credential.signature, bytes(&vector["signature_hex"]));

    let identity = credential.verify_signature(&signing_key()).unwrap();
    assert_eq!([&identity.id.to_string(), &query["actor_id"]], [text(&vector["actor_id"]); 2]);
    assert_eq!(identity.expires_at.to_string(), text(&vector["claims"]["decoded"]["expires_at"]));
    assert_eq!((identity.holder_key, identity.member), (None, None));
    assert_eq!(identity.check_time(identity.expires_at - 1, 0), Ok(()));
    assert_eq!(identity.check_time(identity.expires_at, 0), Err(CredentialError::Expired { ago_secs: 0 }));
}

#[test]
#[ignore = "needs TROUPE_VECTORS; run scripts/test"]
fn every_issued_credential_verifies_and_we_issue_the_same_turn_login() {
    use actr::{register_response, renew_credential_response};
    let turn = &json("credential.json")["turn"];
    let secret = text(&turn["throwaway_secret"]).as_bytes();
    assert_eq!(troupe_protocol::turn_password(secret, text(&turn["username"])), text(&turn["password"]));

    let exchanges = json("ais.json");
    let granted = list(&exchanges, 9).iter().filter_map(|exchange| match text(&exchange["path"]) {
        "/ais/register" => match decode::<actr::RegisterResponse>(&exchange["response"]).result? {
            register_response::Result::Success(grant) => Some(grant),
            register_response::Result::Error(_) => None,
        },
        _ => match decode::<actr::RenewCredentialResponse>(&exchange["response"]).result? {
            renew_credential_response::Result::Success(grant) => Some(grant),
            renew_credential_response::Result::Error(_) => None,
        },
    });
    let granted: Vec<_> = granted.collect();
    assert_eq!(granted.len(), 5);
    for grant in granted {
        let identity = grant.credential.verify_signature(&PublicKey::from_slice(&grant.signing_pubkey).unwrap());
        let identity = identity.unwrap();
        assert_eq!(identity.id, grant.actr_id);
        assert_eq!(TurnCredential::issue(secret, &identity.id, identity.expires_at), grant.turn_credential);
    }
}

/// Checks that `message` is cut into the captured frames, and that those join into it.
fn assert_frames(message: &[u8], captured: &[Vec<u8>]) {
    let message_id = u32::from_be_bytes(captured[0][..4].try_into().unwrap());
    assert!(frames(message_id, message).unwrap().eq(captured.iter().map(|frame| &frame[..])));
    let mut reassembler = Reassembler::default();
    let joined: Vec<_> = captured.iter().filter_map(|frame| reassembler.push(frame.clone().into()).unwrap()).collect();
    assert!(joined == [message]);
}

#[test]
#[ignore = "needs TROUPE_VECTORS; run scripts/test"]
fn data_channel_frames_match_both_ways() {
    let file = json("datachannel.json");
    let (fragmented, whole): (Vec<_>, Vec<_>) = list(&file, 12).iter().partition(|item| item["fragments"].is_array());
    assert_eq!(fragmented.len(), 2);
    for captured in whole {
        assert_frames(&bytes(&captured["hex"]), &[bytes(&captured["frame_hex"])]);
    }
    for captured in fragmented {
        let [length, salt] = ["payload_len", "payload_salt"].map(|key| captured[key].as_u64().unwrap());
        let payload: Vec<u8> = (0..length).map(|index| ((index + salt) % 251) as u8).collect();
        let [before, after] = ["before_payload_hex", "after_payload_hex"].map(|key| bytes(&captured[key]));
        let message = [&before[..], &payload, &after].concat();
        assert_eq!(hex::encode(Sha256::digest(&message)), captured["envelope_sha256"]);
        let envelope = actr::RpcEnvelope::decode(&message[..]).unwrap();
        assert!(envelope.payload() == payload && envelope.encode_to_vec() == message);

        let fragments = captured["fragments"].as_array().unwrap().iter().zip(message.chunks(65_527));
        let rebuilt = fragments.map(|(fragment, body)| {
            let frame = [&bytes(&fragment["header_hex"])[..], body].concat();
            assert_eq!(frame.len(), fragment["frame_len"]);
            assert_eq!(hex::encode(Sha256::digest(&frame)), fragment["frame_sha256"]);
            frame
        });
        assert_frames(&message, &rebuilt.collect::<Vec<_>>());
    }
}

#[test]
#[ignore = "needs TROUPE_VECTORS; run scripts/test"]
fn the_direct_websocket_carries_our_messages() {
    let vector = json("direct_ws.json");
    for captured in [&vector["request"], &vector["response"]] {
        let body = reencode(captured);
        let header = [&[actr::PayloadType::RpcReliable as u8][..], &(body.len() as u32).to_be_bytes()].concat();
        assert_eq!([header, body].concat(), bytes(&captured["frame_hex"]));
    }
    let headers = &vector["upstream_client_headers"];
    let source = ActrId::decode(&bytes(&headers["x-actr-source-id"])[..]).unwrap();
    let credential = AIdCredential::decode(&STANDARD.decode(text(&headers["x-actr-credential"])).unwrap()[..]).unwrap();
    assert_eq!(credential.verify_signature(&signing_key()).unwrap().id, source);
    assert_eq!(hex::encode(source.encode_to_vec()), headers["x-actr-source-id"]);
    assert_eq!(STANDARD.encode(credential.encode_to_vec()), headers["x-actr-credential"]);
}

#[test]
#[ignore = "needs TROUPE_VECTORS; run scripts/test"]
fn text_forms_are_accepted_and_refused_alike() {
    fn check<T: std::str::FromStr + ToString>(cases: &[Value]) {
        for case in cases {
            let canonical = text(&case["input"]).parse::<T>().ok().map(|parsed| parsed.to_string());
            assert_eq!(canonical.as_deref(), case["canonical"].as_str(), "{}", case["input"]);
        }
    }
    let vector = json("text_forms.json");
    check::<ActrType>(list(&vector["type"], 12));
    check::<ActrId>(list(&vector["id"], 9));
    check::<ActrUri>(list(&vector["uri"], 6));
}

fn spec_of(names: &[&str]) -> actr::ServiceSpec {
    let texts: Vec<_> = names.iter().map(|name| read(&format!("protos/{name}"))).collect();
    let files: Vec<_> = names.iter().copied().zip(texts.iter().map(String::as_str)).collect();
    service_spec("Echo", &files).unwrap()
}

#[test]
#[ignore = "needs TROUPE_VECTORS; run scripts/test"]
fn fingerprints_are_equal_wherever_actr_has_one() {
    let vector = json("fingerprints.json");
    let (known, unknown): (Vec<_>, Vec<_>) =
        list(&vector["files"], 6).iter().partition(|case| case["fingerprint"].is_string());
    assert_eq!(known.len(), 4);
    for case in known {
        let spec = spec_of(&[text(&case["file"])]);
        assert_eq!(spec.protobufs[0].fingerprint, case["fingerprint"], "{}", case["file"]);
        assert_eq!(spec.fingerprint, case["service_fingerprint_alone"], "{}", case["file"]);
    }
    let combined: Vec<_> = list(&vector["combined"]["files"], 4).iter().map(text).collect();
    assert_eq!(spec_of(&combined).fingerprint, vector["combined"]["fingerprint"]);
    for case in unknown {
        let spec = spec_of(&[text(&case["file"]), "echo.proto"]);
        assert_ne!(spec.protobufs[0].fingerprint, spec.protobufs[1].fingerprint);
    }

    let registered = decode::<actr::RegisterRequest>(&json("ais.json")[0]["request"]).service_spec.unwrap();
    assert_eq!(spec_of(&["echo.proto"]), actr::ServiceSpec { published_at: None, ..registered });
}
