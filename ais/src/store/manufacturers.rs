//! Manufacturers and their keys.

use sqlx::{AnyConnection, query, query_as, query_scalar};
use troupe_bundle::{check_manufacturer, keys};
use troupe_protocol::{PublicKey, printable};
use troupe_uplink::ManufacturerInfo;
use troupe_uplink::api::mfr;

use super::{Write, check_room, happened, packages, parse};
use crate::error::{Error, Result};

/// Only admins add keys, and the list of all manufacturers fits in two megabytes.
const MAX_KEYS: i64 = 10_000;
/// actr's status for a manufacturer that is not active.
const NOT_ACTIVE: u32 = 422;

pub(crate) struct Key {
    pub(crate) id: String,
    pub(crate) public: PublicKey,
    pub(crate) is_retired: bool,
}

/// Whether an admin ever added the name, in any letter case.
pub(crate) async fn exists(db: &mut AnyConnection, name: &str) -> Result<bool> {
    let select = query_scalar("SELECT COUNT(*) FROM ais_manufacturer_keys WHERE manufacturer = $1");
    let count: i64 = select.bind(printable(name).to_lowercase()).fetch_one(db).await?;
    Ok(count > 0)
}

/// The key with that id, or else the current one. It refuses a revoked one.
pub(crate) async fn key(db: &mut AnyConnection, name: &str, key_id: Option<&str>) -> Result<Key> {
    let select = "SELECT key_id, public_key, retired_at, revoked_at FROM ais_manufacturer_keys
        WHERE manufacturer = $1 AND (key_id = $2 OR retired_at = 0) ORDER BY retired_at";
    let select = query_as(select).bind(printable(name).into_owned()).bind(printable(key_id.unwrap_or("")).into_owned());
    let rows: Vec<(String, String, i64, i64)> = select.fetch_all(db).await?;
    let wanted = rows.iter().find(|(id, ..)| key_id.is_none_or(|wanted| wanted == id));
    match (rows.first(), wanted) {
        (None, _) => Err(unknown(name)),
        (Some((_, _, _, 1..)), _) => {
            Err(Error::refused(NOT_ACTIVE, format_args!("manufacturer {name} was revoked; ask an admin")))
        }
        (Some((current, ..)), None) => Err(Error::not_found(format_args!(
            "manufacturer {name} has no key {:.40}; sign with its key {current}, or have an admin run `troupe \
             manufacturer rotate {name} --key PUBLIC.json`",
            key_id.unwrap_or_default()
        ))),
        (Some((current, ..)), Some((id, _, _, 1..))) => Err(Error::forbidden(format_args!(
            "key {id} of manufacturer {name} was revoked; get a package that is signed with its key {current}"
        ))),
        (_, Some((id, public, retired_at, _))) => {
            Ok(Key { id: id.clone(), public: parse(public)?, is_retired: *retired_at != 0 })
        }
    }
}

/// Like [`key`], for something new, which a retired key may not sign.
pub(crate) async fn current_key(db: &mut AnyConnection, name: &str, key_id: Option<&str>) -> Result<Key> {
    match key(db, name, key_id).await? {
        Key { is_retired: true, id, .. } => Err(Error::forbidden(format_args!(
            "key {id} of manufacturer {name} was retired, and publishes and launches nothing new; pack again with the \
             current key"
        ))),
        key => Ok(key),
    }
}

fn unknown(name: &str) -> Error {
    Error::not_found(format_args!(
        "this server has no manufacturer {name:.40}; an admin adds it with `troupe manufacturer add {name:.40} --key \
         PUBLIC.json`"
    ))
}

pub(crate) async fn list(db: &mut AnyConnection) -> Result<Vec<ManufacturerInfo>> {
    select(db, None).await
}

async fn select(db: &mut AnyConnection, name: Option<&str>) -> Result<Vec<ManufacturerInfo>> {
    let select = "SELECT manufacturer, key_id, public_key, added_at, revoked_at FROM ais_manufacturer_keys
        WHERE retired_at = 0 AND $1 IN ('', manufacturer) ORDER BY manufacturer";
    let rows: Vec<(String, String, String, i64, i64)> = query_as(select).bind(name.unwrap_or("")).fetch_all(db).await?;
    let info = |(name, key_id, key, added_at, revoked_at): (_, _, String, i64, _)| {
        let mut info = mfr::manufacturer_info(name, key_id, parse(&key)?, added_at as u64);
        info.revoked_at = happened(revoked_at);
        Ok(info)
    };
    rows.into_iter().map(info).collect()
}

async fn find(db: &mut AnyConnection, name: &str) -> Result<Option<ManufacturerInfo>> {
    check_manufacturer(name).map_err(Error::bad_request)?;
    Ok(select(db, Some(name)).await?.pop())
}

/// Also brings a revoked manufacturer back, under a new key. Repeating it changes nothing.
pub(crate) async fn add(write: &mut Write, name: &str, key: PublicKey, now: u64) -> Result<ManufacturerInfo> {
    match find(&mut write.db, name).await?.filter(|present| present.revoked_at.is_none()) {
        Some(present) if present.public_key == key => Ok(present),
        Some(present) => Err(Error::conflict(format_args!(
            "manufacturer {name} exists, with key {}; to replace that, use `troupe manufacturer rotate`",
            present.key_id
        ))),
        None => take_over(write, name, key, now).await,
    }
}

pub(crate) async fn rotate(write: &mut Write, name: &str, key: PublicKey, now: u64) -> Result<ManufacturerInfo> {
    match find(&mut write.db, name).await?.ok_or_else(|| unknown(name))? {
        ManufacturerInfo { revoked_at: Some(_), .. } => Err(Error::conflict(format_args!(
            "manufacturer {name} was revoked; `troupe manufacturer add` brings it back under a new key"
        ))),
        present if present.public_key == key => Ok(present),
        _ => take_over(write, name, key, now).await,
    }
}

async fn take_over(write: &mut Write, name: &str, key: PublicKey, now: u64) -> Result<ManufacturerInfo> {
    let key_id = keys::id(&key);
    let former = query("SELECT 1 FROM ais_manufacturer_keys WHERE manufacturer = $1 AND key_id = $2");
    if former.bind(name).bind(&key_id).fetch_optional(&mut *write.db).await?.is_some() {
        return Err(Error::conflict(format_args!(
            "key {key_id} of manufacturer {name} was retired or revoked for good; make a new one with `troupe keygen`"
        )));
    }
    check_room(&mut write.db, "SELECT COUNT(*) FROM ais_manufacturer_keys", MAX_KEYS, "manufacturers' keys").await?;
    let retire = query("UPDATE ais_manufacturer_keys SET retired_at = $1 WHERE manufacturer = $2 AND retired_at = 0");
    retire.bind(now as i64).bind(name).execute(&mut *write.db).await?;
    let insert = query("INSERT INTO ais_manufacturer_keys VALUES ($1, $2, $3, $4, 0, 0)").bind(name).bind(&key_id);
    insert.bind(key.to_string()).bind(now as i64).execute(&mut *write.db).await?;
    Ok(mfr::manufacturer_info(name.to_owned(), key_id, key, now))
}

/// Revokes all its keys and packages.
pub(crate) async fn revoke(write: &mut Write, name: &str, now: u64) -> Result<ManufacturerInfo> {
    let missing = || Error::not_found(format_args!("there is no manufacturer {name}; see `troupe manufacturer list`"));
    let mut info = find(&mut write.db, name).await?.ok_or_else(missing)?;
    let revoke = query("UPDATE ais_manufacturer_keys SET revoked_at = $1 WHERE manufacturer = $2 AND revoked_at = 0");
    revoke.bind(now as i64).bind(name).execute(&mut *write.db).await?;
    packages::revoke_all_of(write, name, now).await?;
    info.revoked_at.get_or_insert(now);
    Ok(info)
}
