//! ICE restarts.
//!
//! A restart drops the path in use, so the offerer applies its offer only when the answer has come. A link whose
//! path merely stuttered while signaling was away is then none the worse for the try.

use std::time::Instant;

use troupe_protocol::wire::actr::IceRestartRequest;
use troupe_protocol::wire::signaling::actr_relay::Payload;
use troupe_protocol::wire::webrtc::session_description::Type;

use super::{Description, Session};
use crate::LinkError;
use crate::endpoint::new_exchange_id;

impl Session {
    pub(super) async fn try_restart(&mut self) -> Result<(), LinkError> {
        if !self.is_offerer {
            let reason = Some("the path was lost".into());
            self.context.relay(&self.peer, Payload::IceRestartRequest(IceRestartRequest { reason }));
            return Ok(());
        }
        let (exchange, offer) = match self.restart_offer.take() {
            Some(unanswered) => unanswered,
            None => {
                self.round += 1;
                (new_exchange_id(), self.connection.write_offer(true).await?)
            }
        };
        self.context.relay(&self.peer, self.describe(Type::IceRestartOffer, &exchange, &offer.sdp()?));
        self.restart_offer = Some((exchange, offer));
        Ok(())
    }

    pub(super) async fn on_restart_offer(&mut self, offer: Description) -> Result<(), LinkError> {
        let Some(remote) = self.remote.as_ref().filter(|_| !self.is_offerer) else {
            return Ok(());
        };
        if remote.exchange == offer.exchange {
            self.said.iter().for_each(|payload| self.context.relay(&self.peer, payload.clone()));
        } else if offer.follows(remote) {
            self.round += 1;
            self.begin_round().await?;
            self.answer(offer).await?;
        }
        Ok(())
    }

    pub(super) async fn on_restart_answer(&mut self, answer: Description) -> Result<(), LinkError> {
        let is_genuine = self.remote.as_ref().is_some_and(|remote| answer.follows(remote));
        if let Some((_, offer)) = self.restart_offer.take_if(|(exchange, _)| is_genuine && *exchange == answer.exchange)
        {
            self.begin_round().await?;
            self.ufrag = offer.sdp()?.ufrag;
            self.connection.apply_offer(offer).await?;
            self.connection.apply_answer(&answer.sdp).await?;
            self.adopt(answer).await;
        }
        Ok(())
    }

    async fn begin_round(&mut self) -> Result<(), LinkError> {
        tracing::debug!(peer = %self.peer, "restarting ICE");
        self.said.clear();
        self.recovery.restarted(Instant::now());
        self.connection.begin_round(&self.context.servers().await).await
    }
}

impl Description {
    /// Whether this is a later description of the same connection by the same key, and so no replay.
    fn follows(&self, earlier: &Self) -> bool {
        let key = |description: &Self| description.peer.identity.as_ref().and_then(|identity| identity.holder_key);
        key(self) == key(earlier)
            && self.sdp.fingerprint == earlier.sdp.fingerprint
            && self.sdp.ufrag != earlier.sdp.ufrag
            && (key(self).is_none() || self.sdp.version > earlier.sdp.version)
    }
}
