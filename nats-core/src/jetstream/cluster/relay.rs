//! Keeps an API response from reaching a client in another cluster before the interest that it
//! promises, such as that in the subjects of a new stream.
//!
//! Between clusters, interest and messages take different connections. So the member that responds
//! subscribes to a *probe* subject, and sends the response to the member that took the request. That
//! one passes the response on once it has the interest in the probe, which follows all earlier
//! interest.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use data_encoding::BASE64URL_NOPAD;

use super::Cluster;
use crate::jetstream::context::Context;
use crate::jetstream::held_output::Scope;
use crate::jetstream::keys::SubscriptionTag;
use crate::jetstream::replication::{MEMBER_PREFIX, MemberId};
use crate::protocol::Message;
use crate::types::{AccountId, Time};

/// A response is passed on after this time, even without its probe.
const MAX_WAIT: Duration = Duration::from_secs(1);
/// The most responses that wait, and the most probe subscriptions. A further probe replaces the
/// one that was made that many probes before it.
const MAX_PROBES: u32 = 4096;

#[derive(Debug, Default)]
pub(super) struct Relay {
    last_probe: u32,
    last_waiting: u32,
    waiting: BTreeMap<u32, WaitingResponse>,
}

#[derive(Debug)]
struct WaitingResponse {
    probe: String,
    deadline: Time,
    account: AccountId,
    reply: Vec<u8>,
    headers: Vec<u8>,
    payload: Vec<u8>,
}

/// The subjects of the responses for `member`. The tokens that follow are the probe, the encoded
/// name of the account, and the reply subject.
pub(super) fn response_prefix(member: MemberId) -> String {
    format!("{MEMBER_PREFIX}.response.{member}")
}

fn probe_subject(probe: &str) -> String {
    format!("{MEMBER_PREFIX}.probe.{probe}")
}

impl Cluster {
    /// Subscribes to a new probe. Returns the account and subject on which to send `origin` a
    /// response for `reply` in `account`.
    pub(in crate::jetstream) fn relay_through(
        &mut self,
        origin: MemberId,
        (account, reply): (AccountId, &[u8]),
        cx: &mut Context,
    ) -> Option<(AccountId, Vec<u8>)> {
        let system = self.peers.session_account()?;
        self.relay.last_probe = self.relay.last_probe.wrapping_add(1);
        let probe = format!("{:x}-{:x}", self.peers.boot, self.relay.last_probe);
        let tag = SubscriptionTag::Probe(self.relay.last_probe % MAX_PROBES);
        cx.output.subscribe(system, &probe_subject(&probe), tag);
        let name = cx
            .router
            .read(|router| BASE64URL_NOPAD.encode(router.account_name(account).as_bytes()));
        let prefix = format!("{}.{probe}.{name}.", response_prefix(origin));
        Some((system, [prefix.as_bytes(), reply].concat()))
    }

    /// Takes a response from a member of another cluster, and waits for its probe.
    pub(in crate::jetstream) fn handle_relayed(
        &mut self,
        message: Message<'_>,
        cx: &mut Context,
    ) -> Option<()> {
        let system = self.peers.session_account()?;
        let rest = message.subject.get(response_prefix(self.peers.me).len() + 1..)?;
        let mut tokens = rest.splitn(3, |&byte| byte == b'.');
        let probe = probe_subject(str::from_utf8(tokens.next()?).ok()?);
        let name = String::from_utf8(BASE64URL_NOPAD.decode(tokens.next()?).ok()?).ok()?;
        let response = WaitingResponse {
            probe,
            deadline: cx.now + MAX_WAIT,
            account: cx.router.read(|router| router.account_id(&name))?,
            reply: tokens.next()?.into(),
            headers: message.headers.into(),
            payload: message.payload.into(),
        };
        let number = (self.relay.last_waiting + 1) % MAX_PROBES;
        self.pass_on_response(number, cx);
        cx.output.begin(Scope::Nothing);
        let tag = SubscriptionTag::Probe(number).into();
        cx.output.queue().watch_exactly(system, response.probe.as_bytes(), None, tag);
        self.relay.last_waiting = number;
        self.relay.waiting.insert(number, response);
        Some(())
    }

    /// Sends a waiting response to its client, and asks for the end of its probe's subscription.
    pub(in crate::jetstream) fn pass_on_response(&mut self, number: u32, cx: &mut Context) {
        let Some(response) = self.relay.waiting.remove(&number) else { return };
        let WaitingResponse { probe, account, reply, headers, payload, .. } = response;
        cx.output.begin(Scope::Nothing);
        let queue = cx.output.queue();
        queue.publish(account, Message::new(&reply, &payload).with_headers(&headers));
        if let Some(system) = self.peers.session_account() {
            queue.unwatch(system, probe.as_bytes(), SubscriptionTag::Probe(number).into());
            queue.publish(system, Message::new(probe.as_bytes(), b""));
        }
    }

    pub(super) fn pass_on_late_responses(&mut self, cx: &mut Context) {
        let late = self.relay.waiting.iter().filter(|(_, response)| response.deadline <= cx.now);
        let late = Vec::from_iter(late.map(|(&number, _)| number));
        late.into_iter().for_each(|number| self.pass_on_response(number, cx));
    }
}
