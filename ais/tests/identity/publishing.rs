//! Manufacturers, and what they publish.

use axum::http::{HeaderMap, Method};
use serde_json::{Value, json};
use troupe_bundle::keys;
use troupe_protocol::{Role, SecretKey};
use troupe_uplink::api::mfr::{self, Base64, Publication};
use troupe_uplink::{Error, PackageInfo, Server, SignedManifest};

use crate::database::Database;
use crate::harness::{Reply, Site, refused};

on_both_databases!(
    a_manufacturer_is_added_rotated_and_revoked,
    a_type_and_target_is_published_once,
    a_nonce_counts_once
);

/// The manifest of a package, and the key that signs it.
#[derive(Clone)]
pub(crate) struct Build {
    pub(crate) actr_type: &'static str,
    pub(crate) target: &'static str,
    pub(crate) number: u8,
    pub(crate) key: SecretKey,
}

impl Build {
    /// `actr_type`'s manufacturer is added, with a new key.
    pub(crate) async fn first(site: &Site, actr_type: &'static str) -> Self {
        let build = Self { actr_type, target: "any", number: 1, key: SecretKey::generate() };
        site.admin().add_manufacturer(actr_type.split(':').next().unwrap(), build.key.public()).await.unwrap();
        build
    }

    pub(crate) fn manifest(&self) -> String {
        let [manufacturer, name, version] = self.actr_type.split(':').collect::<Vec<_>>().try_into().unwrap();
        format!(
            "manufacturer = '{manufacturer}'\nname = '{name}'\nversion = '{version}'\nsigning_key_id = '{}'\n\
             [binary]\npath = 'é'\ntarget = '{}'\nhash = '{:064x}'",
            keys::id(&self.key.public()),
            self.target,
            self.number,
        )
    }

    pub(crate) fn signed(&self) -> SignedManifest {
        SignedManifest::new(
            self.manifest().as_bytes(),
            &self.key.sign_unlabelled(self.manifest().as_bytes()),
            self.target,
        )
    }

    pub(crate) async fn publish(&self, site: &Site) -> Result<PackageInfo, Error> {
        let protos = [("é.proto".to_owned(), "// é\n".to_owned())];
        site.owner.server().publish(&self.actr_type.parse().unwrap(), &self.signed(), &protos, &self.key).await
    }
}

pub(crate) async fn post(site: &Site, route: &str, body: &Value) -> Reply {
    site.http(Method::POST, route, &HeaderMap::new(), body.to_string().as_bytes()).await
}

pub(crate) async fn nonce(site: &Site, manufacturer: &str) -> Value {
    post(site, mfr::NONCE, &json!({ "manufacturer": manufacturer })).await.json()["nonce"].clone()
}

/// `body` with its `nonce_sig`, as actr's command sends it.
pub(crate) fn with_proof(mut body: Value, key: &SecretKey) -> Value {
    let text = serde_json::from_value::<Publication>(body.clone()).unwrap().proof_text();
    body["nonce_sig"] = json!(Base64(key.sign_unlabelled(text.as_bytes()).into()));
    body
}

async fn a_manufacturer_is_added_rotated_and_revoked(database: Database) {
    let mut site = Site::start(database).await;
    let (admin, [first, second, third]) = (site.admin(), [(); 3].map(|()| SecretKey::generate().public()));
    let server = Server::new(site.url.join("prefix").unwrap(), site.ais.root()).unwrap();
    let first_key = async || server.manufacturer_key("acme", Some(&keys::id(&first))).await;
    refused(site.member("a", Role::Actor).await.admin().add_manufacturer("acme", first).await, 403, "admin");
    refused(admin.add_manufacturer("Acme", first).await, 400, "a-z");
    refused(admin.rotate_manufacturer("acme", first).await, 404, "manufacturer add acme");
    refused(server.manufacturer_key("a/\0?", Some("\0")).await, 404, "no manufacturer");

    assert_eq!(
        admin.add_manufacturer("acme", first).await.unwrap(),
        admin.add_manufacturer("acme", first).await.unwrap()
    );
    refused(admin.add_manufacturer("acme", second).await, 409, "rotate");
    let rotated = admin.rotate_manufacturer("acme", second).await.unwrap();
    refused(admin.rotate_manufacturer("acme", first).await, 409, "for good");
    site.stop().await;
    site.resume().await;
    assert_eq!(admin.manufacturers().await.unwrap(), [rotated]);
    assert_eq!((first_key().await.unwrap(), server.manufacturer_key("acme", None).await.unwrap()), (first, second));
    refused(server.manufacturer_key("acme", Some(&keys::id(&third))).await, 404, "no key");
    let plain = site.http(Method::GET, "/mfr/acme/verifying_key", &HeaderMap::new(), b"").await;
    assert_eq!(plain.json(), json!({ "key_id": keys::id(&second), "public_key": Base64(second.as_bytes().into()) }));
    let impostor = Server::new(site.url.clone(), third).unwrap().manufacturer_key("acme", None).await;
    assert!(matches!(impostor, Err(Error::Untrusted { .. })));

    assert!(admin.revoke_manufacturer("acme").await.unwrap().revoked_at.is_some());
    refused(first_key().await, 422, "revoked");
    refused(admin.rotate_manufacturer("acme", third).await, 409, "revoked");
    refused(admin.add_manufacturer("acme", second).await, 409, "for good");
    admin.add_manufacturer("acme", third).await.unwrap();
    refused(first_key().await, 403, "revoked");
    assert_eq!(server.manufacturer_key("acme", None).await.unwrap(), third);
}

async fn a_type_and_target_is_published_once(database: Database) {
    let site = Site::start(database).await;
    let (admin, build) = (site.admin(), Build::first(&site, "acme:Echo:1").await);
    refused(Build { actr_type: "other:Echo:1", ..build.clone() }.publish(&site).await, 404, "manufacturer add other");
    refused(Build { key: SecretKey::generate(), ..build.clone() }.publish(&site).await, 404, "has no key");
    let published = build.publish(&site).await.unwrap();
    assert_eq!(build.publish(&site).await.unwrap(), published);
    let rebuilt = Build { number: 2, ..build.clone() };
    refused(rebuilt.publish(&site).await, 409, "new version");
    let for_arm = Build { target: "aarch64-unknown-linux-gnu", ..build.clone() }.publish(&site).await.unwrap();
    assert_eq!(admin.packages().await.unwrap(), [published, for_arm]);

    refused(admin.revoke_package(&"acme:Echo:2".parse().unwrap()).await, 404, "not published");
    let revoked = admin.revoke_package(&"acme:Echo:1".parse().unwrap()).await.unwrap();
    assert_eq!(revoked.iter().filter(|package| package.revoked_at.is_some()).count(), 2);
    refused(build.publish(&site).await, 409, "revoked");
    rebuilt.publish(&site).await.unwrap();

    admin.rotate_manufacturer("acme", SecretKey::generate().public()).await.unwrap();
    refused(Build { actr_type: "acme:Echo:2", ..build.clone() }.publish(&site).await, 403, "retired");
    admin.revoke_manufacturer("acme").await.unwrap();
    refused(rebuilt.publish(&site).await, 422, "revoked");
    assert!(admin.packages().await.unwrap().iter().all(|package| package.revoked_at.is_some()));
}

async fn a_nonce_counts_once(database: Database) {
    let site = Site::start(database).await;
    let (build, other) = (Build::first(&site, "acme:Echo:1").await, Build::first(&site, "other:Echo:1").await);
    let body = async || {
        let signature = Base64(build.key.sign_unlabelled(build.manifest().as_bytes()).into());
        json!({ "manufacturer": "acme", "name": "Echo", "version": "1", "target": "any",
            "manifest": build.manifest(), "signature": signature, "nonce": nonce(&site, "acme").await })
    };
    let outcome = async |request: &Value| {
        let reply = post(&site, mfr::PUBLISH, request).await;
        assert_eq!(reply.json()["error"].is_string(), reply.status != 200);
        reply.status
    };
    for (field, value, status) in [
        ("nonce", nonce(&site, "other").await, 401),
        ("nonce", json!(""), 401),
        ("version", json!("2"), 400),
        ("target", json!("a-b"), 400),
        ("manifest", json!(build.manifest() + "\n"), 400),
        ("manifest", json!("["), 400),
        ("manufacturer", json!("\0"), 404),
    ] {
        let mut wrong = body().await;
        wrong[field] = value;
        assert_eq!(outcome(&with_proof(wrong, &build.key)).await, status, "{field}");
    }
    assert_eq!(outcome(&with_proof(body().await, &other.key)).await, 401);
    assert_eq!(outcome(&json!({})).await, 400);

    let late = with_proof(body().await, &build.key);
    site.set_clock(301);
    assert_eq!(outcome(&late).await, 401);
    let [first, second] = [body().await, body().await].map(|body| with_proof(body, &build.key));
    let statuses = [outcome(&first).await, outcome(&first).await, outcome(&second).await, outcome(&second).await];
    assert_eq!(statuses, [200, 401, 409, 401]);
}
