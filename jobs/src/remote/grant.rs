//! What a client hands a worker so that it can make one transfer and nothing else.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use url::Url;

use super::RemoteError;

const VERSION: u32 = 1;
/// Several times the longest URL, or a policy with its session token.
const MAX_BYTES: usize = 64 << 10;

/// A grant, decoded. Whoever holds one can use it, so it has no `Debug`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grant {
    Download { url: Url },
    Upload(Upload),
}

/// Where outputs go. `max_bytes` is the most that the store takes in one request.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Upload {
    /// One PUT of a tar archive.
    Archive { url: Url, max_bytes: Option<u64> },
    /// For each file, a POST of a form that holds `fields`, and as its `key` the file's path after `prefix`.
    Objects { url: Url, prefix: String, fields: BTreeMap<String, String>, max_bytes: u64 },
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    grant: T,
}

impl Grant {
    pub fn encode(&self) -> String {
        serde_json::to_string(&Versioned { version: VERSION, grant: self }).expect("a grant has only text keys")
    }

    pub fn decode(text: &str) -> Result<Self, RemoteError> {
        // The parser's own message may quote the grant.
        let unreadable = |_| RemoteError::Grant("the grant for a URL cannot be read");
        if text.len() > MAX_BYTES {
            return Err(RemoteError::Grant("the grant for a URL is over 64 KiB"));
        }
        match serde_json::from_str(text).map_err(unreadable)? {
            Versioned { version: VERSION, grant } => serde_json::from_value(grant).map_err(unreadable),
            _ => Err(RemoteError::Grant("the grant for a URL is in another format")),
        }
    }
}
