//! Signing keys.

use sqlx::{AnyConnection, query, query_as, query_scalar};
use troupe_protocol::{PublicKey, SecretKey};

use super::{Write, parse, parse_seed};
use crate::error::Result;

/// A bearer shows its first credential for as long as it lives, so that credential's key stays as long.
pub(super) const SWEEP: &str = "DELETE FROM ais_signing_keys WHERE not_after < $1 AND seed = ''
    AND key_id NOT IN (SELECT DISTINCT first_key_id FROM ais_actors WHERE holder = '')";

pub(crate) struct SigningKey {
    pub(crate) key_id: u32,
    pub(crate) public: PublicKey,
    /// Only the newest key has one.
    pub(crate) secret: Option<SecretKey>,
    pub(crate) created_at: u64,
    pub(crate) not_after: u64,
}

/// The keys after `key_id`, oldest first.
pub(crate) async fn after(db: &mut AnyConnection, key_id: u32) -> Result<Vec<SigningKey>> {
    let select = "SELECT key_id, public_key, seed, created_at, not_after FROM ais_signing_keys WHERE key_id > $1
        ORDER BY key_id";
    let rows: Vec<(i64, String, String, i64, i64)> = query_as(select).bind(i64::from(key_id)).fetch_all(db).await?;
    let key = |(key_id, public, seed, created_at, not_after): (i64, String, String, i64, i64)| {
        Ok(SigningKey {
            key_id: key_id as u32,
            public: parse(&public)?,
            secret: (!seed.is_empty()).then(|| parse_seed(&seed)).transpose()?,
            created_at: created_at as u64,
            not_after: not_after as u64,
        })
    };
    rows.into_iter().map(key).collect()
}

/// Zero before there is one.
pub(crate) async fn newest_id(db: &mut AnyConnection) -> Result<u32> {
    let id: i64 = query_scalar("SELECT COALESCE(MAX(key_id), 0) FROM ais_signing_keys").fetch_one(db).await?;
    Ok(id as u32)
}

/// Makes a new key the one that signs, forgets the secret of the last, and returns the new one's id.
pub(crate) async fn rotate(write: &mut Write, now: u64, not_after: u64) -> Result<u32> {
    let (key_id, key) = (newest_id(&mut write.db).await? + 1, SecretKey::generate());
    query("UPDATE ais_signing_keys SET seed = '' WHERE seed <> ''").execute(&mut *write.db).await?;
    query("INSERT INTO ais_signing_keys VALUES ($1, $2, $3, $4, $5)")
        .bind(i64::from(key_id))
        .bind(key.public().to_string())
        .bind(hex::encode(key.expose_seed()))
        .bind(now as i64)
        .bind(not_after as i64)
        .execute(&mut *write.db)
        .await?;
    Ok(key_id)
}
