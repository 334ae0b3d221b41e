//! Ed25519 keys, and signatures that say what they are for.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::ParseError;

/// What a signature is for. It is signed along with the message, so one made for one purpose fits no other.
#[derive(Debug, Clone, Copy)]
pub struct Purpose(&'static str);

impl Purpose {
    /// Troupe's own labels start with `troupe/v1/`.
    pub const fn new(label: &'static str) -> Self {
        Self(label)
    }

    /// The signed bytes: the label and then each field, every one behind its length as a big-endian u64.
    pub fn message(self, fields: &[&[u8]]) -> Vec<u8> {
        let mut message = Vec::new();
        for field in [self.0.as_bytes()].iter().chain(fields) {
            message.extend((field.len() as u64).to_be_bytes());
            message.extend(*field);
        }
        message
    }
}

/// The signature was not made by that key over that message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the signature does not match")]
pub struct BadSignature;

/// A private key. `Debug` shows only its public half.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    /// A new key from the system's randomness.
    pub fn generate() -> Self {
        Self::from_seed(rand::random())
    }

    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The secret itself, for storing it.
    pub fn expose_seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub fn sign(&self, purpose: Purpose, fields: &[&[u8]]) -> Bytes {
        self.sign_unlabelled(&purpose.message(fields))
    }

    /// Signs `message` as it is, for formats that others defined.
    pub fn sign_unlabelled(&self, message: &[u8]) -> Bytes {
        Bytes::copy_from_slice(&self.0.sign(message).to_bytes())
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey(of {})", self.public())
    }
}

/// A public key, written as 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    /// `None` unless there are 32 bytes. Bytes that are no sound key verify nothing.
    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub fn to_wire(self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }

    pub fn verify(&self, purpose: Purpose, fields: &[&[u8]], signature: &[u8]) -> Result<(), BadSignature> {
        self.verify_unlabelled(&purpose.message(fields), signature)
    }

    /// Checks a signature made by [`SecretKey::sign_unlabelled`].
    pub fn verify_unlabelled(&self, message: &[u8], signature: &[u8]) -> Result<(), BadSignature> {
        VerifyingKey::from_bytes(&self.0)
            .and_then(|key| key.verify_strict(message, &Signature::from_slice(signature)?))
            .map_err(|_| BadSignature)
    }
}

impl FromStr for PublicKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        hex::FromHex::from_hex(text).map(Self).map_err(|_| ParseError::new(text, "a public key", "write 64 hex digits"))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({self})")
    }
}

impl Serialize for PublicKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GREETING: Purpose = Purpose::new("a");

    #[test]
    fn the_signed_bytes_are_pinned() {
        assert_eq!(hex::encode(GREETING.message(&[b"bc"])), "00000000000000016100000000000000026263");
    }

    #[test]
    fn a_signature_fits_one_purpose_and_one_split_of_its_fields() {
        let key = SecretKey::from_seed([1; 32]);
        let signature = key.sign(GREETING, &[b"ab", b"c"]);
        assert_eq!(key.public().verify(GREETING, &[b"ab", b"c"], &signature), Ok(()));
        assert_eq!(key.public().verify(GREETING, &[b"a", b"bc"], &signature), Err(BadSignature));
        assert_eq!(key.public().verify(Purpose::new("b"), &[b"ab", b"c"], &signature), Err(BadSignature));
    }

    #[test]
    fn the_neutral_point_verifies_nothing() {
        let mut point = [0; 32];
        point[0] = 1;
        let signature = [point, [0; 32]].concat();
        assert_eq!(PublicKey(point).verify_unlabelled(b"anything", &signature), Err(BadSignature));
    }

    #[test]
    fn debug_hides_the_seed() {
        let key = SecretKey::from_seed([0xab; 32]);
        assert_eq!(format!("{key:?}"), format!("SecretKey(of {})", key.public()));
    }
}
