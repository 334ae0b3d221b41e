//! What admins can end, and who counts as one.

use axum::http::{HeaderMap, Method};
use troupe_protocol::{Role, SecretKey};
use troupe_uplink::{InviteOptions, Membership, api};

use crate::database::Database;
use crate::harness::{HOUR, Site, client, refused, register, request, soon};

on_both_databases!(
    revoking_a_member_ends_its_actors_and_invites,
    a_revoked_actor_stays_out_and_its_member_stays_in,
    a_rotated_secret_has_a_grace_and_a_revoked_one_none,
    there_is_always_an_admin,
    admin_requests_need_an_admin_and_count_once,
);

async fn revoking_a_member_ends_its_actors_and_invites(database: Database) {
    let site = Site::start(database).await;
    let member = site.member("deputy", Role::Admin).await;
    let invite = member.admin().invite(InviteOptions::new(Role::Admin)).await.unwrap();
    let (actor, departed, bystander) = (client(&member).await, client(&member).await, client(&site.owner).await);
    let revocations = site.ais.revocations();
    site.ais.unregister(departed.id()).await.unwrap();
    assert!(!revocations.has_changed().unwrap());

    let revoked = site.admin().revoke_member("deputy").await.unwrap();
    assert!(revoked.revoked_at.is_some() && revocations.has_changed().unwrap());
    assert_eq!([&actor, &departed, &bystander].map(|actor| site.ais.is_revoked(actor.id())), [true, true, false]);
    refused(site.ais.authenticate(&actor.current().credential), 403, "member was revoked");
    refused(actor.renew_now().await, 403, "troupe join");
    refused(Err::<(), _>(soon("it ends", actor.ended()).await), 403, "revoked");
    refused(register(&member, &SecretKey::generate(), "troupe:Client:1").await, 403, "revoked");
    refused(member.admin().members().await, 403, "revoked");
    refused(Membership::join(&invite, "again", &site.home("again")).await, 403, "revoked");
    assert_eq!(site.admin().revoke_member(&revoked.id.to_string().to_uppercase()).await.unwrap(), revoked);
}

async fn a_revoked_actor_stays_out_and_its_member_stays_in(database: Database) {
    let site = Site::start(database).await;
    let actor = client(&site.owner).await;
    site.admin().revoke_actor(actor.id()).await.unwrap();
    site.ais.unregister(actor.id()).await.unwrap();
    assert!(site.ais.is_revoked(actor.id()));
    refused(site.ais.authenticate(&actor.current().credential), 403, "revoked");
    refused(actor.renew_now().await, 403, "revoked");
    refused(register(&site.owner, actor.holder(), "troupe:Client:1").await, 403, "new key");
    let mut other = client(&site.owner).await.id().clone();
    other.serial_number = u64::MAX;
    refused(site.admin().revoke_actor(&other).await, 404, "no actor");
}

async fn a_rotated_secret_has_a_grace_and_a_revoked_one_none(database: Database) {
    let site = Site::start(database).await;
    let old = site.admin().create_realm("lab", true).await.unwrap();
    let new = site.admin().rotate_realm_secret(&old.realm_id.to_string()).await.unwrap();
    site.set_clock(3 * HOUR);
    let on_old = site.bearer(&old, request("acme:Echo:1")).await.unwrap();
    site.set_clock(4 * HOUR);
    refused(site.renew(&on_old).await, 403, "rotated out");
    refused(site.bearer(&old, request("acme:Echo:1")).await, 403, "rotated out");
    let on_new = site.bearer(&new, request("acme:Echo:1")).await.unwrap();

    site.set_clock(0);
    let key = SecretKey::generate();
    let keyed = site.by_secret(&new, &key, "acme:Echo:1").await.unwrap();
    site.admin().revoke_realm_secret("lab").await.unwrap();
    for (secret, granted) in [(&old, &on_old), (&new, &on_new)] {
        refused(site.ais.authenticate(&granted.credential), 403, "revoked");
        refused(site.renew(granted).await, 403, "revoked");
        refused(site.bearer(secret, request("acme:Echo:1")).await, 403, "revoked");
    }
    let realms = site.admin().realms().await.unwrap();
    assert_eq!(
        realms.iter().map(|r| (&*r.name, r.has_secret)).collect::<Vec<_>>(),
        [("default", false), ("lab", false)]
    );

    assert!(site.ais.is_revoked(keyed.id()));
    let newest = site.admin().rotate_realm_secret("lab").await.unwrap();
    let back = site.by_secret(&newest, &key, "acme:Echo:1").await.unwrap();
    assert_eq!(&site.ais.authenticate(&back.current().credential).unwrap().id, keyed.id());
    assert!(site.admin().realms().await.unwrap()[1].has_secret);
}

async fn there_is_always_an_admin(database: Database) {
    let site = Site::start(database).await;
    refused(site.admin().revoke_member("admin").await, 409, "last admin");
    let namesake = site.member("admin", Role::Admin).await;
    refused(site.admin().revoke_member("admin").await, 409, "2 members are named");
    refused(site.admin().revoke_member("nobody\0").await, 404, "no member");

    let revoke =
        async |by: &Membership, whom: &Membership| by.admin().revoke_member(&whom.member().id().to_string()).await;
    let third = site.member("third", Role::Admin).await;
    revoke(&third, &site.owner).await.unwrap();
    let (one, other) = tokio::join!(revoke(&third, &namesake), revoke(&namesake, &third));
    assert!(one.is_ok() != other.is_ok());

    let owner = site.ais.ensure_admin(&site.home("owner"), site.url.clone()).await.unwrap();
    assert_ne!(owner.member(), site.owner.member());
    assert_eq!(owner.admin().members().await.unwrap().len(), 4);
}

async fn admin_requests_need_an_admin_and_count_once(database: Database) {
    let site = Site::start(database).await;
    refused(site.member("a", Role::Actor).await.admin().rotate_key().await, 403, "role is actor");
    let rotate = async |headers| site.http(Method::POST, "/ais/rotate-key", &headers, b"").await;
    assert_eq!(rotate(HeaderMap::new()).await.status, 401);
    assert_eq!(rotate(site.sign("/ais/rotate-key", b"", &SecretKey::generate(), None)).await.status, 403);

    let signed = site.sign("/ais/rotate-key", b"", site.owner.key(), None);
    assert_eq!(rotate(signed.clone()).await.json()["new_key_id"], 2);
    let replay = rotate(signed).await;
    assert!(replay.status == 401 && replay.json()["message"].as_str().unwrap().contains("replay"));

    // A request that failed is spent too, though it would succeed by now.
    let body = br#"{"command":"revoke_member","member":"late"}"#;
    let signed = site.sign(api::ADMIN, body, site.owner.key(), None);
    assert_eq!(site.http(Method::POST, api::ADMIN, &signed, body).await.status, 404);
    site.member("late", Role::Client).await;
    assert_eq!(site.http(Method::POST, api::ADMIN, &signed, body).await.status, 401);
}
