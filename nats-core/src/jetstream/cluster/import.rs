//! Makes the streams that the members have read from nats-server's files the cluster's.
//!
//! 1. Each member sends its [`Inventory`] to the meta leader. Meanwhile no API request is answered,
//!    so that no client can miss a stream, or create it again.
//! 2. Once all have reported, the leader assigns every stream in one entry, each to the member with
//!    the best copy, together with its consumers.
//! 3. That member gives its copy a definition, and the others delete theirs. The stream then gets
//!    its replicas as in a change of `num_replicas`.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use super::Cluster;
use super::decisions::new_assignment;
use super::import_choice::{Choice, Inventories, choose, missing_peers};
use crate::jetstream::api::{Storage, peer_id};
use crate::jetstream::budget;
use crate::jetstream::consumer::save_imported;
use crate::jetstream::context::Context;
use crate::jetstream::go_store::Inventory;
use crate::jetstream::import::{Record as ImportRecord, SavedImport};
use crate::jetstream::replication::{
    Assignment, GroupId, Imported, MemberId, MetaRequest, Record, StreamName,
};
use crate::jetstream::stream::{Assigned, StreamDefinition, store_kind};
use crate::protocol::json;
use crate::store::{Store, StreamId};
use crate::types::{Level, Time};

/// The time between two sendings of an inventory to one leader, and between two log lines about
/// the members that are missing.
const REPEAT: Duration = Duration::from_secs(10);

/// This member's part in an import. It has one until every stream has all its replicas.
#[derive(Debug)]
pub(super) struct MemberImport {
    /// The stream whose metadata is the inventory.
    saved: StreamId,
    inventory: Inventory,
    copies: BTreeMap<StreamName, StreamId>,
    /// The meta leader that was last sent the inventory, its epoch and term, and when.
    sent: Option<((MemberId, u64, u64), Time)>,
    routes_reminder: Reminder,
}

/// What the meta leader has gathered.
#[derive(Debug, Default)]
pub(super) struct ImportReports {
    inventories: Inventories,
    reminder: Reminder,
}

/// Times a log line about something that is awaited.
#[derive(Debug, Default)]
struct Reminder {
    since: Option<Time>,
}

impl Reminder {
    /// True each time that the wait has gone on for another [`REPEAT`].
    fn is_due(&mut self, now: Time) -> bool {
        self.since.get_or_insert(now);
        self.since.take_if(|since| now - *since >= REPEAT).is_some()
    }
}

impl MemberImport {
    pub(super) fn load(store: &Store) -> Option<Box<Self>> {
        let (mut found, mut copies) = (None, BTreeMap::new());
        for (id, saved) in store.streams() {
            match SavedImport::parse(saved) {
                Some(SavedImport::Copy { account, name }) => {
                    copies.insert(StreamName { account, name }, id);
                }
                Some(SavedImport::Inventory(inventory)) => found = Some((id, inventory)),
                None => {}
            }
        }
        let ((saved, inventory), routes_reminder) = (found?, Reminder::default());
        Some(Box::new(Self { saved, inventory, copies, sent: None, routes_reminder }))
    }
}

impl Cluster {
    /// Whether a member has streams of nats-server that the meta leader has yet to assign.
    pub(in crate::jetstream) fn awaits_import(&self) -> bool {
        let statuses = || self.peers.iter().filter_map(|(_, peer)| peer.status.as_ref());
        !self.meta.has_had_streams()
            && (self.import.is_some() || statuses().any(|status| status.is_importing))
    }

    /// This member's part of a heartbeat's step.
    pub(super) fn run_import(&mut self, cx: &mut Context) {
        let Some(import) = &mut self.import else { return };
        if self.id.is_none() && !self.founding.is_ready() && import.routes_reminder.is_due(cx.now) {
            let line = "JetStream import waits until every address in `routes` has answered. Start \
                        natsd on all members, or remove those that are gone from `routes`";
            cx.output.log(Level::Warn, line.into());
        }
        if !self.is_meta_current || cx.store.is_reloading() {
            return;
        }
        match self.meta.has_had_streams() {
            true => self.finish_import(cx),
            false => self.send_inventory(cx.now),
        }
    }

    fn send_inventory(&mut self, now: Time) {
        let term = self.groups.get(&GroupId::META).map_or(0, |it| it.node().vote().term);
        let leader = self.meta_leader().and_then(|it| Some((it, self.peers.epoch(it)?, term)));
        if let (Some(import), Some(leader)) = (&mut self.import, leader)
            && import.sent.is_none_or(|(to, time)| to != leader || now - time >= REPEAT)
        {
            import.sent = Some((leader, now));
            let request = MetaRequest::Import(import.inventory.clone());
            self.ask_meta_leader(0, request);
        }
    }

    /// Deletes the copies that were not chosen, and then waits for all replicas.
    fn finish_import(&mut self, cx: &mut Context) {
        let Some(import) = &mut self.import else { return };
        let (meta, me) = (&self.meta, self.peers.me);
        let unneeded = import.copies.extract_if(.., |StreamName { account, name }, _| {
            let assignment = meta.find(account, name).map(|(_, it)| it);
            !assignment.is_some_and(|it| it.imported.is_some() && it.settled == [me])
        });
        cx.set_budget(budget::STEP);
        for (StreamName { account, name }, id) in unneeded {
            if meta.find(&account, &name).is_none() {
                let line = format!(
                    "JetStream does not import this member's copy of stream {account:?} > {name:?}, \
                     since the cluster no longer has that stream"
                );
                cx.output.log(Level::Warn, line);
            }
            cx.store.delete_stream(id);
            cx.spend(budget::REQUEST);
            if !cx.has_budget() {
                break;
            }
        }
        let is_complete = |it: &Assignment| it.imported.is_none() && it.is_settled();
        if import.copies.is_empty() && meta.assignments().all(|(_, it)| is_complete(it)) {
            cx.store.delete_stream(import.saved);
            self.import = None;
            let advice = ImportRecord::find(&cx.store).map(|(_, record)| record.advice());
            advice.into_iter().for_each(|(level, line)| cx.output.log(level, line));
        }
    }

    /// Makes the stream of an imported assignment, from this member's copy if that was chosen.
    pub(super) fn take_imported(&mut self, group: GroupId, cx: &mut Context) -> Option<()> {
        let assignment = self.meta.get(group)?;
        let Assignment { account, created, config, version, .. } = assignment;
        let Imported { has_copy, consumers } = assignment.imported.as_deref()?;
        let assigned = Some(Assigned { group: group.0, version: *version });
        let saved = json::to_vec(&StreamDefinition::imported(account, *created, config, assigned));
        let copy = self.import.as_mut().and_then(|it| it.copies.remove(&assignment.name()));
        let stream = match copy {
            Some(copy) if *has_copy => {
                cx.store.update_stream(copy, store_kind(config), &saved);
                copy
            }
            _ => {
                copy.into_iter().for_each(|outdated| cx.store.delete_stream(outdated));
                if config.storage == Storage::File {
                    let name = &config.name;
                    let line = format!(
                        "JetStream stream {account:?} > {name:?} starts again empty, since no member \
                         has its files"
                    );
                    cx.output.log(Level::Error, line);
                }
                let stream = cx.store.create_stream(store_kind(config), &saved, None);
                cx.store.skip_to(stream, config.first_seq.saturating_sub(1), None);
                stream
            }
        };
        for consumer in consumers {
            cx.spend(budget::REQUEST);
            save_imported(consumer.clone(), (stream, config), cx.date(), &mut cx.store);
        }
        cx.await_sync(stream);
        self.link_stream(group, stream);
        Some(())
    }

    /// Takes a member's inventory, as the meta leader.
    pub(super) fn handle_inventory(&mut self, from: MemberId, inventory: Inventory) {
        if !self.meta.has_had_streams() && self.meta.member(from).is_some() {
            let peer = peer_id(self.meta.name_of(from));
            self.meta_leader.import.inventories.insert(peer, inventory);
        }
    }

    /// The records that assign the imported streams, once every member that matters has reported.
    pub(super) fn decide_import(&mut self, cx: &mut Context) -> Vec<Record> {
        let ImportReports { inventories, reminder } = &mut self.meta_leader.import;
        if self.meta.has_had_streams() {
            inventories.clear();
        }
        if inventories.is_empty() {
            return Vec::new();
        }
        let members: BTreeMap<_, _> =
            self.meta.members().map(|(id, record)| (peer_id(&record.name), id)).collect();
        let has_no_files = |id| self.peers.status(id).is_some_and(|status| !status.is_importing);
        let is_present = |peer: &str| {
            members.get(peer).is_some_and(|&id| inventories.contains_key(peer) || has_no_files(id))
        };
        let mut missing = missing_peers(inventories, is_present);
        let live = members.iter().filter(|&(_, &id)| self.peers.is_live(id));
        missing.extend(live.map(|(peer, _)| &**peer).filter(|peer| !is_present(peer)));
        if !missing.is_empty() {
            if reminder.is_due(cx.now) {
                let line = format!(
                    "JetStream import waits for the members with the peer ids {missing:?}. Start \
                     natsd on their stores, or with their names and empty stores"
                );
                cx.output.log(Level::Warn, line);
            }
            return Vec::new();
        }
        let assign = |Choice { assignment, holder, consumers }| {
            let peers = assignment.group.peers.iter().map(|peer| &**peer);
            let mut all: Vec<_> = holder
                .into_iter()
                .chain(peers.filter(|&it| Some(it) != holder))
                .filter_map(|peer| members.get(peer).copied())
                .take(assignment.config.num_replicas as usize)
                .collect();
            all.extend(all.is_empty().then_some(self.peers.me));
            let (account, config) = (assignment.account.clone(), assignment.config.clone());
            let mut new = new_assignment(account, assignment.created, config, all[..1].into());
            new.imported = Some(Box::new(Imported { has_copy: holder.is_some(), consumers }));
            new.set_members(all);
            new
        };
        let assignments: Vec<_> = choose(inventories).into_iter().map(assign).collect();
        let line =
            format!("JetStream cluster takes over nats-server's streams: {}", assignments.len());
        cx.output.log(Level::Info, line);
        self.add(&assignments)
    }
}
