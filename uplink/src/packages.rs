//! Publishing a package, registering as one, and asking for a manufacturer's key.

use bytes::Bytes;
use serde_json::json;
use troupe_protocol::wire::actr::{RegisterAuthMode, RegisterRequest};
use troupe_protocol::{ActrType, PublicKey, SecretKey};
use url::form_urlencoded::byte_serialize;

use crate::api::mfr::{self, Base64, KeyReply, NonceReply, NonceRequest, Publication, PublishRequest};
use crate::server::Keys;
use crate::{Error, PackageInfo, Server, api};

/// What the server is shown of a package.
#[derive(Debug, Clone)]
pub struct SignedManifest {
    manifest: Bytes,
    signature: Bytes,
    target: String,
    key: Option<SecretKey>,
}

impl SignedManifest {
    /// From the bytes of the package's `manifest.toml` and `manifest.sig`. This is enough to register as a package
    /// that is published.
    pub fn new(manifest: &[u8], signature: &[u8], target: &str) -> Self {
        let [manifest, signature] = [manifest, signature].map(Bytes::copy_from_slice);
        Self { manifest, signature, target: target.to_owned(), key: None }
    }

    /// Adds the manufacturer's key, with which a package registers without being published.
    pub fn launched_by(self, key: SecretKey) -> Self {
        Self { key: Some(key), ..self }
    }

    /// Makes `request` a package's. A proof counts once, so each attempt needs this anew.
    pub(crate) fn fill_in(&self, request: &mut RegisterRequest, now: u64) {
        request.set_auth_mode(RegisterAuthMode::Package);
        request.manifest_raw = Some(self.manifest.clone());
        request.mfr_signature = Some(self.signature.clone());
        request.target = Some(self.target.clone());
        if let Some(key) = &self.key {
            request.manufacturer_auth_signed_at = Some(now);
            request.manufacturer_auth_nonce = Some(Bytes::from_owner(rand::random::<[u8; 32]>()));
            request.manufacturer_auth_signature = Some(key.sign_unlabelled(mfr::launch_proof_text(request).as_bytes()));
        }
    }
}

impl Server {
    /// A manufacturer's key, on the word of the pinned root key: the one with `key_id`, which may be retired, or else
    /// the current one. A revoked key is refused. Only registering tells whether a package may still run.
    pub async fn manufacturer_key(&self, name: &str, key_id: Option<&str>) -> Result<PublicKey, Error> {
        let escaped = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
        let query = key_id.map(|id| format!("?key_id={}", escaped(id))).unwrap_or_default();
        let route = mfr::VERIFYING_KEY.replace("{name}", &escaped(name)) + &query;
        let reply: KeyReply = self.get(&route, Keys::default()).await?;
        PublicKey::from_slice(&reply.public_key.0).ok_or_else(|| Error::bad_reply("the key does not have 32 bytes"))
    }

    /// Lets members run the package without its manufacturer's `key`. `protos` are its `.proto` files' names and texts.
    /// Publishing the same manifest again succeeds.
    pub async fn publish(
        &self,
        actr_type: &ActrType,
        package: &SignedManifest,
        protos: &[(String, String)],
        key: &SecretKey,
    ) -> Result<PackageInfo, Error> {
        let ActrType { manufacturer, name, version } = actr_type.clone();
        let manifest = String::from_utf8(package.manifest.to_vec());
        let manifest = manifest.map_err(|_| Error::Malformed("the package's manifest is not UTF-8".into()))?;
        let protobufs: Vec<_> = protos.iter().map(|(name, text)| json!({ "content": text, "name": name })).collect();
        let asked = NonceRequest { manufacturer: manufacturer.clone() };
        let NonceReply { nonce } = self.post(mfr::NONCE, &asked, Keys::default()).await?;
        let publication = Publication {
            manufacturer,
            name,
            version,
            target: package.target.clone(),
            manifest,
            signature: Base64(package.signature.to_vec()),
            proto_files: (!protos.is_empty()).then(|| json!({ "protobufs": protobufs })),
            nonce,
        };
        let nonce_sig = Base64(key.sign_unlabelled(publication.proof_text().as_bytes()).to_vec());
        let request = PublishRequest { publication, nonce_sig, allow_repeat: true };
        api::check_size("publication", json!(request).to_string().len())?;
        self.post(mfr::PUBLISH, &request, Keys::default()).await
    }
}
