//! Answering STUN and TURN requests.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rtc_stun::attributes::*;
use rtc_stun::error_code::*;
use rtc_stun::fingerprint::FINGERPRINT;
use rtc_stun::message::*;
use troupe_ais::limits::subnet;

use super::client::Client;
use super::lease::LIFETIME;
use super::login::Login;
use super::message::{self, MALFORMED, Refusal};
use super::server::Server;
use super::socket::Outbox;
use super::table::Allocation;

const NOT_UNDERSTOOD: Refusal = Refusal(CODE_UNKNOWN_ATTRIBUTE, "Unknown Attribute");
const FORBIDDEN_PEER: Refusal = Refusal(
    CODE_FORBIDDEN,
    "The peer's address is not public or is the server's own, and the operator has not allowed it",
);
const OTHER_FAMILY: Refusal = Refusal(CODE_PEER_ADDR_FAMILY_MISMATCH, "The allocation is of the other address family");

impl Server {
    pub(super) fn answer(self: &Arc<Self>, mut request: Message, client: &Client, now: Instant, outbox: &mut Outbox) {
        let method = request.typ.method;
        let login = (method != METHOD_BINDING).then(|| self.logins.check(&mut request, client.id(), now));
        let allocation = self.table.read().of_client(client.id());
        // Other replies may go to a forged address, or cost a database query. An allocation's own are never held back.
        let is_established = matches!((&login, &allocation), (Some(Ok(_)), Some(_)));
        if !is_established && !self.take_reply(client.address(), now) {
            self.metrics.dropped.rate_limit.inc();
            return;
        }
        let login = match login.transpose() {
            Ok(login) => login,
            Err(refusal) => return self.reply(&request, Err(refusal), None, client, outbox),
        };
        if !message::unknown_attributes(&request).is_empty() {
            return self.reply(&request, Err(NOT_UNDERSTOOD), login.as_ref(), client, outbox);
        }
        match login {
            None => {
                let mut reply = message::success(&request);
                message::add_address(&mut reply, ATTR_XORMAPPED_ADDRESS, client.address());
                self.metrics.bindings.inc();
                self.reply(&request, Ok(reply), None, client, outbox);
            }
            Some(login) if method == METHOD_ALLOCATE => self.start_allocating(request, login, client),
            Some(login) => {
                let reply = self.maintain(&request, &login, allocation, now);
                self.reply(&request, reply, Some(&login), client, outbox);
            }
        }
    }

    /// Whether the subnet of `address` may have one more unauthenticated reply.
    pub(super) fn take_reply(&self, address: SocketAddr, now: Instant) -> bool {
        self.unauthenticated.take(subnet(address.ip()), now)
    }

    pub(super) fn reply(
        &self,
        request: &Message,
        reply: Result<Message, Refusal>,
        login: Option<&Login>,
        client: &Client,
        outbox: &mut Outbox,
    ) {
        let mut reply = reply.unwrap_or_else(|refusal| {
            self.metrics.count_refusal(refusal.0.0);
            let mut reply = message::failure(request, refusal);
            match refusal.0 {
                CODE_UNAUTHORIZED | CODE_STALE_NONCE => self.logins.challenge(&mut reply, client.id(), Instant::now()),
                CODE_UNKNOWN_ATTRIBUTE => reply.add(ATTR_UNKNOWN_ATTRIBUTES, &message::unknown_attributes(request)),
                _ => {}
            }
            reply
        });
        if let Some(login) = login {
            self.logins.sign(&mut reply, login);
        }
        if request.contains(ATTR_FINGERPRINT) {
            message::set(&mut reply, &FINGERPRINT);
        }
        client.send(outbox, &[], &reply.raw);
    }

    /// The requests that act on an allocation.
    fn maintain(
        &self,
        request: &Message,
        login: &Login,
        allocation: Option<Arc<Allocation>>,
        now: Instant,
    ) -> Result<Message, Refusal> {
        let allocation = allocation.ok_or(Refusal(CODE_ALLOC_MISMATCH, "There is no allocation"))?;
        // The username that made it counts however old it is; the same actor's others, until they expire.
        let first = &allocation.login;
        if login.actor != first.actor || (login.expires_at != first.expires_at && login.has_expired()) {
            return Err(Refusal(CODE_WRONG_CREDENTIALS, "The allocation was made with another credential"));
        }
        let mut reply = message::success(request);
        match request.typ.method {
            METHOD_REFRESH => message::add_lifetime(&mut reply, self.refresh(request, &allocation, now)?),
            METHOD_CREATE_PERMISSION => {
                let ips = message::peers(request).map(|peer| Ok(self.check_peer(peer?, &allocation)?.ip()));
                let ips: Vec<_> = ips.collect::<Result<_, _>>()?;
                if ips.is_empty() {
                    return Err(MALFORMED);
                }
                allocation.lease.lock().permit(&ips, now)?;
            }
            METHOD_CHANNEL_BIND => {
                let [high, low, _, _] = message::sized(request, ATTR_CHANNEL_NUMBER)?.ok_or(MALFORMED)?;
                let peer = self.check_peer(message::peers(request).next().ok_or(MALFORMED)??, &allocation)?;
                let is_allocated = self.table.read().at(peer).is_some();
                if !is_allocated && !self.addresses.read().may_reach(peer) {
                    return Err(FORBIDDEN_PEER);
                }
                allocation.lease.lock().bind(u16::from_be_bytes([high, low]), peer, now)?;
            }
            _ => return Err(Refusal(CODE_BAD_REQUEST, "Unknown method")),
        }
        Ok(reply)
    }

    fn refresh(&self, request: &Message, allocation: &Allocation, now: Instant) -> Result<Duration, Refusal> {
        let family = message::sized::<4>(request, ATTR_REQUESTED_ADDRESS_FAMILY)?;
        if family.is_some_and(|family| family[0] != message::family_of(allocation.port.relayed.ip())) {
            return Err(OTHER_FAMILY);
        }
        if message::sized(request, ATTR_LIFETIME)? == Some([0; 4]) {
            self.table.write().remove(allocation.client.id());
            return Ok(Duration::ZERO);
        }
        allocation.lease.lock().refresh(now);
        Ok(LIFETIME)
    }

    /// Another allocation may be of either family, since no socket lies between the two.
    fn check_peer(&self, peer: SocketAddr, allocation: &Allocation) -> Result<SocketAddr, Refusal> {
        let addresses = self.addresses.read();
        if !addresses.may_permit(peer.ip()) {
            return Err(FORBIDDEN_PEER);
        }
        if peer.is_ipv4() != allocation.port.relayed.is_ipv4() && !addresses.is_relay_ip(peer.ip()) {
            return Err(OTHER_FAMILY);
        }
        Ok(peer)
    }
}
