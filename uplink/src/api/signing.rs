//! Signed requests, and the root key's signature on their replies.

use hex::FromHex;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use sha2::{Digest, Sha256};
use troupe_protocol::{ErrorResponse, PublicKey, Purpose, SecretKey, codes};

pub const NONCE_HEADER: &str = "troupe-nonce";
const TIME_HEADER: &str = "troupe-time";
const VOUCHER_HEADER: &str = "troupe-voucher";
const HOLDER_HEADER: &str = "troupe-holder";
const REPLY_HEADER: &str = "troupe-reply";

const REQUEST: Purpose = Purpose::new("troupe/v1/request");
const REPLY: Purpose = Purpose::new("troupe/v1/reply");

/// How far a request's time may be from the server's, either way.
const WINDOW_SECS: u64 = 120;

/// What is signed of a request. `route` starts at `/ais` or `/mfr`, whatever prefix a proxy puts before it.
pub struct Request {
    method: Method,
    route: String,
    body_digest: [u8; 32],
    pub headers: HeaderMap,
}

/// Who signed a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Signers {
    /// The key that lends its authority: a member's or an invite's.
    pub voucher: Option<PublicKey>,
    /// The key that the request is for: an actor's or a new member's.
    pub holder: Option<PublicKey>,
    pub nonce: [u8; 16],
    /// When the request becomes too old to replay, and its nonce can be forgotten.
    pub stale_at: u64,
}

impl Request {
    pub fn new(method: Method, route: &str, headers: HeaderMap, body: &[u8]) -> Self {
        Self { method, route: route.to_owned(), body_digest: Sha256::digest(body).into(), headers }
    }

    pub fn route(&self) -> &str {
        &self.route
    }

    /// Adds the time, a fresh nonce and the signatures. With no key, that only asks for a signed reply.
    pub fn sign(&mut self, root: &PublicKey, now: u64, voucher: Option<&SecretKey>, holder: Option<&SecretKey>) {
        let nonce: [u8; 16] = rand::random();
        let message = self.message(root, now, &nonce, [voucher, holder].map(|key| key.map(SecretKey::public)));
        self.headers.insert(TIME_HEADER, now.into());
        self.headers.insert(NONCE_HEADER, header_value(hex::encode(nonce)));
        for (name, key) in [(VOUCHER_HEADER, voucher), (HOLDER_HEADER, holder)] {
            let Some(key) = key else { continue };
            let signature = hex::encode(key.sign_unlabelled(&message));
            self.headers.insert(name, header_value(format!("{}:{signature}", key.public())));
        }
    }

    /// The voucher that `headers` name, before anything is checked.
    pub fn claimed_voucher(headers: &HeaderMap) -> Option<PublicKey> {
        Some(parse_signature(headers.get(VOUCHER_HEADER)?)?.0)
    }

    /// Checks every signature present, and the time. `None` means that there is no signature.
    pub fn verify(&self, root: &PublicKey, now: u64) -> Result<Option<Signers>, ErrorResponse> {
        let malformed = |name| ErrorResponse::new(codes::BAD_REQUEST, format!("the {name} header is missing or bad"));
        let signature = |name| {
            self.headers.get(name).map(|value| parse_signature(value).ok_or_else(|| malformed(name))).transpose()
        };
        let signatures = [signature(VOUCHER_HEADER)?, signature(HOLDER_HEADER)?];
        let [voucher, holder] = signatures.map(|signature| signature.map(|(key, _)| key));
        if voucher.is_none() && holder.is_none() {
            return Ok(None);
        }
        let time = str::from_utf8(self.header(TIME_HEADER)).ok().and_then(|text| text.parse().ok());
        let time: u64 = time.ok_or_else(|| malformed(TIME_HEADER))?;
        let nonce = FromHex::from_hex(self.header(NONCE_HEADER)).map_err(|_| malformed(NONCE_HEADER))?;

        let message = self.message(root, time, &nonce, [voucher, holder]);
        if signatures.iter().flatten().any(|(key, signature)| key.verify_unlabelled(&message, signature).is_err()) {
            let reason = "the request's signature does not match: it was changed, or made for another server";
            return Err(ErrorResponse::new(codes::UNAUTHORIZED, reason));
        }
        if time.abs_diff(now) > WINDOW_SECS {
            let side = if time > now { "ahead of" } else { "behind" };
            let reason = format!(
                "this machine's clock is {} s {side} the server's, and at most {WINDOW_SECS} s is allowed; set \
                 whichever clock is wrong, for instance with `timedatectl set-ntp true`",
                time.abs_diff(now)
            );
            return Err(ErrorResponse::new(codes::UNAUTHORIZED, reason));
        }
        Ok(Some(Signers { voucher, holder, nonce, stale_at: time + WINDOW_SECS + 1 }))
    }

    /// Adds to `headers` the root key's word that this is the reply to this very request.
    pub fn sign_reply(&self, root: &SecretKey, status: StatusCode, headers: &mut HeaderMap, body: &[u8]) {
        let signature = root.sign_unlabelled(&self.reply_message(status, body));
        headers.insert(REPLY_HEADER, header_value(hex::encode(signature)));
    }

    /// Whether `root` signed the reply; `None` if nobody did.
    pub fn verify_reply(&self, root: &PublicKey, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Option<bool> {
        let signature = hex::decode(headers.get(REPLY_HEADER)?).unwrap_or_default();
        Some(root.verify_unlabelled(&self.reply_message(status, body), &signature).is_ok())
    }

    fn header(&self, name: &str) -> &[u8] {
        self.headers.get(name).map_or(&[], HeaderValue::as_bytes)
    }

    /// Both keys are in it, so that neither signature can be paired with another key's, or stand alone.
    fn message(&self, root: &PublicKey, time: u64, nonce: &[u8; 16], keys: [Option<PublicKey>; 2]) -> Vec<u8> {
        let [voucher, holder] = keys.map(|key| key.map(PublicKey::to_wire).unwrap_or_default());
        let (method, route) = (self.method.as_str().as_bytes(), self.route.as_bytes());
        let time = time.to_be_bytes();
        REQUEST.message(&[root.as_bytes(), method, route, &time, nonce, &self.body_digest, &voucher, &holder])
    }

    fn reply_message(&self, status: StatusCode, body: &[u8]) -> Vec<u8> {
        let (status, digest) = (status.as_u16().to_be_bytes(), Sha256::digest(body));
        let mut fields = vec![self.method.as_str().as_bytes(), self.route.as_bytes()];
        fields.extend([TIME_HEADER, NONCE_HEADER, VOUCHER_HEADER, HOLDER_HEADER].map(|name| self.header(name)));
        fields.extend([&self.body_digest[..], &status, &digest]);
        REPLY.message(&fields)
    }
}

fn parse_signature(value: &HeaderValue) -> Option<(PublicKey, [u8; 64])> {
    let (key, signature) = value.to_str().ok()?.split_once(':')?;
    Some((key.parse().ok()?, FromHex::from_hex(signature).ok()?))
}

fn header_value(hex_text: String) -> HeaderValue {
    HeaderValue::try_from(hex_text).expect("hex digits are a valid header value")
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_800_000_000;

    fn key(seed: u8) -> SecretKey {
        SecretKey::from_seed([seed; 32])
    }

    fn signed() -> Request {
        let mut request = Request::new(Method::POST, "/ais/register", HeaderMap::new(), b"body");
        request.sign(&key(0).public(), NOW, Some(&key(1)), Some(&key(2)));
        request
    }

    #[test]
    fn a_change_to_any_part_breaks_the_signature() {
        let signers = signed().verify(&key(0).public(), NOW).unwrap().unwrap();
        assert_eq!((signers.voucher, signers.holder), (Some(key(1).public()), Some(key(2).public())));
        assert!(signed().verify(&key(9).public(), NOW).is_err());

        let changes: [fn(&mut Request); 7] = [
            |request| request.method = Method::GET,
            |request| request.route = "/ais/renew".into(),
            |request| request.body_digest[0] ^= 1,
            |request| drop(request.headers.insert(TIME_HEADER, (NOW + 1).into())),
            |request| drop(request.headers.insert(NONCE_HEADER, header_value("00".repeat(16)))),
            |request| drop(request.headers.remove(HOLDER_HEADER)),
            |request| drop(request.headers.remove(VOUCHER_HEADER)),
        ];
        for change in changes {
            let mut request = signed();
            change(&mut request);
            assert_eq!(request.verify(&key(0).public(), NOW).unwrap_err().code, codes::UNAUTHORIZED);
        }
    }

    #[test]
    fn the_window_ends_where_the_nonce_may_be_forgotten() {
        let (request, root) = (signed(), key(0).public());
        let stale_at = request.verify(&root, NOW - 120).unwrap().unwrap().stale_at;
        assert!(request.verify(&root, stale_at - 1).is_ok());
        assert!(request.verify(&root, stale_at).unwrap_err().message.contains("clock is 121 s behind"));
        assert!(request.verify(&root, NOW - 600).unwrap_err().message.contains("clock is 600 s ahead"));
    }

    #[test]
    fn a_reply_fits_only_its_request() {
        let (request, root, mut headers) = (signed(), key(0).public(), HeaderMap::new());
        assert_eq!(request.verify_reply(&root, StatusCode::OK, &headers, b"yes"), None);
        request.sign_reply(&key(0), StatusCode::OK, &mut headers, b"yes");
        assert_eq!(request.verify_reply(&root, StatusCode::OK, &headers, b"yes"), Some(true));
        assert_eq!(request.verify_reply(&root, StatusCode::OK, &headers, b"no"), Some(false));
        assert_eq!(request.verify_reply(&root, StatusCode::FORBIDDEN, &headers, b"yes"), Some(false));
        assert_eq!(signed().verify_reply(&root, StatusCode::OK, &headers, b"yes"), Some(false));
    }
}
