//! Encryption between two Troupe peers on a WebSocket: X25519 keys that both ends sign, and then AES-256-GCM with
//! one key and one counter for each direction.

use bytes::BytesMut;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::agreement::{self, EphemeralPrivateKey, UnparsedPublicKey, X25519};
use ring::hkdf::{HKDF_SHA256, Salt};
use ring::rand::SystemRandom;

use crate::LinkError;

/// Our half of the agreement, used once.
pub(super) struct KeyShare {
    secret: EphemeralPrivateKey,
    /// In hex.
    pub(super) public: String,
}

pub(super) struct Agreement {
    /// What both ends sign. It is fresh on each side, so that no proof can be used twice.
    pub(super) transcript: String,
    pub(super) sending: Cipher,
    pub(super) receiving: Cipher,
}

impl KeyShare {
    pub(super) fn generate() -> Result<Self, LinkError> {
        let secret = EphemeralPrivateKey::generate(&X25519, &SystemRandom::new()).map_err(LinkError::failed)?;
        Ok(Self { public: hex::encode(secret.compute_public_key().map_err(LinkError::failed)?), secret })
    }

    pub(super) fn agree(self, theirs: &[u8], we_dialled: bool) -> Result<Agreement, LinkError> {
        let malformed = || LinkError::Unproven("its session key is not an X25519 key in hex".into());
        let theirs = hex::decode(theirs).map_err(|_| malformed())?;
        let keys = [self.public, hex::encode(&theirs)];
        let [dialler, listener] = if we_dialled { [0, 1] } else { [1, 0] }.map(|index| &keys[index]);
        let transcript = format!("x25519-aes256gcm {dialler} {listener}");
        let extract = |shared: &[u8]| Salt::new(HKDF_SHA256, transcript.as_bytes()).extract(shared);
        let secret = agreement::agree_ephemeral(self.secret, &UnparsedPublicKey::new(&X25519, theirs), extract);
        let secret = secret.map_err(|_| malformed())?;
        let cipher = |from_dialler| {
            let label: [&[u8]; 1] = [if from_dialler { b"dialler" } else { b"listener" }];
            let key = secret.expand(&label, &AES_256_GCM).expect("HKDF can give 32 bytes");
            Cipher { key: LessSafeKey::new(UnboundKey::from(key)), count: 0 }
        };
        Ok(Agreement { sending: cipher(we_dialled), receiving: cipher(!we_dialled), transcript })
    }
}

/// One direction. A message that is changed, repeated, left out or out of order does not open.
pub(super) struct Cipher {
    key: LessSafeKey,
    count: u64,
}

impl Cipher {
    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.count.to_be_bytes());
        self.count += 1;
        Nonce::assume_unique_for_key(nonce)
    }

    pub(super) fn seal(&mut self, message: &mut BytesMut) {
        let nonce = self.next_nonce();
        self.key.seal_in_place_append_tag(nonce, Aad::empty(), message).expect("a frame is far below GCM's limit");
    }

    pub(super) fn open(&mut self, mut message: BytesMut) -> Option<BytesMut> {
        let nonce = self.next_nonce();
        let len = self.key.open_in_place(nonce, Aad::empty(), &mut message).ok()?.len();
        message.truncate(len);
        Some(message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_next_message_of_the_other_end_opens() {
        let (ours, theirs) = (KeyShare::generate().unwrap(), KeyShare::generate().unwrap());
        let (our_key, their_key) = (ours.public.clone(), theirs.public.clone());
        let mut ours = ours.agree(their_key.as_bytes(), true).unwrap();
        let mut theirs = theirs.agree(our_key.as_bytes(), false).unwrap();
        assert_eq!(ours.transcript, theirs.transcript);

        let mut message = BytesMut::from("hello");
        ours.sending.seal(&mut message);
        assert_eq!(ours.receiving.open(message.clone()), None, "reflected");
        assert_eq!(theirs.receiving.open(message.clone()).unwrap(), "hello");
        assert_eq!(theirs.receiving.open(message), None, "repeated");
    }

    #[test]
    fn a_weak_or_malformed_key_is_refused() {
        for key in ["00".repeat(32), "ab".into(), "not hex".into()] {
            assert!(KeyShare::generate().unwrap().agree(key.as_bytes(), true).is_err());
        }
    }
}
