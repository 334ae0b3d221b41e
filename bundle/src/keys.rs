//! A manufacturer's key files, in actr's format.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};
use troupe_protocol::{PublicKey, SecretKey};

use crate::{Error, text};

/// The key's short name: `mfr-` and the first 16 hex digits of its SHA-256.
pub fn id(key: &PublicKey) -> String {
    format!("mfr-{}", hex::encode(&Sha256::digest(key.as_bytes())[..8]))
}

/// Where [`generate`] puts the public half: `acme.public.json` for `acme.json`.
pub fn public_path(path: impl AsRef<Path>) -> PathBuf {
    let path = path.as_ref();
    let is_json = path.extension().is_some_and(|extension| extension == "json");
    if is_json { path.with_extension("public.json") } else { path.with_added_extension("public.json") }
}

/// Makes a key, and writes its private file (mode 0600) and its public one. It replaces neither.
pub fn generate(path: impl AsRef<Path>) -> Result<SecretKey, Error> {
    let (path, key) = (path.as_ref(), SecretKey::generate());
    let (private, public) = (STANDARD.encode(key.expose_seed()), STANDARD.encode(key.public().as_bytes()));
    let note = "A manufacturer's private key. Keep it secret, and keep a copy.";
    create(path, &json!({ "private_key": private, "public_key": public, "note": note }), 0o600)?;
    create(&public_path(path), &json!({ "public_key": public }), 0o644).inspect_err(|_| {
        std::fs::remove_file(path).ok();
    })?;
    Ok(key)
}

/// Reads a private key file.
pub fn read_private(path: impl AsRef<Path>) -> Result<SecretKey, Error> {
    let path = path.as_ref();
    let missing = || Error::file(path, "it has no `private_key`; give the private file that `troupe keygen` wrote");
    read(path)?.0.ok_or_else(missing)
}

/// Reads the public key from a public or a private key file.
pub fn read_public(path: impl AsRef<Path>) -> Result<PublicKey, Error> {
    let path = path.as_ref();
    let missing = || Error::file(path, "it has no `public_key`; give the public file that `troupe keygen` wrote");
    read(path)?.1.ok_or_else(missing)
}

fn read(path: &Path) -> Result<(Option<SecretKey>, Option<PublicKey>), Error> {
    let text = text::read(path).map_err(|error| Error::file(path, error))?;
    let fields: Map<String, Value> = serde_json::from_str(&text).map_err(|error| {
        // Only the message about a value of the wrong type quotes the value, which could be the secret.
        let cause = if error.is_data() { "it is not an object".into() } else { error.to_string() };
        Error::file(path, format_args!("it is not the JSON that `troupe keygen` writes: {cause}"))
    })?;
    let field = |name: &str| {
        let decode = |value: &Value| STANDARD.decode(value.as_str()?.trim()).ok()?.try_into().ok();
        let bad = || Error::file(path, format_args!("`{name}` is not 32 bytes in base64; copy the file again"));
        let value = fields.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        value.map(|(_, value)| decode(value).ok_or_else(bad)).transpose()
    };
    let private = field("private_key")?.map(SecretKey::from_seed);
    let stated = field("public_key")?.and_then(|bytes: [u8; 32]| PublicKey::from_slice(&bytes));
    let public = private.as_ref().map(SecretKey::public).or(stated);
    if stated.is_some() && stated != public {
        return Err(Error::file(path, "its `public_key` does not belong to its `private_key`; restore the file"));
    }
    Ok((private, public))
}

fn create(path: &Path, content: &Value, mode: u32) -> Result<(), Error> {
    let write = || {
        let mut draft = crate::pack::draft_of(path, mode)?;
        writeln!(draft, "{content:#}")?;
        draft.as_file().sync_all()?;
        std::io::Result::Ok(draft)
    };
    match write().map_err(|error| Error::file(path, error))?.persist_noclobber(path) {
        Ok(_) => Ok(()),
        Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => {
            Err(Error::file(path, "it exists, and a key is never overwritten; use that key, or name another file"))
        }
        Err(failure) => Err(Error::file(path, failure.error)),
    }
}
