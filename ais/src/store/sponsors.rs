//! Whose word an actor is admitted on, and whether that word is still good.

use sqlx::{AnyConnection, query_as};
use troupe_protocol::{Member, PublicKey};

use super::{members, parse};
use crate::error::{Error, Result};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Sponsor {
    Member(PublicKey),
    /// By its hash; `None` if the request had no secret.
    RealmSecret(Option<String>),
}

/// What a sponsor's actors get in their claims.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Standing {
    pub(crate) member: Option<Member>,
    pub(crate) allow_bearer: bool,
}

impl Sponsor {
    /// As it stands in an actor's row.
    pub(crate) fn column(&self) -> String {
        match self {
            Self::Member(key) => key.to_string(),
            Self::RealmSecret(hash) => hash.clone().unwrap_or_default(),
        }
    }

    /// Refuses unless the sponsor may have actors in that realm now.
    pub(crate) async fn standing(&self, db: &mut AnyConnection, realm_id: u32, now: u64) -> Result<Standing> {
        match self {
            Self::Member(key) => member_standing(db, key, realm_id).await,
            Self::RealmSecret(hash) => secret_standing(db, hash.as_deref(), realm_id, now).await,
        }
    }
}

async fn member_standing(db: &mut AnyConnection, key: &PublicKey, realm_id: u32) -> Result<Standing> {
    let select = "SELECT role, realm_id, revoked_at, allow_bearer FROM ais_members JOIN ais_realms USING (realm_id)
        WHERE public_key = $1";
    match query_as::<_, (String, i64, i64, i64)>(select).bind(key.to_string()).fetch_optional(db).await? {
        None => Err(members::unknown()),
        Some((_, _, 1.., _)) => Err(members::revoked()),
        Some((_, own, ..)) if own != i64::from(realm_id) => Err(Error::forbidden(format_args!(
            "this member belongs to realm {own}, not {realm_id}; join with an invite for that realm"
        ))),
        Some((role, _, _, bearer)) => {
            Ok(Standing { member: Some(Member::new(*key, parse(&role)?)), allow_bearer: bearer != 0 })
        }
    }
}

async fn secret_standing(db: &mut AnyConnection, hash: Option<&str>, realm_id: u32, now: u64) -> Result<Standing> {
    let select = "SELECT allow_bearer, COALESCE(valid_until, 0), COALESCE(revoked_at, 0) FROM ais_realms r
        LEFT JOIN ais_realm_secrets s ON s.realm_id = r.realm_id AND s.hash = $1 WHERE r.realm_id = $2";
    let select = query_as::<_, (i64, i64, i64)>(select).bind(hash.unwrap_or_default()).bind(i64::from(realm_id));
    let problem = match select.fetch_optional(db).await? {
        None => "does not exist; an admin makes one with `troupe realm create`",
        Some(_) if hash.is_none() => "admits only its members, and actors that show its secret; none was given",
        Some((_, 0, _)) => "has no such secret; check the realm's id and its secret",
        Some((_, _, 1..)) => "had this secret revoked; ask an admin for a new one",
        Some((_, valid_until, _)) if valid_until <= now as i64 => "had this secret rotated out; use the new one",
        Some((bearer, ..)) => return Ok(Standing { member: None, allow_bearer: bearer != 0 }),
    };
    Err(Error::forbidden(format_args!("realm {realm_id} {problem}")))
}
