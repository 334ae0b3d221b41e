//! What actr 0.4.21 signed and sent for its packages, read from the folder that `TROUPE_VECTORS` names.

use std::path::PathBuf;

use bytes::Bytes;
use hex::FromHex;
use serde_json::Value;
use troupe_bundle::Package;
use troupe_protocol::SecretKey;
use troupe_protocol::wire::actr::RegisterRequest;
use troupe_uplink::api::mfr::{self, Publication};
use troupe_uplink::unix_now;

use crate::database::Database;
use crate::harness::{Site, request};
use crate::publishing::{nonce, post, with_proof};

#[tokio::test]
#[ignore = "needs TROUPE_VECTORS; run scripts/test"]
async fn actrs_proofs_launch_and_publish_its_packages() {
    let folder = PathBuf::from(std::env::var_os("TROUPE_VECTORS").expect("TROUPE_VECTORS names the vectors' folder"));
    let folder = if folder.join("actr").is_dir() { folder.join("actr") } else { folder };
    let captured: [Value; 2] = serde_json::from_slice(&std::fs::read(folder.join("packages.json")).unwrap()).unwrap();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let bytes = |value: &Value| Some(Bytes::from(hex::decode(text(value)).unwrap()));
    let key = SecretKey::from_seed(FromHex::from_hex(text(&captured[0]["throwaway_seed_hex"])).unwrap());

    // The proofs are for the default realm, which admits no bearer until it is told to.
    let site = Site::start(Database::Sqlite).await;
    site.admin().add_manufacturer("acme", key.public()).await.unwrap();
    let realm = site.admin().rotate_realm_secret("default").await.unwrap();
    sqlx::query("UPDATE ais_realms SET allow_bearer = 1").execute(&mut site.sql().await).await.unwrap();
    for facts in &captured {
        let package = Package::open(folder.join(text(&facts["file"]))).unwrap().verify(&key.public()).unwrap();
        let proof = &facts["register_proof"];
        site.set_clock(proof["signed_at"].as_i64().unwrap() - unix_now() as i64);
        let request = RegisterRequest {
            auth_mode: None,
            manifest_raw: Some(package.manifest_bytes().to_vec().into()),
            mfr_signature: Some(package.signature().to_vec().into()),
            target: Some(text(&facts["target"])),
            manufacturer_auth_signature: bytes(&proof["signature_hex"]),
            manufacturer_auth_signed_at: proof["signed_at"].as_u64(),
            manufacturer_auth_nonce: bytes(&proof["nonce_hex"]),
            ..request(&text(&facts["actr_type"]))
        };
        site.bearer(&realm, request).await.unwrap();
    }

    let published = &captured[0]["publish"];
    let mut body: Value = serde_json::from_str(&text(&published["signable_body"])).unwrap();
    assert_eq!(serde_json::from_value::<Publication>(body.clone()).unwrap().proof_text(), published["payload"]);
    assert_eq!(with_proof(body.clone(), &key)["nonce_sig"], published["nonce_sig"]);
    body["nonce"] = nonce(&site, "acme").await;
    let record = post(&site, mfr::PUBLISH, &with_proof(body, &key)).await.json();
    assert_eq!((&record["type_str"], record["id"].as_i64()), (&captured[0]["actr_type"], Some(1)));
}
