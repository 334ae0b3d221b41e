//! Published packages. Only a manifest's hash is kept, since whoever registers brings the manifest.

use sha2::{Digest, Sha256};
use sqlx::{AnyConnection, query, query_as, query_scalar};
use troupe_bundle::Manifest;
use troupe_protocol::ActrType;
use troupe_uplink::PackageInfo;
use troupe_uplink::api::mfr;

use super::{Write, check_room, happened};
use crate::error::{Error, Result};

/// The list of all of them fits in one reply.
const MAX_PACKAGES: i64 = 50_000;
/// So that one manufacturer cannot take all the room.
const MAX_OF_ONE_MANUFACTURER: i64 = 5000;

macro_rules! select {
    ($rest:literal) => {
        query_as(concat!(
            "SELECT id, actr_type, target, key_id, manifest_hash, published_at, revoked_at FROM ais_packages ",
            $rest
        ))
    };
}

type Row = (i64, String, String, String, String, i64, i64);

pub(crate) struct Published {
    pub(crate) id: i64,
    pub(crate) info: PackageInfo,
}

fn published((id, actr_type, target, key_id, hash, published_at, revoked_at): Row) -> Published {
    let mut info = mfr::package_info(actr_type, target, key_id, hash, published_at as u64);
    info.revoked_at = happened(revoked_at);
    Published { id, info }
}

pub(crate) fn hash(manifest: &[u8]) -> String {
    hex::encode(Sha256::digest(manifest))
}

pub(crate) async fn list(db: &mut AnyConnection) -> Result<Vec<PackageInfo>> {
    let rows: Vec<Row> = select!("ORDER BY id").fetch_all(db).await?;
    Ok(rows.into_iter().map(|row| published(row).info).collect())
}

/// The package of that type and target that is not revoked.
pub(crate) async fn active(db: &mut AnyConnection, manifest: &Manifest) -> Result<Option<Published>> {
    let select = select!("WHERE actr_type = $1 AND target = $2 AND revoked_at = 0");
    let row = select.bind(manifest.actr_type().to_string()).bind(manifest.target()).fetch_optional(db).await?;
    Ok(row.map(published))
}

/// Refuses a revoked package. Once a type has one, it also refuses what is not published, or packing again would do.
pub(crate) async fn check_not_revoked(db: &mut AnyConnection, actr_type: &ActrType, hash: &str) -> Result<()> {
    let select = "SELECT COALESCE((SELECT revoked_at FROM ais_packages WHERE manifest_hash = $1),
        (SELECT MAX(revoked_at) FROM ais_packages WHERE actr_type = $2), 0)";
    match query_scalar::<_, i64>(select).bind(hash).bind(actr_type.to_string()).fetch_one(db).await? {
        0 => Ok(()),
        _ => Err(Error::forbidden(format_args!("package {actr_type} was revoked; run one that was published since"))),
    }
}

/// Adds a package whose type and target have no [`active`] one.
pub(crate) async fn insert(
    write: &mut Write,
    manifest: &Manifest,
    hash: &str,
    key_id: &str,
    now: u64,
) -> Result<Published> {
    let (actr_type, target) = (manifest.actr_type(), manifest.target());
    let former = query("SELECT 1 FROM ais_packages WHERE manifest_hash = $1").bind(hash);
    if former.fetch_optional(&mut *write.db).await?.is_some() {
        return Err(Error::conflict(format_args!("this very package of {actr_type} was revoked; publish a new build")));
    }
    check_room(&mut write.db, "SELECT COUNT(*) FROM ais_packages", MAX_PACKAGES, "packages").await?;
    let own = query_scalar::<_, i64>("SELECT COUNT(*) FROM ais_packages WHERE manufacturer = $1");
    if own.bind(&actr_type.manufacturer).fetch_one(&mut *write.db).await? >= MAX_OF_ONE_MANUFACTURER {
        return Err(Error::conflict(format_args!(
            "a manufacturer publishes at most {MAX_OF_ONE_MANUFACTURER} packages"
        )));
    }
    let id = query_scalar("SELECT COALESCE(MAX(id), 0) + 1 FROM ais_packages").fetch_one(&mut *write.db).await?;
    let insert = query("INSERT INTO ais_packages VALUES ($1, $2, $3, $4, $5, $6, $7, 0)").bind(hash).bind(id);
    let insert = insert.bind(&actr_type.manufacturer).bind(key_id).bind(actr_type.to_string()).bind(target);
    insert.bind(now as i64).execute(&mut *write.db).await?;
    Ok(published((id, actr_type.to_string(), target.into(), key_id.into(), hash.into(), now as i64, 0)))
}

/// Revokes the type's packages for every target, and returns them.
pub(crate) async fn revoke(write: &mut Write, actr_type: &ActrType, now: u64) -> Result<Vec<PackageInfo>> {
    let revoke = query("UPDATE ais_packages SET revoked_at = $1 WHERE actr_type = $2 AND revoked_at = 0");
    revoke.bind(now as i64).bind(actr_type.to_string()).execute(&mut *write.db).await?;
    let select = select!("WHERE actr_type = $1 ORDER BY id").bind(actr_type.to_string());
    let rows: Vec<Row> = select.fetch_all(&mut *write.db).await?;
    if rows.is_empty() {
        return Err(Error::not_found(format_args!(
            "{actr_type} is not published; see `troupe package list`, or revoke its manufacturer"
        )));
    }
    Ok(rows.into_iter().map(|row| published(row).info).collect())
}

pub(super) async fn revoke_all_of(write: &mut Write, manufacturer: &str, now: u64) -> Result<()> {
    let revoke = query("UPDATE ais_packages SET revoked_at = $1 WHERE manufacturer = $2 AND revoked_at = 0");
    revoke.bind(now as i64).bind(manufacturer).execute(&mut *write.db).await?;
    Ok(())
}
