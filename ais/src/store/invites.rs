//! Invites. The server has only their public keys.

use sqlx::{AnyConnection, query, query_as};
use troupe_protocol::{PublicKey, Role, printable};
use troupe_uplink::{InviteInfo, api};

use super::{Write, check_room, happened, parse};
use crate::DAY;
use crate::error::{Error, Result};

/// As many as there can be members. It counts those that expired in the last 30 days.
const MAX_INVITES: i64 = 100_000;
const MAX_USES: u32 = 10_000;
const MAX_LIFETIME_DAYS: u64 = 365;
const ASK_AGAIN: &str = "ask an admin for a new one (`troupe invite`)";

pub(crate) struct NewInvite {
    pub(crate) key: PublicKey,
    pub(crate) role: Role,
    pub(crate) realm_id: u32,
    pub(crate) uses: u32,
    pub(crate) lifetime_secs: u64,
    pub(crate) created_by: PublicKey,
}

macro_rules! columns {
    () => {
        "id, role, realm_id, uses_left, expires_at, revoked_at"
    };
}

type Row = (String, String, i64, i64, i64, i64);

fn info((id, role, realm_id, uses_left, expires_at, revoked_at): Row) -> Result<InviteInfo> {
    let mut info = api::invite_info(id, parse(&role)?, realm_id as u32, uses_left as u32, expires_at as u64);
    info.revoked_at = happened(revoked_at);
    Ok(info)
}

pub(crate) async fn create(write: &mut Write, invite: NewInvite, now: u64) -> Result<()> {
    if !(1..=MAX_USES).contains(&invite.uses) {
        return Err(Error::bad_request(format_args!("an invite has from 1 to {MAX_USES} uses")));
    }
    if !(1..=MAX_LIFETIME_DAYS * DAY).contains(&invite.lifetime_secs) {
        return Err(Error::bad_request(format_args!("an invite lasts from 1 s to {MAX_LIFETIME_DAYS} days")));
    }
    check_room(&mut write.db, "SELECT COUNT(*) FROM ais_invites", MAX_INVITES, "recent invites").await?;
    let inserted = query("INSERT INTO ais_invites VALUES ($1, $2, $3, $4, $5, $6, 0, $7) ON CONFLICT DO NOTHING")
        .bind(api::invite_id(&invite.key))
        .bind(invite.key.to_string())
        .bind(invite.role.as_str())
        .bind(i64::from(invite.realm_id))
        .bind(i64::from(invite.uses))
        .bind((now + invite.lifetime_secs) as i64)
        .bind(invite.created_by.to_string())
        .execute(&mut *write.db)
        .await?;
    match inserted.rows_affected() {
        0 => Err(Error::conflict("there is already an invite with that key; make a new key")),
        _ => Ok(()),
    }
}

/// The invite with that key, if it admits a member now.
pub(crate) async fn usable(db: &mut AnyConnection, key: &PublicKey, now: u64) -> Result<InviteInfo> {
    let select = query_as(concat!("SELECT ", columns!(), " FROM ais_invites WHERE public_key = $1"));
    let problem = match select.bind(key.to_string()).fetch_optional(db).await?.map(info).transpose()? {
        None => "is unknown to this server, which forgets one 30 days after its end".into(),
        Some(invite) if invite.revoked_at.is_some() => "was revoked".into(),
        Some(invite) if invite.uses_left == 0 => "was already used".into(),
        Some(invite) if now >= invite.expires_at => format!("expired {} s ago", now - invite.expires_at),
        Some(invite) => return Ok(invite),
    };
    Err(Error::forbidden(format_args!("this invite {problem}; {ASK_AGAIN}")))
}

pub(crate) async fn spend(write: &mut Write, key: &PublicKey, now: u64) -> Result<InviteInfo> {
    let invite = usable(&mut write.db, key, now).await?;
    let spend = query("UPDATE ais_invites SET uses_left = uses_left - 1 WHERE id = $1");
    spend.bind(&invite.id).execute(&mut *write.db).await?;
    Ok(invite)
}

pub(crate) async fn list(db: &mut AnyConnection) -> Result<Vec<InviteInfo>> {
    let select = query_as(concat!("SELECT ", columns!(), " FROM ais_invites ORDER BY expires_at, id"));
    select.fetch_all(db).await?.into_iter().map(info).collect()
}

pub(crate) async fn revoke(write: &mut Write, id: &str, now: u64) -> Result<InviteInfo> {
    let revoke = query_as(concat!(
        "UPDATE ais_invites SET revoked_at = CASE revoked_at WHEN 0 THEN $1 ELSE revoked_at END WHERE id = $2 RETURNING ",
        columns!()
    ));
    let revoked = revoke.bind(now as i64).bind(&*printable(id)).fetch_optional(&mut *write.db).await?;
    info(revoked.ok_or_else(|| Error::not_found("there is no invite with that id; list the invites"))?)
}

pub(super) async fn revoke_made_by(write: &mut Write, member: &PublicKey, now: u64) -> Result<()> {
    let revoke =
        query("UPDATE ais_invites SET revoked_at = $1 WHERE created_by = $2 AND revoked_at = 0 AND uses_left > 0");
    revoke.bind(now as i64).bind(member.to_string()).execute(&mut *write.db).await?;
    Ok(())
}
