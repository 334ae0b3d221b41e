//! An object or prefix in S3, and the HTTPS requests that reach it.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use url::Url;

use super::settings::Settings;
use super::signer::{Signer, escape};
use super::{RemoteError, Upload};

/// S3 takes no more in one request.
const MAX_OBJECT_BYTES: u64 = 5 << 30;
const MAX_KEY_BYTES: usize = 1024;

/// The key is taken as it is written, with no percent-decoding, as the AWS command line takes it.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Object {
    pub(super) bucket: String,
    pub(super) key: String,
}

impl FromStr for Object {
    type Err = RemoteError;

    fn from_str(text: &str) -> Result<Self, RemoteError> {
        let (bucket, key) = text.split_once('/').unwrap_or((text, ""));
        let why = if text.contains('?') {
            "an s3:// URL has no query; for one version of an object, or a key with a ?, use a presigned https:// URL"
        } else if !(3..=255).contains(&bucket.len())
            || !bucket.starts_with(|first: char| first.is_ascii_alphanumeric())
            || !bucket.chars().all(|letter| letter.is_ascii_alphanumeric() || "-._".contains(letter))
        {
            "write s3://BUCKET/KEY, where BUCKET is 3 or more letters, digits, dots and hyphens; \
             another server goes in AWS_ENDPOINT_URL"
        } else if key.len() > MAX_KEY_BYTES {
            "an S3 key has at most 1,024 bytes"
        } else if key.split('/').any(|part| matches!(part, "." | "..")) {
            "an S3 key with . or .. as a part cannot be reached by URL; copy the object to a plainer key"
        } else {
            return Ok(Self { bucket: bucket.to_owned(), key: key.to_owned() });
        };
        Err(RemoteError::Url(why.into()))
    }
}

impl Object {
    pub(super) fn download(&self, aws: &Settings, now: SystemTime, valid_for: Duration) -> Result<Url, RemoteError> {
        if self.is_prefix() {
            let Self { bucket, key } = self;
            return Err(RemoteError::Url(format!("s3://{bucket}/{key} is a prefix; an input is one object")));
        }
        self.presigned("GET", aws, Signer::new(aws, now, valid_for))
    }

    pub(super) fn upload(&self, aws: &Settings, now: SystemTime, valid_for: Duration) -> Result<Upload, RemoteError> {
        let signer = Signer::new(aws, now, valid_for);
        if signer.is_none() {
            tracing::warn!(
                "no AWS credentials were found, so the upload will fail unless anyone may write to the bucket"
            );
        }
        if !self.is_prefix() {
            return Ok(Upload::Archive { url: self.presigned("PUT", aws, signer)?, max_bytes: Some(MAX_OBJECT_BYTES) });
        }
        let fields = signer.map(|signer| signer.form(&self.bucket, &self.key)).unwrap_or_default();
        Ok(Upload::Objects { url: self.url(aws, "")?, prefix: self.key.clone(), fields, max_bytes: MAX_OBJECT_BYTES })
    }

    fn is_prefix(&self) -> bool {
        self.key.is_empty() || self.key.ends_with('/')
    }

    fn presigned(&self, method: &str, aws: &Settings, signer: Option<Signer>) -> Result<Url, RemoteError> {
        let mut url = self.url(aws, &self.key)?;
        url.set_query(signer.map(|signer| signer.query(method, &url)).as_deref());
        Ok(url)
    }

    fn url(&self, aws: &Settings, key: &str) -> Result<Url, RemoteError> {
        let bucket = &self.bucket;
        let amazon = match aws.region.as_deref() {
            None | Some("us-east-1") => "s3.amazonaws.com".to_owned(),
            Some(region) if region.starts_with("cn-") => format!("s3.{region}.amazonaws.com.cn"),
            Some(region) => format!("s3.{region}.amazonaws.com"),
        };
        // Amazon's certificate covers one more label, so a name with dots goes in the path.
        let is_label = bucket.len() < 64 && bucket.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        let mut url = match &aws.endpoint {
            Some(endpoint) => format!("{}/{bucket}", endpoint.as_str().trim_end_matches('/')),
            None if is_label => format!("https://{bucket}.{amazon}"),
            None => format!("https://{amazon}/{bucket}"),
        };
        if !key.is_empty() {
            url.extend(key.split('/').map(|part| format!("/{}", escape(part))));
        }
        url.parse().map_err(|why| RemoteError::Url(format!("the bucket {bucket} has no valid URL: {why}")))
    }
}
