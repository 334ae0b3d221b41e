//! Each side verifies what the other packed.

use std::fs;

use actr_pack::{PackOptions, PackageManifest};
use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::{SigningKey, VerifyingKey};
use serde_json::{Value, json};

use crate::passed;
use crate::stage::Folder;

const PROGRAM: &str = "#!/bin/sh\necho original\n";
const PROTO: &str =
    r#"syntax = "proto3"; message Text { string text = 1; } service Echo { rpc Say(Text) returns (Text); }"#;

fn key_bytes(folder: &Folder, file: &str, field: &str) -> [u8; 32] {
    let file: Value = serde_json::from_slice(&fs::read(folder.join(file)).unwrap()).unwrap();
    BASE64_STANDARD.decode(file[field].as_str().unwrap()).unwrap().try_into().unwrap()
}

#[test]
fn actr_verifies_troupes() {
    let folder = Folder::isolated();
    let project = r#"edition = 1
        package = { manufacturer = "acme", name = "Echo", version = "1.0.0", exports = ["echo.proto"], resources = ["note.txt"] }
        binary = { path = "echo.sh", args = ["--loud"] }"#;
    for (name, text) in
        [("manifest.toml", project), ("echo.sh", PROGRAM), ("echo.proto", PROTO), ("note.txt", "a note")]
    {
        fs::write(folder.join(name), text).unwrap();
    }
    folder.troupe("home", &["keygen", "--output", "key.json"]);
    folder.troupe("home", &["pack", "--key", "key.json", "--output", "echo.actr"]);

    let key = VerifyingKey::from_bytes(&key_bytes(&folder, "key.public.json", "public_key")).unwrap();
    assert_eq!(SigningKey::from_bytes(&key_bytes(&folder, "key.json", "private_key")).verifying_key(), key);
    let package = fs::read(folder.join("echo.actr")).unwrap();
    let manifest = actr_pack::verify(&package, &key).unwrap().manifest;
    assert_eq!(manifest.actr_type_str(), "acme:Echo:1.0.0");
    assert_eq!(manifest.signing_key_id, Some(actr_pack::compute_key_id(key.as_bytes())));
    assert_eq!(manifest.resources.len(), 1);
    assert_eq!(actr_pack::load_binary(&package).unwrap(), PROGRAM.as_bytes());
    assert_eq!(actr_pack::read_proto_files(&package).unwrap(), [("echo.proto".into(), PROTO.into())]);
    assert!(actr_pack::verify(&package, &SigningKey::from_bytes(&[1; 32]).verifying_key()).is_err());
    passed!("actr-pack verifies and reads what troupe keygen and troupe pack made, with that key and no other");
}

#[test]
fn troupe_verifies_actrs() {
    let folder = Folder::isolated();
    let signing_key = SigningKey::from_bytes(&[7; 32]);
    let key = signing_key.verifying_key().to_bytes();
    let key_id = actr_pack::compute_key_id(&key);
    let manifest = format!(
        r#"manufacturer = "acme"
        name = "Echo"
        version = "1.0.0"
        signing_key_id = "{key_id}"
        binary = {{ path = "bin/actor.wasm", target = "wasm32-wasip2", kind = "component", hash = "" }}"#
    );
    let options = PackOptions {
        manifest: PackageManifest::from_toml(&manifest).unwrap(),
        binary_bytes: b"\0asm".into(),
        resources: vec![("data/note.txt".into(), "a note".into())],
        proto_files: vec![("echo.proto".into(), PROTO.into())],
        lock_file: Some("[metadata]\nversion = 1\n".into()),
        signing_key,
    };
    fs::write(folder.join("echo.actr"), actr_pack::pack(&options).unwrap()).unwrap();
    fs::write(folder.join("public.json"), json!({ "public_key": BASE64_STANDARD.encode(key) }).to_string()).unwrap();

    let verdict = folder.troupe("home", &["verify", "echo.actr", "--key", "public.json"]);
    assert_eq!(verdict["verified"], true);
    assert_eq!(verdict["type"], "acme:Echo:1.0.0");
    assert_eq!(verdict["key_id"], key_id);
    passed!("troupe verify accepts what actr-pack made, with a resource, a schema and a lock file");
}
