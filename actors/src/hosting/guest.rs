//! A node inside a hosted program. It runs the handlers, and leaves all else to the host.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;
use troupe_protocol::wire::actr::acl_rule::{Permission, SourceRealm};
use troupe_protocol::{AIdCredential, PublicKey};

use super::channel::{Arrived, Channel, Incoming, Unsent};
use super::framing::{self, broken};
use super::inherited::{HangUp, take_socket};
use super::wire::frame::Body;
use super::wire::{self, Kind};
use super::{HOST_SERVICE, VERSION};
use crate::chunks::Listeners;
use crate::node::{DRAIN_TIME, Engine, WeakNode, stopped};
use crate::payload::within_limit;
use crate::serve::Mailbox;
use crate::{ActrId, ActrType, Advert, Chunks, Dependencies, Error, Lifecycle, Method, Node, NodeBuilder};
use crate::{Payload, Peer, Receiver, Result};

pub(crate) struct Guest {
    pub(crate) id: ActrId,
    pub(crate) root: PublicKey,
    pub(crate) channel: Arc<Channel>,
    pub(crate) stopped: watch::Sender<Option<Result<()>>>,
    state: Mutex<wire::State>,
    mailbox: Option<Mailbox>,
    /// Only to refuse a second listener at once.
    chunks: Listeners,
    /// Saves checking the same credential for call after call.
    last_peer: Mutex<Option<(wire::Peer, Arc<Peer>)>>,
    leaving: Mutex<bool>,
    hang_up: Mutex<Option<HangUp>>,
}

impl NodeBuilder {
    /// `None` in a program that has no host.
    pub(crate) async fn start_hosted(&mut self) -> Result<Option<Node>> {
        let hello = self.hello()?;
        let Some((mut socket, hang_up)) = take_socket()? else { return Ok(None) };
        let mailbox = self.open_mailbox().await?;
        socket.write_all(&framing::encode(0, Body::Hello(hello))).await?;
        let Some(Body::State(state)) = framing::read(&mut socket).await?.and_then(|frame| frame.body) else {
            return Err(Error::unavailable("the host did not start this actor; its own message says why"));
        };
        let (channel, unsent) = Channel::new(1);
        let guest = Arc::new(Guest {
            id: state.id.parse()?,
            root: PublicKey::from_slice(&state.root_key).ok_or_else(|| broken("the host named no root key"))?,
            channel,
            stopped: watch::Sender::new(None),
            state: Mutex::new(state),
            mailbox,
            chunks: Listeners::default(),
            last_peer: Mutex::default(),
            leaving: Mutex::new(false),
            hang_up: Mutex::new(Some(hang_up)),
        });
        Ok(Some(Node::new(|node| (Engine::Hosted(guest.clone()), guest.drive(socket, unsent, node)))))
    }

    fn hello(&self) -> Result<wire::Hello> {
        let registration = self.registration()?;
        let rules = registration.acl.unwrap_or_default().rules;
        let patterns = |permission: Permission| {
            let rules = rules.iter().filter(|rule| rule.permission() == permission);
            rules
                .map(|rule| match rule.source_realm {
                    Some(SourceRealm::RealmId(realm)) => format!("{realm}/{}", rule.from_type),
                    Some(SourceRealm::AnyRealm(true)) => format!("*/{}", rule.from_type),
                    _ => rule.from_type.to_string(),
                })
                .collect()
        };
        // `Node::client` names no type of its own, and takes the package's.
        let actr_type = Some(registration.actr_type).filter(|actr_type| *actr_type != ActrType::client());
        Ok(wire::Hello {
            version: VERSION,
            r#type: actr_type.map(|actr_type| actr_type.to_string()).unwrap_or_default(),
            methods: self.services.iter().flat_map(|service| service.methods()).map(Into::into).collect(),
            allow: patterns(Permission::Allow),
            deny: patterns(Permission::Deny),
            concurrency: self.concurrency.try_into().unwrap_or(u32::MAX),
            schema: registration.service_spec,
            advert: Some(self.advert.clone().into()),
            depends_on: self.depends_on.iter().flatten().map(ToString::to_string).collect(),
        })
    }
}

impl Guest {
    async fn drive(self: Arc<Self>, socket: impl AsyncRead + AsyncWrite, unsent: Unsent, node: WeakNode) {
        let reading = self.channel.run(socket, unsent, |arrived| {
            match arrived {
                Arrived::Call(incoming) => self.serve(*incoming, &node),
                Arrived::Other(body) => {
                    if let Some(Body::State(state)) = body.map(|body| *body) {
                        *self.state.lock() = state;
                    }
                }
            }
            Ok(())
        });
        let outcome = tokio::select! {
            outcome = reading => outcome,
            () = self.report_lifecycle() => Ok(()),
        };
        self.stop(Err(outcome.err().unwrap_or_else(|| Error::unavailable("the host has stopped"))));
    }

    fn serve(&self, mut incoming: Incoming, node: &WeakNode) {
        match (&self.mailbox, self.peer(incoming.call.caller.take())) {
            (Some(mailbox), Ok(caller)) => mailbox.take_from_host(incoming, caller, node.clone()),
            (_, caller) => incoming.responder.refuse(caller.err().unwrap_or_else(|| broken("it serves nothing"))),
        }
    }

    async fn report_lifecycle(&self) {
        let Some(mailbox) = &self.mailbox else { return std::future::pending().await };
        let mut reported = Lifecycle::Running;
        loop {
            mailbox.load_changed().await;
            let (leaving, lifecycle) = (self.leaving.lock(), mailbox.load().lifecycle);
            if std::mem::replace(&mut reported, lifecycle) != lifecycle && !*leaving {
                self.channel.post(0, Body::Lifecycle(lifecycle.into()));
            }
        }
    }

    pub(crate) fn peer(&self, peer: Option<wire::Peer>) -> Result<Arc<Peer>> {
        let (peer, mut last) = (peer.unwrap_or_default(), self.last_peer.lock());
        match last.as_ref().filter(|(known, _)| *known == peer) {
            Some((_, opened)) => Ok(opened.clone()),
            None => Ok(last.insert((peer.clone(), peer.open(&self.root)?.into())).1.clone()),
        }
    }

    pub(crate) fn credential(&self) -> AIdCredential {
        self.state.lock().credential.clone().unwrap_or_default()
    }

    pub(crate) fn dependencies(&self) -> Dependencies {
        self.state.lock().dependencies.try_into().unwrap_or(Dependencies::Broken)
    }

    pub(crate) fn lifecycle(&self) -> Lifecycle {
        match &self.mailbox {
            _ if self.stopped.borrow().is_some() => Lifecycle::Halted,
            _ if *self.leaving.lock() => Lifecycle::Destructing,
            Some(mailbox) => mailbox.load().lifecycle,
            None => Lifecycle::Running,
        }
    }

    pub(crate) fn advertise(&self, advert: Advert) {
        self.channel.post(0, Body::Advert(advert.into()));
    }

    /// Calls a unary method of the service `Host`.
    pub(crate) async fn ask<O: Payload>(&self, name: &str, request: impl Payload) -> Result<O> {
        O::from_bytes(self.channel.call(question(name, Kind::Unary, request)?).await?)
    }

    /// Calls a method of the service `Host` that has a stream of replies.
    pub(crate) fn follow<O: Payload>(&self, name: &str, request: impl Payload) -> Result<Receiver<O>> {
        let (requests, replies) = self.channel.open_now(question(name, Kind::ServerStream, request)?)?;
        requests.finish();
        Ok(replies.cast())
    }

    pub(crate) fn listen(self: &Arc<Self>, stream_id: &str) -> Result<Chunks> {
        let claim = self.chunks.listen(stream_id)?;
        let arrivals = self.follow("Listen", wire::StreamId { stream_id: stream_id.to_owned() })?;
        Ok(claim.through_host(Arc::downgrade(self), arrivals))
    }

    pub(crate) async fn drain(&self) {
        *self.leaving.lock() = true;
        self.channel.post(0, Body::Lifecycle(Lifecycle::Destructing.into()));
        if let Some(mailbox) = &self.mailbox {
            mailbox.drain().await;
        }
        self.channel.flush().await;
    }

    pub(crate) async fn shutdown(&self) {
        let _ = tokio::time::timeout(DRAIN_TIME, self.drain()).await;
        self.stop(Ok(()));
    }

    fn stop(&self, outcome: Result<()>) {
        self.channel.end(&outcome.clone().err().unwrap_or_else(stopped).after_start());
        self.stopped.send_modify(|stopped| *stopped = stopped.take().or(Some(outcome)));
        self.hang_up.lock().take();
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.stop(Ok(()));
    }
}

fn question(name: &str, kind: Kind, request: impl Payload) -> Result<wire::Call> {
    let method = Method::new(format!("{HOST_SERVICE}{name}")).of_kind(kind);
    Ok(wire::Call::new(&method, within_limit(request.into_bytes())?, None))
}
