//! The requests whose response is gathered from several members, and the members' answers.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use serde_json::Value;

use super::kind::Kind;
use super::pending::{MAX_WAIT, Pending, QueuedQuery, State};
use super::routing::Next;
use crate::jetstream::account::{ByTier, PerStorage, StorageUsage, TierIndex};
use crate::jetstream::api::{
    AccountInfo, AccountPurged, ApiResult, ListStreams, Page, Storage, StreamInfo, StreamNames,
    Success,
};
use crate::jetstream::budget;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{GroupId, PeerMessage, Query, Source};
use crate::jetstream::request::listings::{LIST_PAGE, NAMES_PAGE, through_first_tail};
use crate::protocol::json;

/// How long a request waits for the members' answers.
const GATHER_TIME: Duration = Duration::from_secs(2);

/// A page of streams whose infos other members have encoded.
#[derive(Debug, Default, Serialize)]
struct GatheredList {
    #[serde(flatten)]
    page: Page,
    streams: Vec<Value>,
    /// The streams that no member has answered for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    missing: Vec<String>,
}

/// The usage of the streams of an account that one member leads.
type UsageShare = ByTier<PerStorage<StorageUsage>>;

impl JetStream {
    /// Queries the members, now that the meta group has been read or changed for a request.
    pub(super) fn gather(&mut self, number: u64, kind: Kind<'_>, pending: &mut Pending) -> Next {
        let query = match kind {
            Kind::Names => {
                let result = self.page_of_cluster(pending, NAMES_PAGE).map(|(page, streams)| {
                    let names = Vec::from_iter(streams.into_iter().map(|(_, name)| name));
                    StreamNames { page, streams: (!names.is_empty()).then_some(names) }
                });
                return self.finish(kind, pending, result);
            }
            Kind::List => match self.page_of_cluster(pending, LIST_PAGE) {
                Ok((_, streams)) => Query::Streams(streams.into_iter().map(|(id, _)| id).collect()),
                Err(error) => return self.finish::<GatheredList>(kind, pending, Err(error)),
            },
            Kind::AccountInfo => Query::Usage(pending.request.account.clone()),
            // Once these have been answered, no member takes messages for the deleted streams.
            Kind::Delete(_) | Kind::PurgeAccount(_) => Query::Applied,
            _ => return self.finish(kind, pending, Ok(Success { success: true })),
        };
        let (cluster, cx) = self.member();
        let is_member = |id| cluster.meta.member(id).is_some_and(|it| it.removed_in.is_none());
        let awaited = Vec::from_iter(cluster.peers.live().filter(|&id| is_member(id)));
        for &member in &awaited {
            let (after, query) = (pending.request.after, query.clone());
            cluster.peers.send(member, PeerMessage::Query { number, after, query });
        }
        pending.deadline = cx.now + GATHER_TIME;
        pending.state = State::Gathering { awaited, answers: Vec::new() };
        Next::Again
    }

    pub(super) fn respond_with_answers(
        &mut self,
        kind: Kind<'_>,
        pending: &Pending,
        answers: &[Bytes],
    ) -> Next {
        self.cx.spend(answers.iter().map(|answer| 2 * budget::json(answer.len())).sum());
        match kind {
            Kind::List => {
                let decode = |it: &Bytes| serde_json::from_slice::<Vec<(GroupId, Value)>>(it).ok();
                let mut infos = BTreeMap::from_iter(answers.iter().filter_map(decode).flatten());
                let result = self.page_of_cluster(pending, LIST_PAGE).map(|(page, streams)| {
                    let mut list = GatheredList { page, ..GatheredList::default() };
                    for (id, name) in streams {
                        match infos.remove(&id) {
                            Some(info) => list.streams.push(info),
                            None => list.missing.push(name),
                        }
                    }
                    list
                });
                self.finish(kind, pending, result)
            }
            Kind::AccountInfo => {
                let info = self.gathered_account_info(pending, answers);
                self.finish(kind, pending, Ok(Some(info)))
            }
            Kind::PurgeAccount(_) => {
                self.finish(kind, pending, Ok(AccountPurged { initiated: true }))
            }
            _ => self.finish(kind, pending, Ok(Success { success: true })),
        }
    }

    /// The meta group knows the streams and their reservations, and their leaders know the rest.
    fn gathered_account_info(&mut self, pending: &Pending, answers: &[Bytes]) -> AccountInfo {
        let (mut streams, mut usage) = (ByTier::default(), UsageShare::default());
        let shares = answers.iter().filter_map(|it| serde_json::from_slice::<UsageShare>(it).ok());
        for (tier, share) in shares.flat_map(|share| share.into_iter().enumerate()) {
            for storage in [Storage::Memory, Storage::File] {
                let (sum, share) = (&mut usage[tier][storage], share[storage]);
                sum.used = sum.used.saturating_add(share.used);
                sum.consumers = [share.consumers, share.direct_consumers]
                    .into_iter()
                    .fold(sum.consumers, usize::saturating_add);
            }
        }
        let account = self.member().0.meta.account(&pending.request.account);
        for (&replicas, &(count, reserved)) in account.iter().flat_map(|it| &it.by_replicas) {
            let TierIndex(tier) = TierIndex::of(replicas);
            streams[tier] = count;
            for storage in [Storage::Memory, Storage::File] {
                usage[tier][storage].reserved = reserved[storage].try_into().unwrap_or(u64::MAX);
            }
        }
        self.account_info_from(pending.account, streams, usage)
    }

    /// Answers the queries whose part of the meta group's log has been acted on and committed.
    pub(super) fn answer_queries(&mut self) {
        let (cluster, cx) = self.member();
        cluster.requests.has_due_queries = false;
        let (mut queries, now) = (mem::take(&mut cluster.requests.queries), cx.now);
        let index = if cluster.is_meta_current { Some(cluster.meta.index) } else { None };
        let (is_checked, end) = (!cluster.has_unchecked(), cx.total_work() + budget::STEP);
        queries.retain_mut(|QueuedQuery { from, number, after, query, commit, deadline }| {
            if index >= Some(*after) && (is_checked || !matches!(query, Query::Applied)) {
                commit.get_or_insert_with(|| self.awaited_commit());
            }
            if !commit.is_some_and(|commit| commit.is_none_or(|commit| self.has_ended(commit))) {
                return now < *deadline.get_or_insert(now + MAX_WAIT);
            }
            if self.cx.total_work() >= end {
                self.member().0.requests.has_due_queries = true;
                return true;
            }
            // The member that shows the usage then also applies it to the account's limits.
            if let (Query::Usage(_), (cluster, cx)) = (&*query, self.member()) {
                cluster.share_usage(true, cx);
            }
            let answer = self.answer(query);
            self.cx.spend(budget::RUN + budget::json(answer.len()));
            self.member().0.peers.send(*from, PeerMessage::Answer(*number, answer.into()));
            false
        });
        self.member().0.requests.queries = queries;
    }

    fn answer(&mut self, query: &Query) -> Vec<u8> {
        let cluster = self.cluster.as_deref().expect("the server is a member of a cluster");
        match query {
            Query::Applied => Vec::new(),
            Query::Streams(ids) => {
                let infos = ids.iter().take(LIST_PAGE).filter_map(|id| {
                    let stream = self.streams.get(self.keys.get(cluster.streams.get(id)?)?)?;
                    self.cx.store.meta(stream.id())?;
                    Some((
                        id,
                        StreamInfo {
                            cluster: self.cluster_info(stream.id()),
                            ..stream.info(&self.cx)
                        },
                    ))
                });
                json::to_vec(&Vec::from_iter(infos))
            }
            Query::Usage(name) => {
                let account = self.cx.accounts.by_name.get(name).map(|&id| &self.cx.accounts[id]);
                json::to_vec(&account.map(|account| account.usage_by_tier).unwrap_or_default())
            }
        }
    }

    /// The page of an account's streams that a listing asks for.
    fn page_of_cluster(
        &mut self,
        pending: &Pending,
        limit: usize,
    ) -> ApiResult<(Page, Vec<(GroupId, String)>)> {
        let ListStreams { offset, subject } = self.resume_call(pending).body.parse_optional()?;
        let (cluster, cx) = self.member();
        let (meta, account) = (&cluster.meta, &pending.request.account);
        let mut ids = Vec::new();
        match meta.account(account).filter(|_| !subject.is_empty()) {
            Some(streams) => {
                let pattern = through_first_tail(&subject).as_bytes();
                let steps =
                    streams.by_subject.overlapping(pattern, |found| ids.extend_from_slice(found));
                cx.spend(budget::SEARCH_STEP * steps as u64);
                ids.sort_by_key(|&id| meta.get(id).map(|assignment| &assignment.config.name));
                ids.dedup();
            }
            None => ids.extend(meta.streams_of(account)),
        }
        ids.retain(|&id| meta.get(id).is_some_and(|it| it.source != Source::Restoring));
        cx.spend(budget::NOTIFICATION * ids.len() as u64);
        let (page, ids) = Page::of(ids.into_iter(), offset, limit);
        let named = |id| Some((id, meta.get(id)?.config.name.clone()));
        Ok((page, ids.into_iter().filter_map(named).collect()))
    }
}
