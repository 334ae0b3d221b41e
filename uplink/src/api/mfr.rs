//! actr's routes for manufacturers, and the texts that a manufacturer's key signs.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use troupe_protocol::PublicKey;
use troupe_protocol::wire::actr::RegisterRequest;

pub const VERIFYING_KEY: &str = "/mfr/{name}/verifying_key";
pub const NONCE: &str = "/mfr/pkg/nonce";
pub const PUBLISH: &str = "/mfr/pkg/publish";

/// Bytes that JSON holds as base64.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Base64(pub Vec<u8>);

impl TryFrom<String> for Base64 {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        STANDARD.decode(text).map(Self).map_err(|_| "a value is not base64")
    }
}

impl From<Base64> for String {
    fn from(bytes: Base64) -> Self {
        STANDARD.encode(bytes.0)
    }
}

#[derive(Serialize, Deserialize)]
pub struct KeyReply {
    pub public_key: Base64,
    pub key_id: String,
}

#[derive(Serialize, Deserialize)]
pub struct NonceRequest {
    pub manufacturer: String,
}

#[derive(Serialize, Deserialize)]
pub struct NonceReply {
    pub nonce: Base64,
}

/// What `nonce_sig` covers. The order of the fields is part of the format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Publication {
    pub manufacturer: String,
    pub name: String,
    pub version: String,
    pub target: String,
    pub manifest: String,
    pub signature: Base64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proto_files: Option<Value>,
    pub nonce: Base64,
}

#[derive(Serialize, Deserialize)]
pub struct PublishRequest {
    #[serde(flatten)]
    pub publication: Publication,
    pub nonce_sig: Base64,
    /// Ours: if this very manifest is published already, that is a success and not a 409.
    #[serde(default)]
    pub allow_repeat: bool,
}

impl Publication {
    /// The text that `nonce_sig` signs.
    pub fn proof_text(&self) -> String {
        let mut sorted = self.clone();
        sorted.proto_files.iter_mut().for_each(Value::sort_all_objects);
        let body = serde_json::to_vec(&sorted).expect("it has only text keys");
        format!(
            "ACTR-PUBLISH-V1\nmanufacturer={}\nmethod=POST\npath={PUBLISH}\nnonce={}\nbody_sha256={}",
            self.manufacturer,
            hex::encode(&self.nonce.0),
            hex::encode(Sha256::digest(body)),
        )
    }
}

/// The text that `manufacturer_auth_signature` signs.
pub fn launch_proof_text(request: &RegisterRequest) -> String {
    format!(
        "ACTR-MANUFACTURER-REGISTER-V1\nauth_mode=package\nrealm={}\nactr_type={}\ntarget={}\nmanifest_sha256={}\n\
         manufacturer_auth_signed_at={}\nmanufacturer_auth_nonce={}",
        request.realm.realm_id,
        request.actr_type,
        request.target(),
        hex::encode(Sha256::digest(request.manifest_raw())),
        request.manufacturer_auth_signed_at(),
        hex::encode(request.manufacturer_auth_nonce()),
    )
}

/// A manufacturer, with its newest key. Times are Unix seconds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ManufacturerInfo {
    pub name: String,
    pub key_id: String,
    pub public_key: PublicKey,
    /// When that key was added.
    pub since: u64,
    pub revoked_at: Option<u64>,
}

/// A published package. Times are Unix seconds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PackageInfo {
    #[serde(rename = "type")]
    pub actr_type: String,
    pub target: String,
    pub key_id: String,
    pub manifest_sha256: String,
    pub published_at: u64,
    pub revoked_at: Option<u64>,
}

pub fn manufacturer_info(name: String, key_id: String, public_key: PublicKey, since: u64) -> ManufacturerInfo {
    ManufacturerInfo { name, key_id, public_key, since, revoked_at: None }
}

pub fn package_info(actr_type: String, target: String, key_id: String, hash: String, published_at: u64) -> PackageInfo {
    PackageInfo { actr_type, target, key_id, manifest_sha256: hash, published_at, revoked_at: None }
}
