//! Tying a session description to the actor that sent it.

use troupe_protocol::wire::webrtc::{LinkProof, SessionDescription};
use troupe_protocol::{AIdCredential, ActrId, Identity, PublicKey, Purpose, SecretKey};

use crate::{LinkError, Papers, Peer};

/// What a signature is for, and the name of the thing in the description that it protects.
#[derive(Clone, Copy)]
pub(crate) struct Binding(Purpose, &'static str);

pub(crate) const LINK: Binding = Binding(Purpose::new("troupe/v1/link"), "DTLS fingerprint");
pub(crate) const WEBSOCKET: Binding = Binding(Purpose::new("troupe/v1/websocket"), "session key");

/// Makes our proofs and checks those of peers.
pub(crate) struct Notary<'a> {
    pub(crate) binding: Binding,
    pub(crate) holder: &'a SecretKey,
    pub(crate) root: &'a PublicKey,
    pub(crate) papers: &'a Papers,
}

fn with_fields<T>(from: &ActrId, to: &ActrId, what: &SessionDescription, then: impl FnOnce(&[&[u8]]) -> T) -> T {
    let (from, to, kind) = (from.to_string(), to.to_string(), what.r#type.to_be_bytes());
    then(&[from.as_bytes(), to.as_bytes(), &kind, what.sdp_exchange_id().as_bytes(), what.sdp.as_bytes()])
}

impl Notary<'_> {
    /// Adds our proof, unless we are a bearer and have none to give.
    pub(crate) fn sign(&self, to: &ActrId, mut description: SessionDescription) -> SessionDescription {
        let me = &self.papers.identity;
        if me.holder_key.is_some() {
            let signature = with_fields(&me.id, to, &description, |fields| self.holder.sign(self.binding.0, fields));
            description.proof = Some(LinkProof { credential: self.papers.credential.clone(), signature });
        }
        description
    }

    /// Checks that `from` wrote `description` for us. `now` is in Unix seconds.
    pub(crate) fn verify(&self, from: &ActrId, description: &SessionDescription, now: u64) -> Result<Peer, LinkError> {
        let Some(proof) = &description.proof else {
            return self.bearer(from);
        };
        let identity = self.identify(from, &proof.credential, now)?;
        let Some(key) = identity.holder_key else {
            return self.bearer(from);
        };
        let (me, Binding(purpose, protected)) = (&self.papers.identity.id, self.binding);
        with_fields(from, me, description, |fields| key.verify(purpose, fields, &proof.signature)).map_err(|_| {
            LinkError::Unproven(format!(
                "the description from {from} is not signed by that actor's key: its {protected} was swapped on \
                 the way, or its credential was shown without its key"
            ))
        })?;
        Ok(Peer { id: from.clone(), identity: Some(identity), credential: Some(proof.credential.clone()) })
    }

    fn identify(&self, from: &ActrId, credential: &AIdCredential, now: u64) -> Result<Identity, LinkError> {
        let identity = credential.verify(self.root, now).map_err(|cause| unproven(from, cause))?;
        if identity.id != *from {
            return Err(unproven(from, format_args!("the credential it showed belongs to {}", identity.id)));
        }
        Ok(identity)
    }

    /// Accepts `id` without a proof, if both its id and our own claims allow that.
    pub(crate) fn bearer(&self, id: &ActrId) -> Result<Peer, LinkError> {
        if id.has_key() {
            return Err(unproven(id, "credential shown without its key"));
        }
        if !self.papers.identity.allow_bearer {
            return Err(unproven(id, "it holds no key; bearers need a realm created with --allow-bearer"));
        }
        Ok(Peer { id: id.clone(), identity: None, credential: None })
    }
}

pub(crate) fn unproven(id: &ActrId, cause: impl std::fmt::Display) -> LinkError {
    LinkError::Unproven(format!("{id}: {cause}"))
}

pub(crate) fn unix_now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}
