//! Renewal tokens, serial numbers and nonces, which are derived from the root key rather than stored.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use troupe_protocol::{ActrType, PublicKey, Purpose, SecretKey};

use crate::DAY;

const TOKEN: Purpose = Purpose::new("troupe/v1/renewal-token");
const SERIAL: Purpose = Purpose::new("troupe/v1/serial");
const PUBLISH_NONCE: Purpose = Purpose::new("troupe/v1/publish-nonce");
/// As in actr.
const PUBLISH_NONCE_SECS: u64 = 300;
/// So that JavaScript's numbers hold a serial exactly.
const SERIAL_MASK: u64 = (1 << 53) - 1;

/// The state of one registration's tokens. A token is a MAC of the salt and of its own expiry.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Tokens {
    pub(crate) salt: String,
    pub(crate) expires_at: u64,
    pub(crate) previous_expires_at: u64,
}

impl Tokens {
    pub(crate) fn new(now: u64, credential_secs: u64) -> Self {
        let salt = hex::encode(rand::random::<[u8; 16]>());
        Self { salt, expires_at: now + lifetime(credential_secs), previous_expires_at: 0 }
    }

    pub(crate) fn current(&self, root: &SecretKey) -> Vec<u8> {
        self.mac(root, self.expires_at).finalize().into_bytes().to_vec()
    }

    /// Whether `token` is the current one or the one before it, and unexpired.
    pub(crate) fn accept(&self, root: &SecretKey, token: &[u8], now: u64) -> bool {
        let matches = |expires_at| now < expires_at && self.mac(root, expires_at).verify_slice(token).is_ok();
        matches(self.expires_at) || matches(self.previous_expires_at)
    }

    /// The state with the successor in it, once the current token is in its last quarter. It depends only on the
    /// present state, so a repeated renewal gets the same successor.
    pub(crate) fn succession(&self, now: u64, credential_secs: u64) -> Option<Self> {
        let lifetime = lifetime(credential_secs);
        (self.expires_at <= now + lifetime / 4).then(|| Self {
            salt: self.salt.clone(),
            expires_at: self.expires_at + lifetime,
            previous_expires_at: self.expires_at,
        })
    }

    fn mac(&self, root: &SecretKey, expires_at: u64) -> Hmac<Sha256> {
        mac(root, TOKEN, &[self.salt.as_bytes(), &expires_at.to_be_bytes()])
    }
}

/// A day, as in actr, or longer if need be for a renewal to fall within the last quarter.
fn lifetime(credential_secs: u64) -> u64 {
    DAY.max(4 * credential_secs)
}

/// Odd, and the same however long the actor was away. Without the root key it cannot be foreseen or aimed at.
pub(crate) fn keyed_serial(root: &SecretKey, member: Option<PublicKey>, holder: PublicKey, of: &ActrType) -> u64 {
    let member = member.map(PublicKey::to_wire).unwrap_or_default();
    let digest = mac(root, SERIAL, &[&member, holder.as_bytes(), of.to_string().as_bytes()]).finalize().into_bytes();
    u64::from_be_bytes(std::array::from_fn(|index| digest[index])) & SERIAL_MASK | 1
}

/// Even, and not zero.
pub(crate) fn bearer_serial() -> u64 {
    rand::random_range(2..=SERIAL_MASK) & !1
}

/// 32 bytes: its expiry, a random number, and half a MAC of those and of the manufacturer's name.
pub(crate) fn publish_nonce(root: &SecretKey, manufacturer: &str, now: u64) -> Vec<u8> {
    let head = [(now + PUBLISH_NONCE_SECS).to_be_bytes(), rand::random()].concat();
    let tag = mac(root, PUBLISH_NONCE, &[&head, manufacturer.as_bytes()]).finalize().into_bytes();
    [&head, &tag[..16]].concat()
}

/// `None` unless this server gave the nonce to that manufacturer.
pub(crate) fn publish_nonce_expiry(root: &SecretKey, manufacturer: &str, nonce: &[u8]) -> Option<u64> {
    let (head, tag) = <&[u8; 32]>::try_from(nonce).ok()?.split_at(16);
    mac(root, PUBLISH_NONCE, &[head, manufacturer.as_bytes()]).verify_truncated_left(tag).ok()?;
    head.first_chunk().copied().map(u64::from_be_bytes)
}

fn mac(root: &SecretKey, purpose: Purpose, fields: &[&[u8]]) -> Hmac<Sha256> {
    let mac = Hmac::new_from_slice(&root.expose_seed()).expect("HMAC takes a key of any length");
    Mac::chain_update(mac, purpose.message(fields))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_succeeded_in_its_last_six_hours_and_lasts_until_its_own_expiry() {
        let (root, first) = (SecretKey::from_seed([1; 32]), Tokens::new(0, 3600));
        assert_eq!(first.succession(86_400 - 21_601, 3600), None);
        let second = first.succession(86_400 - 21_600, 3600).unwrap();
        assert_eq!(second.expires_at, 2 * 86_400);
        assert_eq!(first.succession(86_399, 3600).as_ref(), Some(&second));
        assert!(second.accept(&root, &first.current(&root), 86_399));
        assert!(!second.accept(&root, &first.current(&root), 86_400));
        assert!(second.accept(&root, &second.current(&root), 86_400));
        assert!(!Tokens::new(0, 3600).accept(&root, &first.current(&root), 1));
    }

    /// A change here would give every worker a new id.
    #[test]
    fn a_keyed_serial_is_pinned() {
        let key = |seed| SecretKey::from_seed([seed; 32]);
        let serial = keyed_serial(&key(1), Some(key(2).public()), key(3).public(), &ActrType::worker());
        assert_eq!(serial, 5_688_587_969_291_237);
    }
}
