//! AWS Signature Version 4, for presigned URLs and POST policies. The small S3 libraries have only the first.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;
use sha2::{Digest, Sha256};
use url::{Position, Url};

use super::settings::{Keys, Settings};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
/// S3 refuses a presigned URL that lasts longer.
const MAX_VALIDITY: Duration = Duration::from_secs(7 * 24 * 3600);

pub(super) struct Signer<'a> {
    keys: &'a Keys,
    now: SystemTime,
    valid_for: Duration,
    /// As `20130524T000000Z`.
    stamp: String,
    scope: String,
}

impl<'a> Signer<'a> {
    /// `None` without credentials.
    pub(super) fn new(aws: &'a Settings, now: SystemTime, valid_for: Duration) -> Option<Self> {
        let stamp = humantime::format_rfc3339_seconds(now).to_string().replace(['-', ':'], "");
        let scope = format!("{}/{}/s3/aws4_request", &stamp[..8], aws.region.as_deref().unwrap_or("us-east-1"));
        let valid_for = valid_for.clamp(Duration::from_secs(1), MAX_VALIDITY);
        Some(Self { keys: aws.keys.as_ref()?, now, valid_for, stamp, scope })
    }

    /// The query that lets its holder make this one request.
    pub(super) fn query(&self, method: &str, url: &Url) -> String {
        let mut fields = self.identity();
        fields
            .extend([("X-Amz-Expires", self.valid_for.as_secs().to_string()), ("X-Amz-SignedHeaders", "host".into())]);
        let query =
            fields.iter().map(|(name, value)| format!("{name}={}", escape(value))).collect::<Vec<_>>().join("&");
        let (path, host) = (url.path(), &url[Position::BeforeHost..Position::AfterPort]);
        let request = Sha256::digest(format!("{method}\n{path}\n{query}\nhost:{host}\n\nhost\nUNSIGNED-PAYLOAD"));
        let signature = self.sign(&format!("{ALGORITHM}\n{}\n{}\n{}", self.stamp, self.scope, hex::encode(request)));
        format!("{query}&X-Amz-Signature={signature}")
    }

    /// The form fields that let their holder write any key that starts with `prefix`.
    pub(super) fn form(&self, bucket: &str, prefix: &str) -> BTreeMap<String, String> {
        let mut fields: BTreeMap<_, _> =
            self.identity().into_iter().map(|(name, value)| (name.to_ascii_lowercase(), value)).collect();
        let mut conditions = vec![json!({ "bucket": bucket }), json!(["starts-with", "$key", prefix])];
        conditions.extend(fields.iter().map(|(name, value)| json!({ name: value })));
        let expiration = humantime::format_rfc3339_millis(self.now + self.valid_for).to_string();
        let policy = BASE64_STANDARD.encode(json!({ "expiration": expiration, "conditions": conditions }).to_string());
        fields.extend([("x-amz-signature".into(), self.sign(&policy)), ("policy".into(), policy)]);
        fields
    }

    fn identity(&self) -> BTreeMap<&'static str, String> {
        let mut fields = BTreeMap::from([
            ("X-Amz-Algorithm", ALGORITHM.to_owned()),
            ("X-Amz-Credential", format!("{}/{}", self.keys.id, self.scope)),
            ("X-Amz-Date", self.stamp.clone()),
        ]);
        fields.extend(self.keys.session_token.clone().map(|token| ("X-Amz-Security-Token", token)));
        fields
    }

    /// Each part of the scope narrows the key in turn, and the last key signs `text`.
    fn sign(&self, text: &str) -> String {
        let secret = format!("AWS4{}", self.keys.secret).into_bytes();
        hex::encode(self.scope.split('/').chain([text]).fold(secret, |key, part| {
            let mac = Hmac::<Sha256>::new_from_slice(&key).expect("HMAC takes a key of any length");
            mac.chain_update(part).finalize().into_bytes().to_vec()
        }))
    }
}

/// Percent-encodes all but RFC 3986's unreserved characters, as the signature requires.
pub(super) fn escape(text: &str) -> impl Display {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED)
}
