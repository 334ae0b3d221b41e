//! What an actor may sign with its key. No purpose and no message yields a proof of identity.

use bytes::Bytes;
use sha2::{Digest, Sha256};
use troupe_protocol::{PublicKey, Purpose, SecretKey};

/// The one purpose whose signature is over the bare SHA-256 of the message, as the format of receipts demands.
pub const RECEIPT_PURPOSE: &str = "receipt";

/// Every other purpose is a field under this label, which no proof uses.
const STATEMENT: Purpose = Purpose::new("troupe/v1/statement");

/// Proofs start with a label of their own, and are longer than a digest.
fn signed_bytes(purpose: &str, message: &[u8]) -> Vec<u8> {
    match purpose {
        RECEIPT_PURPOSE => Sha256::digest(message).to_vec(),
        _ => STATEMENT.message(&[purpose.as_bytes(), message]),
    }
}

pub(crate) fn sign(key: &SecretKey, purpose: &str, message: &[u8]) -> Bytes {
    key.sign_unlabelled(&signed_bytes(purpose, message))
}

/// Whether [`Node::sign`](crate::Node::sign) made `signature` with the key that `signer` is the public half of.
pub fn is_signed_by(signer: &PublicKey, purpose: &str, message: &[u8], signature: &[u8]) -> bool {
    signer.verify_unlabelled(&signed_bytes(purpose, message), signature).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_purpose_or_message_yields_a_proof() {
        let key = SecretKey::from_seed([1; 32]);
        for label in ["troupe/v1/link", "troupe/v1/websocket", "troupe/v1/signaling", "troupe/v1/request"] {
            let proof = Purpose::new(label);
            for purpose in [label, RECEIPT_PURPOSE, ""] {
                for message in [b"field".to_vec(), proof.message(&[b"field"])] {
                    let signature = sign(&key, purpose, &message);
                    assert!(is_signed_by(&key.public(), purpose, &message, &signature));
                    assert!(!is_signed_by(&key.public(), "other", &message, &signature));
                    assert!(key.public().verify(proof, &[b"field"], &signature).is_err());
                }
            }
        }
    }
}
