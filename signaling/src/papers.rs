//! The credentials that one socket shows, in its URL and then in every envelope.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use prost::Message;
use serde::Deserialize;
use troupe_ais::Ais;
use troupe_protocol::wire::actr::IdentityClaims;
use troupe_protocol::{AIdCredential, ActrId, ErrorResponse, Identity, PublicKey, codes};

/// The query of the socket's URL. It holds a credential, so it has no `Debug`.
#[derive(Deserialize)]
pub(crate) struct UrlQuery {
    actor_id: String,
    key_id: u32,
    claims: String,
    signature: String,
    webrtc_role: Option<String>,
}

impl UrlQuery {
    pub(crate) fn prefers_answering(&self) -> bool {
        self.webrtc_role.as_deref() == Some("answer")
    }
}

pub(crate) struct Papers {
    pub(crate) id: ActrId,
    pub(crate) holder_key: Option<PublicKey>,
    /// The last credential whose signature was checked, so that the same bytes are not checked again.
    verified: Option<(AIdCredential, Identity)>,
}

pub(crate) fn unauthorized(message: impl Into<String>) -> ErrorResponse {
    ErrorResponse::new(codes::UNAUTHORIZED, message)
}

impl Papers {
    /// Also gives the identity, unless the socket is only provisional: an actr actor puts its first credential in
    /// the URL for ever, so a bearer's expired one opens a socket that can do nothing until a valid one is shown.
    pub(crate) fn from_url(ais: &Ais, query: &UrlQuery, now: u64) -> Result<(Self, Option<Identity>), ErrorResponse> {
        let id = query.actor_id.parse::<ActrId>().map_err(|error| unauthorized(error.to_string()))?;
        let decode = |text: &str| {
            STANDARD.decode(text).map(Bytes::from).map_err(|_| unauthorized("the credential in the URL is not base64"))
        };
        let (claims, signature) = (decode(&query.claims)?, decode(&query.signature)?);
        let credential = AIdCredential { key_id: query.key_id, claims, signature, key_certificate: None };
        let identity = match ais.authenticate(&credential) {
            Ok(identity) => identity,
            // In time the key that signed that first credential is forgotten too.
            Err(_) if ais.signing_key(credential.key_id).is_none() && is_expired_bearer(&credential, &id, now) => {
                return Ok((Self { id, holder_key: None, verified: None }, None));
            }
            Err(error) => return Err(error),
        };
        check_id(&identity, &id)?;
        let valid = match identity.check_time(now, 0) {
            Err(error) if identity.holder_key.is_some() => return Err(unauthorized(error.to_string())),
            time => time.is_ok().then(|| identity.clone()),
        };
        Ok((Self { id, holder_key: identity.holder_key, verified: Some((credential, identity)) }, valid))
    }

    /// Checks that an envelope's source, its credential and this socket are one actor.
    pub(crate) fn check(
        &mut self,
        ais: &Ais,
        source: &ActrId,
        credential: &AIdCredential,
        now: u64,
    ) -> Result<&Identity, ErrorResponse> {
        if *source != self.id {
            let message = format!("mismatched id: the envelope's source is not {}, whose socket this is", self.id);
            return Err(ErrorResponse::new(codes::FORBIDDEN, message));
        }
        let known = self.verified.take_if(|(known, _)| {
            (known.key_id, &known.claims, &known.signature)
                == (credential.key_id, &credential.claims, &credential.signature)
        });
        let verified = match known {
            Some(verified) => verified,
            None => self.verify(ais, credential)?,
        };
        let (_, identity) = self.verified.insert(verified);
        identity.check_time(now, 0).map_err(|error| unauthorized(error.to_string()))?;
        Ok(identity)
    }

    /// The AIS's words for why this actor's credential no longer counts.
    pub(crate) fn revocation(&self, ais: &Ais) -> ErrorResponse {
        let refusal = self.verified.as_ref().and_then(|(credential, _)| ais.authenticate(credential).err());
        refusal
            .filter(|refusal| refusal.code == codes::FORBIDDEN)
            .unwrap_or_else(|| ErrorResponse::new(codes::FORBIDDEN, "this actor was revoked; ask for a new invite"))
    }

    fn verify(&self, ais: &Ais, credential: &AIdCredential) -> Result<(AIdCredential, Identity), ErrorResponse> {
        let identity = ais.authenticate(credential)?;
        check_id(&identity, &self.id)?;
        if identity.holder_key != self.holder_key {
            return Err(unauthorized("the credential was shown without its key: this socket has not proved that one"));
        }
        // Copied, since a slice would keep the socket's whole read buffer alive.
        let [claims, signature] = [&credential.claims, &credential.signature].map(|it| Bytes::copy_from_slice(it));
        Ok((AIdCredential { key_id: credential.key_id, claims, signature, key_certificate: None }, identity))
    }
}

fn check_id(identity: &Identity, id: &ActrId) -> Result<(), ErrorResponse> {
    if identity.id == *id {
        return Ok(());
    }
    Err(unauthorized(format!("mismatched id: the credential is for {}, not {id}", identity.id)))
}

fn is_expired_bearer(credential: &AIdCredential, id: &ActrId, now: u64) -> bool {
    !id.has_key()
        && IdentityClaims::decode(credential.claims.clone())
            .is_ok_and(|claims| claims.expires_at <= now && claims.actor_id.parse().as_ref() == Ok(id))
}
