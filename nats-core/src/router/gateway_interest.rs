//! What differs in the interest that is sent to other clusters.
//!
//! A gateway is told only whether this cluster has a subscriber: the weight of a queue group is
//! always 1. `nats-server` ignores a change of weight on a gateway, and subtracts 1 from what it
//! has told its leaves when the group ends.

use alloc::vec::Vec;
use core::mem;

use data_encoding::BASE64;
use serde::Serialize;

use super::Router;
use super::subscription::DeliveryFlags;
use crate::protocol::{ServerOp, json};
use crate::subject;
use crate::types::{AccountId, ConnectionId, SubscriptionKey};

/// The values of `gateway_cmd` that begin and complete an account's switch to interest-only mode.
const SWITCH_COMMANDS: [u8; 2] = [2, 3];

/// An INFO that is one step of that switch.
#[derive(Serialize)]
struct SwitchInfo<'a> {
    gateway: &'a str,
    gateway_cmd: u8,
    /// The account's name, in Base64.
    gateway_cmd_payload: &'a str,
}

impl Router {
    /// Encodes the switch of an account to interest-only mode. Until it has received that,
    /// `nats-server` discards the account's plain interest.
    pub(super) fn encode_interest_only_mode(&self, account: AccountId, out: &mut Vec<u8>) {
        let gateway = self.cluster_name().unwrap_or_default();
        let gateway_cmd_payload = &BASE64.encode(self.account_name(account).as_bytes());
        for gateway_cmd in SWITCH_COMMANDS {
            let info = SwitchInfo { gateway, gateway_cmd, gateway_cmd_payload };
            ServerOp::Info(&json::to_vec(&info)).encode(out);
        }
    }

    /// Queues the switch of a new account to interest-only mode, for each inbound gateway.
    pub(super) fn announce_account_to_gateways(&mut self, account: AccountId) {
        if self.open_links.gateways.inbound.is_empty() {
            return;
        }
        let mut lines = Vec::new();
        self.encode_interest_only_mode(account, &mut lines);
        for &link in &self.open_links.gateways.inbound {
            self.open_links.unsent.entry(link).or_default().extend_from_slice(&lines);
        }
    }

    /// Checks the subscriptions of `link` to one pattern against the link's new permissions, and
    /// queues an update for the inbound gateways if this server can now reach more or fewer of
    /// them.
    pub(super) fn recheck_reachability(
        &mut self,
        link: ConnectionId,
        (account, pattern): (AccountId, subject::Key),
    ) {
        let (peer, index) = (self.peer(link), &self.accounts[account].index);
        let remote = index[pattern].subscriber_sets().flat_map(|set| set.remote).copied();
        let has_changed = |&key: &SubscriptionKey| {
            let subscription = &self.subscriptions[key];
            subscription.owner == link.into()
                && subscription.flags.contains(DeliveryFlags::UNREACHABLE)
                    == peer.may_receive_any(
                        index.pattern(pattern),
                        subscription.queue().map(|it| &**it),
                    )
        };
        for key in remote.filter(has_changed).collect::<Vec<_>>() {
            self.subscriptions[key].flags.toggle(DeliveryFlags::UNREACHABLE);
            self.restate_to_gateways(key);
        }
    }

    /// Queues the current interest in the pattern and queue group of a subscription, for each
    /// inbound gateway.
    fn restate_to_gateways(&mut self, key: SubscriptionKey) {
        let mut unsent = mem::take(&mut self.open_links.unsent);
        let subscription = &self.subscriptions[key];
        let interest = &self.accounts[subscription.account].index[subscription.pattern];
        for link in self.inbound_gateways().filter(|it| !self.is_left_to_pass(it, subscription)) {
            let weight =
                match Self::permits_interest(link.permissions(), self.pattern(subscription)) {
                    true => self.weight(link, subscription, interest, None),
                    false => 0,
                };
            self.encode_interest(
                link,
                subscription,
                weight,
                None,
                unsent.entry(link.id).or_default(),
            );
        }
        self.open_links.unsent = unsent;
        self.work.add(self.open_links.gateways.inbound.len());
    }
}
