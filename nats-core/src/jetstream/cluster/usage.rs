//! Passes each account's usage round, so that its limits hold for the cluster as a whole.
//!
//! A stream's leader reports the stream for all its replicas. So a stream's own limit check is
//! exact, and sees the other members' streams as they were at most one heartbeat ago.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::Cluster;
use crate::jetstream::account::{Account, TierBytes};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::replication::{MemberId, PeerMessage, UsageReport};
use crate::types::Time;

/// How often all accounts are reported, for a member that has missed a report or has only now
/// enabled an account.
const FULL_REPORT_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(super) struct SharedUsage {
    /// What each live member has last reported, by account.
    by_member: BTreeMap<MemberId, BTreeMap<String, TierBytes>>,
    next_full_report: Option<Time>,
    /// The value of `Peers::changes` at the last report of all accounts.
    peer_changes: u64,
    /// Whether a stream has stopped here. Its next leader must not find it counted twice.
    pub(super) is_urgent: bool,
}

impl SharedUsage {
    fn update_accounts(&self, names: impl IntoIterator<Item = String>, cx: &mut Context) {
        for name in names {
            cx.spend(budget::RUN);
            let Some(account) = cx.accounts.named_mut(&name) else { continue };
            account.elsewhere = TierBytes::default();
            for reported in self.by_member.values().filter_map(|accounts| accounts.get(&name)) {
                for (sum, bytes) in account.elsewhere.iter_mut().zip(reported) {
                    sum.memory = sum.memory.saturating_add(bytes.memory);
                    sum.file = sum.file.saturating_add(bytes.file);
                }
            }
        }
    }
}

impl Cluster {
    /// Forgets the reports of members that have gone, and sends this member's if that is due.
    pub(in crate::jetstream) fn share_usage(&mut self, is_due: bool, cx: &mut Context) {
        let Self { usage, peers, .. } = self;
        let has_changes = mem::replace(&mut usage.peer_changes, peers.changes) != peers.changes;
        if !mem::take(&mut usage.is_urgent) && !is_due && !has_changes {
            return;
        }
        let gone = usage.by_member.extract_if(.., |&member, _| !peers.is_live(member));
        let names = BTreeSet::from_iter(gone.flat_map(|(_, accounts)| accounts.into_keys()));
        usage.update_accounts(names, cx);

        let is_complete = has_changes || usage.next_full_report.is_none_or(|due| due <= cx.now);
        let changed = cx.accounts.take_changed();
        let entry = |account: &Account| (account.name.clone(), account.bytes_by_tier());
        let accounts: Vec<_> = match is_complete {
            true => {
                usage.next_full_report = Some(cx.now + FULL_REPORT_INTERVAL);
                cx.spend(budget::scan(cx.accounts.enabled.len()));
                cx.accounts
                    .enabled
                    .values()
                    .filter(|it| !it.streams.is_empty())
                    .map(entry)
                    .collect()
            }
            false if changed.is_empty() => return,
            false => changed.iter().map(|&id| entry(&cx.accounts[id])).collect(),
        };
        for member in Vec::from_iter(peers.live().filter(|&member| member != peers.me)) {
            cx.spend(budget::RUN * accounts.len() as u64);
            let report = UsageReport { is_complete, accounts: accounts.clone() };
            peers.send(member, PeerMessage::Usage(report));
        }
    }

    pub(super) fn handle_usage(&mut self, from: MemberId, report: UsageReport, cx: &mut Context) {
        let known = self.usage.by_member.entry(from).or_default();
        let replaced = if report.is_complete { mem::take(known) } else { BTreeMap::new() };
        let reported = report.accounts.iter().map(|(name, _)| name.clone());
        let names = BTreeSet::from_iter(replaced.into_keys().chain(reported));
        known.extend(report.accounts);
        self.usage.update_accounts(names, cx);
    }
}
