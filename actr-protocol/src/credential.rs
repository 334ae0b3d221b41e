//! Credentials, and the chain from the root key down to them.

use prost::Message;

use crate::wire::actr::{AIdCredential, ActrId, IdentityClaims, KeyCertificate};
use crate::{Member, PublicKey, Purpose, SecretKey};

/// How far a peer's clock may be from the server's. Twice the 30 s that Troupe promises to tolerate, since two
/// peers can be off in opposite directions.
pub const CLOCK_SKEW_SECS: u64 = 60;

const KEY_CERTIFICATE: Purpose = Purpose::new("troupe/v1/signing-key");

/// Why a credential does not count.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CredentialError {
    #[error("the credential is forged or from another server: its signature does not match")]
    Forged,
    #[error("the credential is forged or from another server: the root key has not certified its signing key")]
    Uncertified,
    #[error("the credential is malformed: {0}")]
    Malformed(&'static str),
    #[error("the credential expired {ago_secs} s ago; renew it, or check this machine's clock")]
    Expired { ago_secs: u64 },
    #[error("the credential was issued {ahead_secs} s in the future; check this machine's clock")]
    FromTheFuture { ahead_secs: u64 },
}

/// What a credential says about its actor. Times are Unix seconds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    pub id: ActrId,
    /// The key whose possession the actor must prove; `None` for a bearer.
    pub holder_key: Option<PublicKey>,
    /// `None` for an actor that came in with a realm secret.
    pub member: Option<Member>,
    /// Whether the actor may link to bearers.
    pub allow_bearer: bool,
    pub issued_at: u64,
    pub expires_at: u64,
}

impl Identity {
    /// A bearer's identity; set the other fields to make it more.
    pub fn new(id: ActrId, issued_at: u64, expires_at: u64) -> Self {
        Self { id, holder_key: None, member: None, allow_bearer: false, issued_at, expires_at }
    }

    /// Checks that `now` is within the credential's life, give or take `leeway_secs`: none on the server that
    /// issued it, and [`CLOCK_SKEW_SECS`] elsewhere.
    pub fn check_time(&self, now: u64, leeway_secs: u64) -> Result<(), CredentialError> {
        if now >= self.expires_at.saturating_add(leeway_secs) {
            return Err(CredentialError::Expired { ago_secs: now - self.expires_at });
        }
        if self.issued_at > now.saturating_add(CLOCK_SKEW_SECS) {
            return Err(CredentialError::FromTheFuture { ahead_secs: self.issued_at - now });
        }
        Ok(())
    }

    fn to_claims(&self) -> IdentityClaims {
        IdentityClaims {
            realm_id: self.id.realm.realm_id,
            actor_id: self.id.to_string(),
            expires_at: self.expires_at,
            holder_key: self.holder_key.map(PublicKey::to_wire),
            member_key: self.member.map(|member| member.key.to_wire()),
            member_role: self.member.map(|member| member.role.to_string()),
            allow_bearer: self.allow_bearer.then_some(true),
            issued_at: Some(self.issued_at),
        }
    }

    fn from_claims(claims: &[u8]) -> Result<Self, CredentialError> {
        use CredentialError::Malformed;
        let claims = IdentityClaims::decode(claims).map_err(|_| Malformed("its claims do not decode"))?;
        let id: ActrId = claims.actor_id.parse().map_err(|_| Malformed("it names no valid actor id"))?;
        if id.realm.realm_id != claims.realm_id {
            return Err(Malformed("it names two realms"));
        }
        let key = |bytes: &[u8]| PublicKey::from_slice(bytes).ok_or(Malformed("a key in it is not 32 bytes long"));
        let member = match claims.member_key.as_deref() {
            Some(bytes) => {
                let role = claims.member_role().parse().map_err(|_| Malformed("its role is unknown; update Troupe"))?;
                Some(Member::new(key(bytes)?, role))
            }
            None => None,
        };
        Ok(Self {
            id,
            holder_key: claims.holder_key.as_deref().map(key).transpose()?,
            member,
            allow_bearer: claims.allow_bearer(),
            issued_at: claims.issued_at(),
            expires_at: claims.expires_at,
        })
    }
}

impl KeyCertificate {
    /// Certifies `key` for credentials that expire no later than `not_after`.
    pub fn issue(root: &SecretKey, key_id: u32, key: PublicKey, not_after: u64) -> Self {
        let signature = root.sign(KEY_CERTIFICATE, &[&key_id.to_be_bytes(), key.as_bytes(), &not_after.to_be_bytes()]);
        Self { key_id, public_key: key.to_wire(), not_after, signature }
    }

    /// The certified key, if `root` signed this.
    pub fn verify(&self, root: &PublicKey) -> Result<PublicKey, CredentialError> {
        let fields: [&[u8]; 3] = [&self.key_id.to_be_bytes(), &self.public_key, &self.not_after.to_be_bytes()];
        root.verify(KEY_CERTIFICATE, &fields, &self.signature).map_err(|_| CredentialError::Uncertified)?;
        PublicKey::from_slice(&self.public_key).ok_or(CredentialError::Uncertified)
    }
}

impl AIdCredential {
    /// Signs `identity` with the key that `certificate` is for.
    pub fn issue(identity: &Identity, signing_key: &SecretKey, certificate: &KeyCertificate) -> Self {
        let claims = identity.to_claims().encode_to_vec();
        Self {
            key_id: certificate.key_id,
            signature: signing_key.sign_unlabelled(&claims),
            claims: claims.into(),
            key_certificate: Some(certificate.clone()),
        }
    }

    /// Checks the chain to `root` and the time, as a peer does. If the identity names a holder key, the caller
    /// must still demand a signature by it.
    pub fn verify(&self, root: &PublicKey, now: u64) -> Result<Identity, CredentialError> {
        let identity = self.verify_chain(root)?;
        identity.check_time(now, CLOCK_SKEW_SECS)?;
        Ok(identity)
    }

    /// Checks the chain to `root` whatever the time, as for an old receipt.
    pub fn verify_chain(&self, root: &PublicKey) -> Result<Identity, CredentialError> {
        let certificate = self.key_certificate.as_ref().filter(|certificate| certificate.key_id == self.key_id);
        let certificate = certificate.ok_or(CredentialError::Uncertified)?;
        let identity = self.verify_signature(&certificate.verify(root)?)?;
        if identity.expires_at > certificate.not_after {
            return Err(CredentialError::Uncertified);
        }
        Ok(identity)
    }

    /// Checks the signature alone, for one who already trusts `signing_key`.
    pub fn verify_signature(&self, signing_key: &PublicKey) -> Result<Identity, CredentialError> {
        signing_key.verify_unlabelled(&self.claims, &self.signature).map_err(|_| CredentialError::Forged)?;
        Identity::from_claims(&self.claims)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ActrType, Role};

    fn key(seed: u8) -> SecretKey {
        SecretKey::from_seed([seed; 32])
    }

    fn issue(expires_at: u64) -> (Identity, AIdCredential) {
        let mut identity = Identity::new(ActrId::new(7, 9, ActrType::worker()), 1000, expires_at);
        identity.holder_key = Some(key(3).public());
        identity.member = Some(Member::new(key(4).public(), Role::Worker));
        let certificate = KeyCertificate::issue(&key(1), 5, key(2).public(), 3000);
        let credential = AIdCredential::issue(&identity, &key(2), &certificate);
        (identity, credential)
    }

    #[test]
    fn a_credential_verifies_against_the_root_alone() {
        let (identity, credential) = issue(2000);
        assert_eq!(credential.verify(&key(1).public(), 1500), Ok(identity));
        assert_eq!(credential.verify(&key(9).public(), 1500), Err(CredentialError::Uncertified));
    }

    #[test]
    fn every_edited_byte_of_the_claims_is_noticed() {
        let (_, credential) = issue(2000);
        for index in 0..credential.claims.len() {
            let mut claims = credential.claims.to_vec();
            claims[index] ^= 1;
            let edited = AIdCredential { claims: claims.into(), ..credential.clone() };
            assert_eq!(edited.verify_signature(&key(2).public()), Err(CredentialError::Forged));
        }
    }

    #[test]
    fn a_credential_cannot_outlast_its_signing_key() {
        assert_eq!(issue(3001).1.verify_chain(&key(1).public()), Err(CredentialError::Uncertified));
    }

    #[test]
    fn small_skew_is_tolerated_and_large_skew_names_the_clock() {
        let (_, credential) = issue(2000);
        let at = |now| credential.verify(&key(1).public(), now);
        assert!(at(970).is_ok() && at(2030).is_ok());
        assert_eq!(at(2600), Err(CredentialError::Expired { ago_secs: 600 }));
        assert!(at(400).unwrap_err().to_string().contains("clock"));
    }
}
