//! Holds back the work for an account that the resolver is still fetching on this member.
//!
//! With a URL or cache resolver, only the member that a client has logged in to has its account.
//! The others learn of the account from that client's requests and streams.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::jetstream::context::Context;
use crate::jetstream::replication::{MemberId, MetaRequest, PeerMessage};
use crate::router::Router;
use crate::types::Time;

/// How long work waits for an account. The member that took a request gives up after 4 s.
const MAX_WAIT: Duration = Duration::from_secs(3);

/// A request makes the resolver try again at once, and waits again, after this time.
const NEW_WAIT_AFTER: Duration = Duration::from_secs(10);

/// The most requests that are held, and the size of their payloads. Further ones do not wait.
const MAX_HELD: usize = 1 << 12;
const MAX_HELD_BYTES: usize = 64 << 20;

/// The requests of other members that wait, by account name.
#[derive(Debug, Default)]
pub(super) struct AccountWaits {
    held: BTreeMap<String, Vec<(MemberId, PeerMessage)>>,
    count: usize,
    bytes: usize,
}

/// Asks the resolver for the account `name` if it is missing. Returns until when to wait for it, if
/// at all.
pub(super) fn await_account(name: &str, cx: &mut Context) -> Option<Time> {
    if cx.accounts.by_name.contains_key(name) {
        return None;
    }
    cx.request_account(name);
    let is_being_enabled = |router: &Router| {
        router.options().trust.can_fetch_accounts()
            && router.account_id(name).is_some_and(|id| router.jetstream_limits(id).is_some())
    };
    if cx.router.read(is_being_enabled) {
        return Some(cx.now + MAX_WAIT);
    }
    cx.accounts.requested.get(name).map(|&since| since + MAX_WAIT).filter(|&end| cx.now < end)
}

impl AccountWaits {
    /// Returns `message` unless it has to wait.
    pub(super) fn hold_if_account_is_missing(
        &mut self,
        from: MemberId,
        message: PeerMessage,
        cx: &mut Context,
    ) -> Option<PeerMessage> {
        let Some(account) = account_of(&message) else { return Some(message) };
        if cx.accounts.requested.get(account).is_some_and(|&at| cx.now - at >= NEW_WAIT_AFTER) {
            cx.accounts.requested.remove(account);
        }
        let has_room = self.count < MAX_HELD && self.bytes < MAX_HELD_BYTES;
        if await_account(account, cx).is_none() || !has_room {
            return Some(message);
        }
        (self.count, self.bytes) = (self.count + 1, self.bytes + size_of_payload(&message));
        self.held.entry(account.into()).or_default().push((from, message));
        None
    }

    /// Takes the requests whose account has arrived, or has been waited for long enough.
    pub(super) fn take_ready(&mut self, cx: &mut Context) -> Vec<(MemberId, PeerMessage)> {
        let ready = self.held.extract_if(.., |account, _| await_account(account, cx).is_none());
        let messages = Vec::from_iter(ready.flat_map(|(_, messages)| messages));
        self.count -= messages.len();
        self.bytes -= messages.iter().map(|(_, message)| size_of_payload(message)).sum::<usize>();
        messages
    }
}

/// The account whose settings this member needs to handle `message`.
fn account_of(message: &PeerMessage) -> Option<&str> {
    match message {
        PeerMessage::Forward(request) => Some(&request.account),
        PeerMessage::MetaRequest(_, request) => match &**request {
            MetaRequest::Create { account, .. }
            | MetaRequest::Restore { account, .. }
            | MetaRequest::Update { account, .. } => Some(account),
            _ => None,
        },
        _ => None,
    }
}

fn size_of_payload(message: &PeerMessage) -> usize {
    match message {
        PeerMessage::Forward(request) => request.headers.len() + request.payload.len(),
        _ => 0,
    }
}
