//! TURN logins in the form that coturn's `use-auth-secret` checks.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

use crate::wire::actr::{ActrId, TurnCredential};

impl TurnCredential {
    pub fn issue(shared_secret: &[u8], id: &ActrId, expires_at: u64) -> Self {
        let username = format!("{expires_at}:{id}");
        Self { password: turn_password(shared_secret, &username), username, expires_at }
    }
}

/// The password that goes with `username`.
pub fn turn_password(shared_secret: &[u8], username: &str) -> String {
    let mac = Hmac::<Sha1>::new_from_slice(shared_secret).expect("HMAC takes a key of any length");
    STANDARD.encode(mac.chain_update(username).finalize().into_bytes())
}

/// The expiry and the actor that a username names.
pub fn turn_username_parts(username: &str) -> Option<(u64, ActrId)> {
    let (expires_at, id) = username.split_once(':')?;
    Some((expires_at.parse().ok()?, id.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_username_splits_at_its_first_colon() {
        let id: ActrId = "b@7/acme:Echo:1".parse().unwrap();
        let credential = TurnCredential::issue(b"secret", &id, 99);
        assert_eq!(credential.username, "99:b@7/acme:Echo:1");
        assert_eq!(turn_username_parts(&credential.username), Some((99, id)));
        assert_ne!(credential.password, turn_password(b"other", &credential.username));
    }
}
