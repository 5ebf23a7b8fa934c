//! Gathers changes into commits, and undoes the streams of a commit that fails.
//!
//! One commit is gathered while the one before it is written.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::mem;

use smallvec::SmallVec;

use super::command::Command;
use super::limits::LIMITS;
use super::log::{command_in, push_command};
use super::runs::Runs;
use super::stream::Unlogged;
use super::{DiskError, Event, Flush, Store, StreamId, StreamMap, frame};
use crate::types::Date;

/// Once this many times [`Limits::uncommitted`](super::limits::Limits) is waiting in all, each
/// stream gets only a small share.
const FULL_STREAMS: usize = 16;
const SMALL_SHARE: usize = LIMITS.uncommitted / 256;

/// The size from which a commit starts without the rest of the input that is at hand.
const EARLY_COMMIT: usize = 64 << 10;

/// Counts commits. At most two consecutive commits are unfinished at a time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitId(pub(crate) u64);

#[derive(Debug, Default)]
pub(super) struct Commit {
    pub(super) id: CommitId,
    pub(super) frames: Vec<u8>,
    /// Whether the commit adds messages.
    pub(super) has_appends: bool,
    /// The streams that the commit touches, by their owner.
    groups: StreamMap<Group>,
    /// How durable the commit must be for what waits for it. `None` if nothing waits.
    pub(super) flush: Option<Flush>,
    /// The total of [`Group::bytes`].
    bytes: usize,
}

/// A stream, with the streams that it owns.
#[derive(Debug, Default)]
struct Group {
    members: SmallVec<[StreamId; 2]>,
    /// Whether the owner's output waits for the commit.
    is_held: bool,
    /// Whether the commit creates a member or changes its settings.
    is_redefined: bool,
    /// The size of the group's commands, and of the output that waits.
    bytes: usize,
}

impl Commit {
    pub(super) fn is_empty(&self) -> bool {
        self.groups.is_empty() && self.flush.is_none()
    }

    /// Records that the stream `id` has changed, and returns its group.
    #[inline]
    fn touch(&mut self, id: StreamId, owner: Option<StreamId>) -> &mut Group {
        let group = self.groups.entry(owner.unwrap_or(id)).or_default();
        if !group.members.contains(&id) {
            group.members.push(id);
        }
        group
    }

    #[inline]
    pub(super) fn push(&mut self, id: StreamId, owner: Option<StreamId>, command: &Command<'_>) {
        let before = self.frames.len();
        push_command(&mut self.frames, id, command);
        if command.is_logged_twice() {
            self.frames.extend_from_within(before..);
        }
        let bytes = self.frames.len() - before;
        self.bytes += bytes;
        let group = self.touch(id, owner);
        group.bytes += bytes;
        group.is_redefined |= matches!(command, Command::Put { .. });
    }

    /// Records that the stream `id` has [`Unlogged`] changes.
    #[inline]
    pub(super) fn mark_changed(&mut self, id: StreamId, owner: Option<StreamId>) {
        self.touch(id, owner);
    }

    /// Moves the changes that loading the stream `id` has made to the group of its `owner`.
    pub(super) fn move_to_owner(&mut self, id: StreamId, owner: StreamId) {
        if let Some(group) = self.groups.remove(&id) {
            self.touch(id, Some(owner)).bytes += group.bytes;
        }
    }

    pub(super) fn bytes_of(&self, owner: StreamId) -> usize {
        self.groups.get(&owner).map_or(0, |group| group.bytes)
    }
}

impl Store {
    /// Makes the output of a stream wait until its changes so far are as durable as `flush` says.
    /// Does nothing for a memory stream, or for a replica, whose output waits for its group.
    #[inline]
    pub(crate) fn hold(&mut self, id: StreamId, flush: Flush) {
        if self.is_replicated(id) {
            return;
        }
        let is_on_disk = || self.streams.get(&id).is_some_and(|stream| stream.is_on_disk());
        let commit = &mut self.gathering;
        match commit.groups.get_mut(&id) {
            Some(group) => group.is_held = true,
            None if flush == Flush::Sync && is_on_disk() && !self.undone.contains_key(&id) => {
                commit.groups.entry(id).or_default().is_held = true;
            }
            None => {
                if let Some(group) = self.writing.groups.get_mut(&id) {
                    group.is_held = true;
                    self.writing.flush.get_or_insert(Flush::Write);
                }
                return;
            }
        }
        commit.flush = commit.flush.max(Some(flush));
    }

    /// Whether a commit could start now, and has gathered enough to be worth its sync. Starting it
    /// lets the disk work while the rest of a burst is gathered.
    #[inline]
    pub(crate) fn is_commit_due(&self) -> bool {
        self.gathering.bytes >= EARLY_COMMIT
            && self.gathering.flush.is_some()
            && self.logs.is_idle()
            || self.replicas.unproposed >= EARLY_COMMIT
    }

    /// Makes the next commit sync all changes so far.
    pub(crate) fn sync(&mut self) {
        self.gathering.flush = Some(Flush::Sync);
    }

    /// Whether a change has been made that is not synced, and that no commit is about to sync.
    pub(crate) fn has_unsynced_changes(&self) -> bool {
        self.gathering.flush != Some(Flush::Sync)
            && (!self.gathering.is_empty()
                || self.logs.has_unsynced_commit
                || self.replicas.has_unlogged())
    }

    /// The commit that a stream's output must wait for, if any. The `bytes` of output then count
    /// towards the stream's congestion.
    #[inline]
    pub(crate) fn commit_awaited_by(&mut self, id: StreamId, bytes: usize) -> Option<CommitId> {
        [&mut self.gathering, &mut self.writing].into_iter().find_map(|commit| {
            commit.groups.get_mut(&id).filter(|group| group.is_held)?.bytes += bytes;
            commit.bytes += bytes;
            Some(commit.id)
        })
    }

    /// Whether a stream has changes in a commit that has not ended.
    pub(crate) fn has_uncommitted(&self, id: StreamId) -> bool {
        [&self.gathering, &self.writing].iter().any(|commit| commit.groups.contains_key(&id))
    }

    /// The last unfinished commit that any output waits for.
    pub(crate) fn last_awaited_commit(&self) -> Option<CommitId> {
        let awaited = [&self.gathering, &self.writing].into_iter().find(|it| it.flush.is_some());
        awaited.map(|commit| commit.id)
    }

    /// Whether a stream must not be used until it is [ready](Event::Ready), because it is being
    /// reloaded, or because the disk is too far behind its changes.
    #[inline]
    pub(crate) fn must_wait(&mut self, id: StreamId) -> bool {
        let uncommitted = self.gathering.bytes + self.writing.bytes;
        let is_normal =
            uncommitted < LIMITS.uncommitted && self.undone.is_empty() && self.fault.is_none();
        (!is_normal || self.is_checkpoint_late()) && self.is_behind(id, uncommitted)
            || self.replicas.blocked.contains(&id)
    }

    fn is_behind(&mut self, id: StreamId, uncommitted: usize) -> bool {
        if self.undone.contains_key(&id) {
            return true;
        }
        let share = match uncommitted < FULL_STREAMS * LIMITS.uncommitted {
            true => LIMITS.uncommitted,
            false => SMALL_SHARE,
        };
        let is_congested = self.gathering.bytes_of(id) >= share
            || self.writing.bytes_of(id) >= 2 * share
            || self.has_filled_log(id)
            || self.fault.as_ref().is_some_and(|fault| fault.delays_streams)
                && self.streams.get(&id).is_some_and(|stream| stream.is_on_disk());
        if is_congested {
            self.congested.insert(id);
        }
        is_congested
    }

    /// Lets the congested streams try again.
    pub(super) fn end_congestion(&mut self) {
        self.events.extend(mem::take(&mut self.congested).into_iter().map(Event::Ready));
    }

    /// Ends the gathering of a commit. Returns its frames, and whether they add messages.
    pub(super) fn start_commit(&mut self) -> (Vec<u8>, bool) {
        self.log_replica_progress();
        let groups = mem::take(&mut self.gathering.groups);
        groups.values().flat_map(|group| &group.members).for_each(|&id| self.log_unlogged_of(id));
        self.gathering.groups = groups;
        // A file may be empty only because of removals that were undone, and are in no commit.
        if self.undone.is_empty() {
            self.files.start_commit(&self.replicas);
        }
        let frames = mem::take(&mut self.gathering.frames);
        let has_appends = mem::take(&mut self.gathering.has_appends);
        mem::swap(&mut self.gathering, &mut self.writing);
        self.gathering.id = CommitId(self.writing.id.0 + 1);
        (frames, has_appends)
    }

    /// Adds a stream's [`Unlogged`] changes to the commit. A leader proposes them instead.
    pub(super) fn log_unlogged_of(&mut self, id: StreamId) {
        let Some(stream) = self.streams.get_mut(&id).filter(|it| !it.is_replicated) else { return };
        let Unlogged { has_appended, removed, ends_purges } = mem::take(&mut stream.unlogged);
        if !stream.is_on_disk() || self.undone.contains_key(&stream.owner.unwrap_or(id)) {
            return;
        }
        let frames = &mut self.gathering.frames;
        if has_appended {
            // Keeps the last sequence from being reused if the last message's frame is damaged.
            let (to, time) = (stream.index.last_seq(), stream.index.last_time());
            push_command(frames, id, &Command::Skip { to, time: time.map(Date::unix_nanos) });
        }
        if !removed.is_empty() {
            push_command(frames, id, &Command::RemoveRuns(Runs::union(removed)));
            self.maintenance.note_removals(stream, &mut self.logs);
        }
        if ends_purges {
            push_command(frames, id, &Command::PurgeDone);
        }
        self.gathering.has_appends |= has_appended;
    }

    /// Ends the commit that was being written. `buffer` is the one that held its frames.
    pub(super) fn end_commit(&mut self, result: Result<(), DiskError>, mut buffer: Vec<u8>) {
        let commit = self.writing.id;
        self.files.end_commit(result.is_ok());
        self.replicas.end_commit(result.is_ok());
        let event = match result {
            Ok(()) => Event::Committed(commit),
            Err(error) => Event::Failed { commit, error, undone: self.undo() },
        };
        self.events.push_back(event);
        buffer.shrink_to(2 * LIMITS.uncommitted);
        self.writing.groups.clear();
        (self.writing.frames, self.writing.flush, self.writing.bytes) = (buffer, None, 0);
        self.end_congestion();
    }

    /// Frees the buffers of commits, which are large after a burst.
    pub(super) fn shrink_commits(&mut self) {
        for commit in [&mut self.gathering, &mut self.writing] {
            commit.frames.shrink_to_fit();
            commit.groups.shrink_to_fit();
        }
    }

    /// Marks the streams of the failed commit for reloading, and drops their later changes. Returns
    /// their owners.
    ///
    /// Streams that have been created or reconfigured since are undone too, because they may use a
    /// name or a subject that the failed commit had freed.
    fn undo(&mut self) -> BTreeSet<StreamId> {
        let failed = mem::take(&mut self.writing.groups);
        self.undo_groups(failed, true)
    }

    /// Drops a replica's changes that no commit has started for, and reloads it. That undoes the
    /// changes which it has made as a leader, and which are not applied.
    pub(crate) fn revert(&mut self, id: StreamId) {
        self.undo_groups([(id, Group::default())].into_iter().collect(), false);
    }

    fn undo_groups(
        &mut self,
        failed: StreamMap<Group>,
        undoes_redefined: bool,
    ) -> BTreeSet<StreamId> {
        if self.undone.is_empty() {
            self.file_jobs.has_reload_failed = false;
        }
        let Commit { frames, groups, bytes, .. } = &mut self.gathering;
        let later: Vec<_> = groups
            .extract_if(|owner, group| {
                undoes_redefined && group.is_redefined || failed.contains_key(owner)
            })
            .collect();
        *bytes -= later.iter().map(|(_, group)| group.bytes).sum::<usize>();
        let dropped: BTreeSet<_> = later.iter().flat_map(|(_, it)| &it.members).copied().collect();
        let is_kept =
            |frame: &&[u8]| command_in(frame).is_some_and(|(id, _)| !dropped.contains(&id));
        *frames = frame::split(frames).filter(is_kept).collect::<Vec<_>>().concat();

        let mut owners = BTreeSet::new();
        for (owner, group) in failed.into_iter().chain(later) {
            owners.insert(owner);
            self.replicas.forget_progress(owner);
            let members = self.undone.entry(owner).or_default();
            members.extend(group.members);
            // The caller starts an owner afresh, so its unfinished purges must be completed even if
            // the commit has only held it.
            members.extend(self.streams.get(&owner).filter(|it| it.is_on_disk()).map(|_| owner));
        }
        owners
    }
}
