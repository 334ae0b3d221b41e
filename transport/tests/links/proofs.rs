//! Who gets a link. Each case is tried with either end dialling and either end offering.

use troupe_protocol::wire::webrtc::SessionDescription;
use troupe_protocol::{ActrId, ErrorResponse, Purpose, SecretKey, codes};
use troupe_transport::LinkError;

use crate::harness::{Payload, Plan, Realm, unix_now};

/// Checks that no link comes up between an honest actor and one made by `spoil`, and that both learn `cause`.
async fn is_refused(cause: &str, spoil: impl Fn(&Realm, Plan) -> Plan) {
    for suspect_offers in [true, false] {
        let realm = Realm::new();
        let (first, second) = (realm.plan(), realm.plan());
        let (honest, suspect) = if suspect_offers { (first, second) } else { (second, first) };
        let (honest, suspect) = (honest.start(), spoil(&realm, suspect).start());

        let error = suspect.fail_to_dial(&honest.id).await;
        let is_unauthorized = matches!(&error, LinkError::Refused(refusal) if refusal.code == codes::UNAUTHORIZED);
        assert!(is_unauthorized && error.to_string().contains(cause), "{error}");
        let error = honest.fail_to_dial(&suspect.id).await;
        assert!(matches!(&error, LinkError::Unproven(said) if said.contains(cause)), "{error}");
        assert!(honest.links.is_empty() && suspect.links.is_empty());
    }
}

/// Has signaling edit the descriptions that `plan` sends.
fn edited(realm: &Realm, plan: Plan, edit: impl Fn(&ActrId, &mut SessionDescription) + Send + 'static) -> Plan {
    let id = plan.identity.id.clone();
    realm.meddle(move |mut relay| {
        if let Some(Payload::SessionDescription(description)) = relay.payload.as_mut().filter(|_| relay.source == id) {
            edit(&relay.target, description);
        }
        vec![relay]
    });
    plan
}

fn swap_fingerprint(description: &mut SessionDescription) {
    let line = description.sdp.lines().find(|line| line.starts_with("a=fingerprint:")).unwrap();
    description.sdp = description.sdp.replace(line, &format!("a=fingerprint:sha-256 {}", ["AB"; 32].join(":")));
}

#[tokio::test]
async fn a_swapped_fingerprint_is_refused() {
    let swap = |_: &ActrId, description: &mut SessionDescription| swap_fingerprint(description);
    is_refused("DTLS fingerprint was swapped", |realm, plan| edited(realm, plan, swap)).await;
}

/// Also pins what a proof signs, since it makes one by hand.
#[tokio::test]
async fn a_certificate_other_than_the_signed_one_is_refused() {
    is_refused("does not match the fingerprint it signed", |realm, plan| {
        let (holder, from) = (plan.holder.clone(), plan.identity.id.to_string());
        edited(realm, plan, move |to, description| {
            swap_fingerprint(description);
            let (to, kind) = (to.to_string(), [0, 0, 0, description.r#type as u8]);
            let (exchange, sdp) = (description.sdp_exchange_id().as_bytes(), description.sdp.as_bytes());
            let signature =
                holder.sign(Purpose::new("troupe/v1/link"), &[from.as_bytes(), to.as_bytes(), &kind, exchange, sdp]);
            description.proof.as_mut().unwrap().signature = signature;
        })
    })
    .await;
}

#[tokio::test]
async fn a_credential_without_its_key_is_refused() {
    let strip = |_: &ActrId, description: &mut SessionDescription| description.proof = None;
    is_refused("credential shown without its key", |realm, plan| edited(realm, plan, strip)).await;
    is_refused("shown without its key", |_, plan| plan.with(|plan| plan.holder = SecretKey::generate())).await;
}

#[tokio::test]
async fn a_forged_or_expired_credential_is_refused() {
    is_refused("forged", |_, plan| plan.with(|plan| plan.issuer = SecretKey::generate())).await;
    is_refused("expired", |_, plan| plan.with(|plan| plan.identity.expires_at = unix_now() - 600)).await;
}

#[tokio::test]
async fn another_actors_credential_is_refused() {
    is_refused("belongs to", |realm, plan| {
        let other = realm.plan().with(|other| other.holder = plan.holder.clone()).papers().credential;
        edited(realm, plan, move |_, description| description.proof.as_mut().unwrap().credential = other.clone())
    })
    .await;
}

#[tokio::test]
async fn a_bearer_is_linked_only_where_our_own_claims_allow_it() {
    is_refused("--allow-bearer", |_, plan| plan.bearer()).await;

    let realm = Realm::new();
    let mut bearer = realm.plan().bearer().start();
    let mut host = realm.plan().with(|plan| plan.identity.allow_bearer = true).start();
    let (mut ours, mut theirs) = bearer.dial(&mut host).await;
    ours.echo(&mut theirs, 100_000).await;
    assert!(theirs.link.peer().identity.is_none() && ours.link.peer().identity.is_some());
}

#[tokio::test]
async fn a_denied_caller_is_told_and_may_still_be_dialled() {
    let realm = Realm::new();
    let denial = ErrorResponse::new(codes::PERMISSION_DENIED, "the ACL denies acme:Echo:1");
    let (early, plan, late, said) = (realm.actor(), realm.plan(), realm.actor(), denial.clone());
    let mut callee = plan.start_with(|config| config.admit(move |_| Err(said.clone())));
    for mut caller in [early, late] {
        assert_eq!(caller.fail_to_dial(&callee.id).await, LinkError::Refused(denial.clone()));
        let (mut ours, mut theirs) = callee.dial(&mut caller).await;
        ours.echo(&mut theirs, 10).await;
    }
}

#[tokio::test]
async fn renewed_papers_are_the_ones_shown() {
    let realm = Realm::new();
    let (plan, mut callee) = (realm.plan(), realm.actor());
    let mut caller = plan.clone().with(|plan| plan.identity.expires_at = unix_now() - 600).start();
    caller.endpoint.set_papers(plan.papers());
    let (_, theirs) = caller.dial(&mut callee).await;
    assert_eq!(theirs.link.peer().identity.as_ref(), Some(&plan.identity));
}
