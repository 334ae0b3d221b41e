//! Credentials over time: timers, key rotation and clocks.

use std::time::Duration;

use futures_util::FutureExt;
use troupe_protocol::{Role, SecretKey};
use troupe_uplink::{Error, Membership, unix_now};

use crate::database::Database;
use crate::harness::{DAY, Site, client, eventually, refused, register, request, soon};

on_both_databases!(short_credentials_are_renewed_while_keys_rotate);

async fn short_credentials_are_renewed_while_keys_rotate(database: Database) {
    let secs = Duration::from_secs;
    let site = Site::with(database, "https", |c| c.credential_lifetime(secs(5)).signing_key_lifetime(secs(2))).await;
    site.set_clock(30);
    let actor = client(&site.owner).await;
    let (first, mut grants) = (actor.current(), actor.watch());
    let mut last = first.clone();
    for round in 0..3 {
        if round == 1 {
            site.admin().rotate_key().await.unwrap();
        }
        soon("it renews", grants.changed()).await.unwrap();
        let grant = grants.borrow_and_update().clone();
        assert_eq!(&grant.credential.verify_chain(&site.ais.root()).unwrap().id, actor.id());
        assert!(grant.identity.expires_at > last.identity.expires_at);
        assert_eq!(
            (grant.identity.expires_at - grant.identity.issued_at, grant.turn.expires_at),
            (5, grant.identity.expires_at)
        );
        assert!(site.ais.authenticate(&last.credential).is_ok());
        last = grant;
    }
    assert!(last.credential.key_id > first.credential.key_id + 1);
}

#[tokio::test]
async fn renewal_waits_out_a_server_that_is_away_and_stops_with_its_owner() {
    let mut site = Site::with(Database::Sqlite, "http", |c| c.credential_lifetime(Duration::from_secs(1))).await;
    let actor = client(&site.owner).await;
    site.stop().await;
    let error = actor.renew_now().await.unwrap_err();
    assert!(error.is_transient() && error.to_string().contains("is `troupe serve` running"), "{error}");
    eventually("the credential expires", async || unix_now() > actor.current().identity.expires_at).await;
    sqlx::query("DELETE FROM ais_actors").execute(&mut site.sql().await).await.unwrap();

    let mut grants = actor.watch();
    site.resume().await;
    soon("it registers again", grants.changed()).await.unwrap();
    assert!(site.ais.actor(actor.id()).await.unwrap().is_some() && actor.ended().now_or_never().is_none());

    drop(actor);
    soon("the timer stops", async { while grants.changed().await.is_ok() {} }).await;
}

#[tokio::test]
async fn thirty_seconds_of_skew_work_and_ten_minutes_are_named() {
    let site = Site::with(Database::Sqlite, "https", |config| config).await;
    for sign in [1, -1] {
        site.set_clock(30 * sign);
        let actor = client(&site.member(&format!("member{sign}"), Role::Client).await).await;
        actor.current().credential.verify(&site.ais.root(), unix_now()).unwrap();
        let invite = site.invite(Role::Client).await;

        site.set_clock(600 * sign);
        let side = if sign > 0 { "s behind the server's" } else { "s ahead of the server's" };
        refused(Membership::join(&invite, "late", &site.home("late")).await, 401, side);
        refused(register(&site.owner, &SecretKey::generate(), "troupe:Client:1").await, 401, "clock is");
        refused(actor.renew_now().await, 401, "clock is");
        let server_time = site.owner.server().health().await.unwrap().server_time;
        assert_eq!(server_time.elapsed().is_ok(), sign < 0);

        site.set_clock(0);
        actor.renew_now().await.unwrap();
    }
}

#[tokio::test]
async fn a_server_that_was_set_up_anew_cannot_end_an_actor() {
    let mut site = Site::start(Database::Sqlite).await;
    let actor = client(&site.owner).await;
    site.stop().await;
    let original = site.config.clone();
    site.config = troupe_ais::AisConfig::new(site.home("anew"), site.url.clone());
    site.resume().await;
    assert!(matches!(actor.renew_now().await, Err(Error::Untrusted { .. })));
    site.stop().await;
    site.config = original;
    site.resume().await;
    actor.renew_now().await.unwrap();
}

#[tokio::test]
async fn warnings_come_late_in_life_and_after_a_rotation() {
    let site = Site::with(Database::Sqlite, "http", |c| c.credential_lifetime(Duration::from_secs(40))).await;
    let realm = site.admin().create_realm("open", true).await.unwrap();
    let bearer = site.bearer(&realm, request("acme:Echo:1")).await.unwrap().credential;
    let keyed = client(&site.owner).await.current().credential.clone();
    let warned = |credential, left| {
        let identity = site.ais.authenticate(credential).unwrap();
        site.ais.renewal_warning(&identity, credential.key_id, identity.expires_at - left).is_some()
    };
    assert_eq!([warned(&keyed, 11), warned(&keyed, 10), warned(&keyed, 0)], [false, true, true]);
    assert_eq!([warned(&bearer, 22), warned(&bearer, 21)], [false, true]);
    site.admin().rotate_key().await.unwrap();
    assert!(warned(&bearer, 40));

    site.set_clock(DAY);
    eventually("an idle server rotates too", async || site.ais.signing_key(3).is_some()).await;
}
