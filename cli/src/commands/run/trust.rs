//! Whose signature a package needs, and what the server is shown of it.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use troupe_bundle::{Package, Verified, keys};
use troupe_protocol::wire::actr::RegisterRequest;
use troupe_protocol::{ActrType, SecretKey};
use troupe_uplink::{Credentials, Enrolment, Membership, SignedManifest};

use super::Args;
use crate::commands::packing::KEY_FILE;

pub(super) async fn verify(
    package: Package,
    args: &Args,
    membership: &Membership,
    home: &Path,
) -> Result<(Verified, SignedManifest)> {
    let (name, key_id) = (&package.manifest().actr_type().manufacturer, package.manifest().signing_key_id());
    let key = match &args.key {
        Some(path) => keys::read_public(path)?,
        None => (membership.server().manufacturer_key(name, key_id).await)
            .map_err(|error| anyhow!("cannot learn the key of {name}: {error}"))?,
    };
    let package = tokio::task::spawn_blocking(move || package.verify(&key)).await??;
    let signed = SignedManifest::new(package.manifest_bytes(), package.signature(), package.manifest().target());

    let private = match &args.private_key {
        Some(path) => Some(keys::read_private(path)?),
        // The home's own key may be another manufacturer's, and a published package needs none.
        None => keys::read_private(home.join(KEY_FILE)).ok().filter(|private| private.public() == key),
    };
    if private.as_ref().is_some_and(|private| private.public() != key) {
        bail!("--private-key is not the key {} that signed the package", keys::id(&key));
    }
    Ok((package, private.into_iter().fold(signed, SignedManifest::launched_by)))
}

/// Registers once with no methods and no callers, so that a package that the server refuses, as it does a revoked
/// one, never gets to run. The registration that follows the program's greeting replaces this one.
pub(super) async fn check_admitted(
    actr_type: &ActrType,
    signed: &SignedManifest,
    enrolment: &Enrolment,
    key: &SecretKey,
) -> Result<()> {
    let request = RegisterRequest { actr_type: actr_type.clone(), ..RegisterRequest::default() };
    let admitted = Credentials::register_package(enrolment.clone(), key.clone(), request, signed.clone()).await;
    admitted.map(drop).map_err(|error| anyhow!("cannot host {actr_type}: {error}"))
}
