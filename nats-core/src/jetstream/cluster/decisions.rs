//! The meta leader's decisions about requests. Each returns the records to change.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use super::Cluster;
use super::moves::begin_change;
use crate::jetstream::account::StreamRoom;
use crate::jetstream::api::{
    self, Action, ApiError, ApiResult, Placement, Reconfiguration, StreamConfig, Timestamp, require,
};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::replication::{
    AdoptedStream, Assignment, GroupId, MemberId, MemberRecord, Meta, MetaRequest, Record, Source,
    StreamName,
};
use crate::types::Level;

pub(super) type Decision = ApiResult<Vec<Record>>;

/// The most clashes that the refusal of an adoption lists.
const MAX_LISTED: usize = 32;

impl Cluster {
    pub(super) fn decide(
        &mut self,
        from: MemberId,
        request: MetaRequest,
        cx: &mut Context,
    ) -> Decision {
        match request {
            MetaRequest::Import(inventory) => {
                self.handle_inventory(from, inventory);
                Ok(Vec::new())
            }
            MetaRequest::EndImport(group) => {
                let imported = self.meta.get(group).filter(|it| it.imported.is_some());
                let end = |it: &Assignment| {
                    Meta::set(group, &Assignment { imported: None, ..it.clone() })
                };
                Ok(Vec::from_iter(imported.map(end)))
            }
            MetaRequest::Read => Ok(Vec::new()),
            _ if self.awaits_import() => Err(ApiError::CLUSTER_UNAVAILABLE),
            MetaRequest::Create { account, config, nearest } => {
                self.create(account, config, (&self.clusters_from(from, &nearest), None), cx)
            }
            MetaRequest::Restore { account, config } => {
                self.create(account, config, (&self.clusters_from(from, &[]), Some(from)), cx)
            }
            MetaRequest::EndRestore { group, has_succeeded } => {
                let restoring = self.meta.get(group).filter(|it| it.source == Source::Restoring);
                Ok(Vec::from_iter(restoring.map(|it| match has_succeeded {
                    true => {
                        Meta::set(group, &Assignment { source: Source::Founders, ..it.clone() })
                    }
                    false => Meta::delete(group),
                })))
            }
            MetaRequest::Update { account, config } => self.update(from, account, config, cx),
            MetaRequest::Delete(StreamName { account, name }, meant) => {
                let (group, _) =
                    self.meta.find(&account, &name).ok_or(ApiError::STREAM_NOT_FOUND)?;
                require(meant.is_none_or(|it| it == group), ApiError::CLUSTER_UNAVAILABLE)?;
                Ok(vec![Meta::delete(group)])
            }
            MetaRequest::PurgeAccount(name) => {
                let records = Vec::from_iter(self.meta.streams_of(&name).map(Meta::delete));
                let (name, count) = (name.escape_debug(), records.len());
                cx.output.log(
                    Level::Info,
                    format!("Purge request for account {name} (streams: {count})"),
                );
                Ok(records)
            }
            MetaRequest::Adopt(streams) => self.adopt(from, streams),
            MetaRequest::MoveReplica { stream, server, is_graceful } => {
                self.move_replica(&stream, &server, is_graceful, cx)
            }
            MetaRequest::MoveStream { stream, server, tags } => {
                self.move_stream(&stream, server.as_deref(), &tags, cx)
            }
            MetaRequest::CancelMove(stream) => self.cancel_move(&stream),
            MetaRequest::RemoveServer { server, is_graceful } => {
                self.remove_server(server, is_graceful, cx)
            }
            MetaRequest::StepDown(placement) => {
                self.step_down(GroupId::META, &placement, cx).map(|()| Vec::new())
            }
            MetaRequest::Settled { group, version } => {
                let found =
                    self.meta.get(group).filter(|it| it.version == version && !it.is_settled());
                Ok(Vec::from_iter(found.cloned().map(|mut assignment| {
                    assignment.settle();
                    Meta::set(group, &assignment)
                })))
            }
            MetaRequest::FoundAgain { group, version } => {
                Ok(Vec::from_iter(self.found_from_leader(from, group, version)))
            }
            MetaRequest::Stuck { group, version, replica } => {
                Ok(Vec::from_iter(self.handle_stuck(from, (group, version), replica, cx)))
            }
        }
    }

    /// Starts to hand a group that this member leads to one that `placement` allows.
    pub(in crate::jetstream) fn step_down(
        &mut self,
        id: GroupId,
        placement: &Placement,
        cx: &mut Context,
    ) -> ApiResult {
        let Placement { cluster, tags, preferred } = placement;
        let fits = |record: &MemberRecord| {
            let has_tag = |tag: &String| record.profile.tags.contains(&tag.to_lowercase());
            (cluster.is_empty() || record.profile.cluster == *cluster)
                && tags.iter().all(has_tag)
                && (preferred.is_empty() || record.name == *preferred)
        };
        let fit = Vec::from_iter(self.meta.members().filter(|(_, it)| fits(it)).map(|(id, _)| id));
        let has_started =
            self.with_group(id, cx, |group, gx| group.hand_over(|it| fit.contains(&it), gx));
        let reason = match preferred {
            _ if has_started == Some(true) || *placement == Placement::default() => return Ok(()),
            name if *name == cx.server_name => {
                format!("preferred server {name:?} is already leader")
            }
            name if !name.is_empty() => format!("preferred server {name:?} not known"),
            _ => "no replacement peer connected".into(),
        };
        Err(ApiError::no_peers(reason))
    }

    /// Creates a stream, or reserves one for the member that restores it.
    fn create(
        &self,
        account: String,
        config: StreamConfig,
        (clusters, restorer): (&[&str], Option<MemberId>),
        cx: &mut Context,
    ) -> Decision {
        match self.meta.find(&account, &config.name) {
            Some(_) if restorer.is_some() => return Err(ApiError::RESTORE_NAME_IN_USE),
            Some((_, old)) if old.config == config && old.source != Source::Restoring => {
                return Ok(Vec::new());
            }
            Some(_) => return Err(ApiError::STREAM_EXISTS),
            None => self.check_fits(&account, &config, None, cx)?,
        }
        let members = self.place(&config, clusters, restorer.as_slice(), &[], cx)?;
        let mut assignment = new_assignment(account, cx.date().into(), config, members.clone());
        if let Some(restorer) = restorer {
            assignment = new_assignment(
                assignment.account,
                assignment.created,
                assignment.config,
                vec![restorer],
            );
            assignment.source = Source::Restoring;
            assignment.set_members(members);
        } else {
            // A founder that is only cut off keeps its vote. No server has the boot number zero.
            let founder = |&member: &MemberId| {
                let last_known = self.peers.get(member).map_or(0, |peer| peer.boot);
                (member, self.peers.boot_of(member).unwrap_or(last_known))
            };
            assignment.founders = members.iter().map(founder).collect();
            if let Some(&id) = cx.accounts.by_name.get(&assignment.account) {
                let action = Action::Create;
                cx.send_advisory(id, action.on_stream(), (&assignment.config.name, ""), action);
            }
        }
        Ok(self.add(&[assignment]))
    }

    fn update(
        &self,
        from: MemberId,
        account: String,
        mut config: StreamConfig,
        cx: &mut Context,
    ) -> Decision {
        let (group, old) = self.find(&StreamName { account, name: config.name.clone() })?;
        config.check_update(&old.config)?;
        self.check_fits(&old.account, &config, Some(group), cx)?;
        let (mut new, mut members) = (old.clone(), old.members.clone());
        if let Some(change) = config.reconfiguration(&old.config) {
            change.check_start(old.under_way())?;
            // The sender is the stream's leader, if there is one.
            members.sort_by_key(|it| {
                (*it != from, !self.peers.is_live(*it), !old.settled.contains(it))
            });
            let clusters = self.clusters_for(old, change == Reconfiguration::Move);
            members = self.place(&config, &clusters, &members, &[], cx)?;
            begin_change(&mut new, change, cx);
        } else if config.max_bytes > old.config.max_bytes {
            let growth = api::limit(config.max_bytes).unwrap_or(0)
                - api::limit(old.config.max_bytes).unwrap_or(0);
            let has_room = |&member: &MemberId| self.available(member, config.storage) >= growth;
            require(members.iter().all(has_room), ApiError::storage_exceeded(config.storage))?;
        }
        new.config = config;
        new.set_members(members);
        Ok(vec![Meta::set(group, &new)])
    }

    fn adopt(&self, from: MemberId, streams: Vec<AdoptedStream>) -> Decision {
        let (mut adopted, mut clashes) = (Vec::new(), Vec::new());
        for AdoptedStream { account, created, config } in streams {
            match self.meta.find(&account, &config.name) {
                Some((_, old)) if old.created == created && old.holders.contains(&from) => {}
                Some(_) => clashes.push(format!("{account:?} > {:?} (name)", config.name)),
                None if self.overlaps(&account, &config, None).0 => {
                    clashes.push(format!("{account:?} > {:?} (subjects)", config.name));
                }
                None => {
                    let assignment = new_assignment(account, created, config, vec![from]);
                    adopted.push(Assignment { source: Source::Adopted, ..assignment });
                }
            }
        }
        let (count, listed) = (clashes.len(), clashes[..clashes.len().min(MAX_LISTED)].join(", "));
        let reason = format_args!("{count} of them clash with streams of the cluster: {listed}");
        require(clashes.is_empty(), ApiError::raft_failed(reason))?;
        Ok(if adopted.is_empty() { Vec::new() } else { self.add(&adopted) })
    }

    pub(super) fn find(
        &self,
        StreamName { account, name }: &StreamName,
    ) -> ApiResult<(GroupId, &Assignment)> {
        let found = self.meta.find(account, name).filter(|(_, it)| it.source != Source::Restoring);
        found.ok_or(ApiError::STREAM_NOT_FOUND)
    }

    pub(super) fn add(&self, assignments: &[Assignment]) -> Vec<Record> {
        self.meta.add(self.groups[&GroupId::META].generation(), assignments)
    }

    /// Checks a config against the account's limits and its other streams. `own` is the stream that
    /// the config updates.
    fn check_fits(
        &self,
        name: &str,
        config: &StreamConfig,
        own: Option<GroupId>,
        cx: &mut Context,
    ) -> ApiResult {
        let &account = cx.accounts.by_name.get(name).ok_or(ApiError::NOT_ENABLED_FOR_ACCOUNT)?;
        // A tier counts one copy of its own streams, and plain limits count every copy of all.
        let is_tiered = cx.accounts[account].limits.tiers.is_some();
        let copies = |replicas: i64| match is_tiered {
            true => u64::from(replicas == config.num_replicas),
            false => replicas.unsigned_abs(),
        };
        let by_replicas = self.meta.account(name).into_iter().flat_map(|it| &it.by_replicas);
        let (mut streams, mut reserved) = (0, 0);
        for (&replicas, (count, bytes)) in by_replicas.filter(|&(&it, _)| copies(it) > 0) {
            streams += count;
            reserved += bytes[config.storage] * u128::from(copies(replicas));
        }
        // A stream without `max_bytes` counts as reserving one byte, so that it needs some free space.
        let size = |it: &StreamConfig| {
            api::limit(it.max_bytes).map_or(1, |max| max.saturating_mul(copies(it.num_replicas)))
        };
        let old = own.and_then(|own| self.meta.get(own)).map(|old| &old.config);
        let old = old.filter(|old| copies(old.num_replicas) > 0);
        let room = StreamRoom {
            streams: old.is_none().then_some(streams),
            reserved: reserved.try_into().unwrap_or(u64::MAX),
            growth: size(config).saturating_sub(old.map_or(0, size)),
            fits_server: true,
        };
        cx.accounts[account].check_stream(config, room)?;
        let (overlaps, steps) = self.overlaps(name, config, own);
        cx.spend(budget::SEARCH_STEP * steps as u64);
        require(!overlaps, ApiError::SUBJECTS_OVERLAP)
    }

    /// Whether a stream other than `own` has a subject of `config`, and the steps of the search.
    fn overlaps(
        &self,
        account: &str,
        config: &StreamConfig,
        own: Option<GroupId>,
    ) -> (bool, usize) {
        let Some(account) = self.meta.account(account) else { return (false, 0) };
        let searches = config.subjects.iter().map(|pattern| {
            account
                .by_subject
                .any_overlapping(pattern.as_bytes(), |ids| ids.iter().any(|&it| Some(it) != own))
        });
        searches.fold((false, 0), |(any, total), (found, steps)| (any || found, total + steps))
    }
}

pub(super) fn new_assignment(
    account: String,
    created: Timestamp,
    config: StreamConfig,
    members: Vec<MemberId>,
) -> Assignment {
    Assignment {
        account,
        created,
        config,
        version: 1,
        settled: members.clone(),
        holders: members.clone(),
        members,
        abandoned: Vec::new(),
        generation: 1,
        founders: Vec::new(),
        source: Source::Founders,
        origin: None,
        imported: None,
    }
}
