//! Asks other servers for their counts of many accounts at once: when a link opens, and when an
//! account gains a limit.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ConnectionLimits, Counts, Sender};
use crate::auth::service::{ReceivedMessage, StepContext, new_inbox, number_in_inbox};
use crate::protocol::json::is_default;
use crate::protocol::{Message, json};
use crate::router::{Relation, Router, Services};
use crate::types::{AccountId, ConnectionId, Time};

const SUBJECT: &[u8] = b"$SYS.REQ.ACCOUNT.PING.STATZ";

/// The most accounts in one request, which keeps a response near 50 KB.
const MAX_ACCOUNTS: usize = 100;

/// How long the first login to a fetched account waits for the responses.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Added to the round-trip time of the slowest gateway, for the wait in a supercluster.
const RESPONSE_MARGIN: Duration = Duration::from_millis(50);

/// How long after a gateway has opened all servers are polled. The members of the other cluster
/// respond on links of their own, which they may not have dialled yet.
const GATEWAY_DELAY: Duration = Duration::from_secs(3);

/// How often, and for how long, a new link is checked for a subscription to [`SUBJECT`].
const LINK_CHECK_INTERVAL: Duration = Duration::from_millis(20);
const LINK_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Polls {
    /// The prefix of the reply subjects. The last token is the number of the request.
    pub(super) inbox: String,
    last_number: u64,
    /// By number, the requests whose responses logins may be waiting for.
    awaited: BTreeMap<u64, AwaitedPoll>,
    /// The links that have yet to be polled, each with the time at which it is given up.
    new_links: BTreeMap<ConnectionId, Time>,
    /// When to poll all servers for all accounts.
    next_full_poll: Option<Time>,
}

struct AwaitedPoll {
    accounts: Vec<AccountId>,
    responses_left: usize,
    deadline: Time,
}

#[derive(Serialize)]
struct Request<'a> {
    accounts: Vec<&'a str>,
    /// Without this, a server on which none of the accounts has a connection does not respond.
    include_unused: bool,
    #[serde(skip_serializing_if = "is_default")]
    server_name: Option<&'a str>,
    #[serde(skip_serializing_if = "is_default")]
    cluster: Option<&'a str>,
    exact_match: bool,
}

#[derive(Deserialize)]
struct Response {
    server: Sender,
    data: ResponseData,
}

#[derive(Deserialize)]
struct ResponseData {
    account_statz: Vec<Counts>,
}

impl Polls {
    pub(super) fn new(step: &mut StepContext<'_>) -> Self {
        let (inbox, _) = new_inbox(&mut step.auth.entropy);
        Self {
            inbox,
            last_number: 0,
            awaited: BTreeMap::new(),
            new_links: BTreeMap::new(),
            next_full_poll: None,
        }
    }

    /// Polls the servers behind `link` once their subscriptions have arrived.
    pub(super) fn await_link(&mut self, link: ConnectionId, step: &StepContext<'_>) {
        let (peer, now) = (step.cx.router.peer_if_open(link), step.cx.now);
        let Some(remote) = peer.and_then(|peer| peer.remote.as_ref()) else { return };
        if remote.gateway.is_some() {
            self.next_full_poll = Some(now + GATEWAY_DELAY);
        }
        if !matches!(remote.relation, Relation::InboundGateway) {
            self.new_links.insert(link, now + LINK_TIMEOUT);
        }
    }

    /// Publishes one request, and returns its number. If `link` is a route, only its server is
    /// asked, and if it is a gateway, only its cluster. With no `link`, every server responds.
    fn send(
        &mut self,
        accounts: &[AccountId],
        link: Option<ConnectionId>,
        step: &mut StepContext<'_>,
    ) -> u64 {
        let router = &*step.cx.router;
        let remote = link.and_then(|id| router.peer(id).remote.as_ref());
        let request = json::to_vec(&Request {
            accounts: accounts.iter().map(|&id| router.account_name(id)).collect(),
            include_unused: link.is_none(),
            server_name: remote
                .filter(|it| matches!(it.relation, Relation::Route))
                .map(|it| &*it.name),
            cluster: remote.and_then(|it| it.gateway.as_deref()),
            exact_match: true,
        });
        self.last_number += 1;
        let reply = format!("{}.{}", self.inbox, self.last_number);
        if let Some(system) = router.system_account() {
            let request = Message::new(SUBJECT, &request).with_reply(reply.as_bytes());
            step.send_queue.publish(system, request);
        }
        self.last_number
    }
}

/// How many responses a login waits for if `links` are polled, and for how long. The number of
/// servers behind a gateway is unknown.
fn expected_responses(router: &Router, links: &BTreeSet<ConnectionId>) -> (usize, Duration) {
    let gateways = router.outbound_gateways().filter(|gateway| links.contains(&gateway.id));
    match gateways.map(|gateway| gateway.rtt().unwrap_or(RESPONSE_TIMEOUT)).max() {
        None => (links.len(), RESPONSE_TIMEOUT),
        Some(rtt) => (usize::MAX, RESPONSE_TIMEOUT.min(rtt + RESPONSE_MARGIN)),
    }
}

impl ConnectionLimits {
    /// Polls `new_accounts` and the links that are ready. Returns when to call this again.
    pub(super) fn advance_polls(
        &mut self,
        new_accounts: Vec<AccountId>,
        step: &mut StepContext<'_>,
    ) -> Option<Time> {
        let (polls, now) = (self.polls.as_mut()?, step.cx.now);
        polls.new_links.retain(|link, deadline| now < *deadline && step.cx.router.is_open(*link));
        if !new_accounts.is_empty() || !polls.new_links.is_empty() {
            let system = step.cx.router.system_account();
            let responders = system.map(|id| step.cx.router.responders(id, SUBJECT));
            let mut responders = responders.unwrap_or_default().connections;
            responders.retain(|link| self.links.contains(link));
            for accounts in new_accounts.chunks(MAX_ACCOUNTS) {
                let (responses_left, wait) = expected_responses(step.cx.router, &responders);
                let poll =
                    AwaitedPoll { accounts: accounts.into(), responses_left, deadline: now + wait };
                let number = polls.send(accounts, None, step);
                polls.awaited.insert(number, poll);
            }
            responders.retain(|link| polls.new_links.remove(link).is_some());
            for link in responders {
                for accounts in Vec::from_iter(self.accounts.keys().copied()).chunks(MAX_ACCOUNTS) {
                    polls.send(accounts, Some(link), step);
                }
            }
        }
        if polls.next_full_poll.take_if(|due| *due <= now).is_some() {
            self.to_confirm.extend(self.accounts.keys());
        }
        for accounts in Vec::from_iter(core::mem::take(&mut self.to_confirm)).chunks(MAX_ACCOUNTS) {
            polls.send(accounts, None, step);
        }
        let has_ended =
            |_: &u64, it: &mut AwaitedPoll| it.responses_left == 0 || it.deadline <= now;
        for id in polls.awaited.extract_if(.., has_ended).flat_map(|(_, poll)| poll.accounts) {
            step.cx.router.confirm_account(id, Services::CONNECTION_LIMITS, step.cx.out);
        }
        let link_check = (!polls.new_links.is_empty()).then(|| now + LINK_CHECK_INTERVAL);
        let deadlines = polls.awaited.values().map(|poll| poll.deadline);
        deadlines.chain(link_check).chain(polls.next_full_poll).min()
    }

    pub(super) fn handle_poll_response(
        &mut self,
        response: &ReceivedMessage,
        step: &mut StepContext<'_>,
    ) {
        if let Ok(Response { server, data }) = serde_json::from_slice(&response.payload) {
            for counts in &data.account_statz {
                self.record(&server, counts, response.sender, step);
            }
        }
        let polls = self.polls.as_mut().zip(number_in_inbox(&response.subject));
        if let Some(poll) = polls.and_then(|(polls, number)| polls.awaited.get_mut(&number)) {
            poll.responses_left = poll.responses_left.saturating_sub(1);
        }
    }
}
