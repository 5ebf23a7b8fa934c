//! Chooses, from what the members of a stopped nats-server cluster have, what the cluster goes on
//! with: the newest list of streams and consumers, and the most advanced copy of each.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::jetstream::api::{ConsumerState, Timestamp};
use crate::jetstream::go_store::{
    ConsumerCopy, GoAssignment, GoGroup, Inventory, LogEnd, MetaState, SavedGoConsumer, StreamCopy,
};

/// How far the clock of a member may have been behind the meta leader's.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(60);

/// Each member's inventory, by the peer id that nats-server derives from the member's name.
pub(super) type Inventories = BTreeMap<String, Inventory>;

#[derive(Debug)]
pub(super) struct Choice<'a> {
    pub(super) assignment: &'a GoAssignment,
    /// The peer whose copy is taken. `None` if no member has one, as for a memory stream.
    pub(super) holder: Option<&'a str>,
    pub(super) consumers: Vec<SavedGoConsumer>,
}

/// The state of the meta group whose log goes furthest.
fn newest_meta(inventories: &Inventories) -> Option<&MetaState> {
    let all = inventories.values().map(|inventory| &inventory.meta);
    all.max_by_key(|meta| (meta.log.term, meta.log.index, !meta.log.is_damaged))
}

/// The peers that the choice has to wait for: all that have a stream, and enough others for a
/// majority, which has heard of every stream. `is_present` tells whether a peer has reported.
pub(super) fn missing_peers(
    inventories: &Inventories,
    is_present: impl Fn(&str) -> bool,
) -> BTreeSet<&str> {
    let Some(meta) = newest_meta(inventories) else { return BTreeSet::new() };
    let absent = meta.peers.iter().filter(|peer| !is_present(peer)).count();
    let lacks_majority = 2 * absent >= meta.peers.len();
    let holders = meta.streams.iter().flat_map(|it| &it.group.peers);
    let awaited = holders.chain(meta.peers.iter().filter(|_| lacks_majority));
    awaited.map(String::as_str).filter(|peer| !is_present(peer)).collect()
}

pub(super) fn choose(inventories: &Inventories) -> Vec<Choice<'_>> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for (peer, inventory) in inventories {
        for copy in &inventory.copies {
            by_name.entry((&copy.account, &copy.name)).or_default().push((&**peer, copy));
        }
    }
    let assignments = newest_meta(inventories).into_iter().flat_map(|meta| &meta.streams);
    assignments
        .map(|assignment| {
            let name = (&assignment.account, &assignment.config.name);
            let mut copies = by_name.remove(&name).unwrap_or_default();
            copies.retain(|(_, it)| is_copy_of(assignment.created, (it.created, &it.group)));
            let holder = best_stream(&copies, &assignment.group);
            Choice { assignment, holder, consumers: consumers(assignment, &copies) }
        })
        .collect()
}

/// Whether a copy is one of the stream or consumer that was `assigned` then. A member that has
/// lost its meta group's log knows no group, and only the time at which it made its own files.
fn is_copy_of(assigned: Timestamp, (created, group): (Timestamp, &str)) -> bool {
    created == assigned || group.is_empty() && created.date() + MAX_CLOCK_SKEW >= assigned.date()
}

/// Positions in the logs of different groups cannot be compared.
fn position(group: &GoGroup, (name, log): (&str, &LogEnd)) -> (u64, u64) {
    if name == group.name { (log.term, log.index) } else { (0, 0) }
}

fn best_stream<'a>(copies: &[(&'a str, &StreamCopy)], group: &GoGroup) -> Option<&'a str> {
    let position = |copy: &StreamCopy| position(group, (&copy.group, &copy.log));
    let (last_term, _) = copies.iter().map(|(_, copy)| position(copy)).max()?;
    let best = copies.iter().max_by_key(|&&(peer, copy)| {
        // A later leader may have overwritten the end of a log from an earlier term.
        let is_log_valid = position(copy).0 == last_term;
        let last_seq = if is_log_valid { copy.last_seq } else { copy.applied_seq };
        let is_peer = group.peers.iter().any(|it| it == peer);
        // Of replicas with equal logs, the leader has applied the most deletions.
        let has_led = copy.log.leader == peer;
        (is_peer, last_seq, !copy.is_damaged, position(copy), has_led, copy.messages)
    });
    best.map(|&(peer, _)| peer)
}

/// A consumer has its own group, so its newest progress may be on another member than the stream's.
fn consumers(assignment: &GoAssignment, copies: &[(&str, &StreamCopy)]) -> Vec<SavedGoConsumer> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for &(peer, stream) in copies {
        stream
            .consumers
            .iter()
            .for_each(|it| by_name.entry(&it.name).or_default().push((peer, it)));
    }
    let with_state = |(consumer, group): &(SavedGoConsumer, GoGroup)| {
        let copies = by_name.get(&consumer.name).into_iter().flatten();
        let copies = copies.filter(|(_, it)| is_copy_of(consumer.created, (it.created, &it.group)));
        let best = copies.max_by_key(|(peer, ConsumerCopy { group: name, log, state, .. })| {
            let ConsumerState { delivered, ack_floor, .. } = state;
            let is_peer = group.peers.iter().any(|it| it == peer);
            (is_peer, position(group, (name, log)), delivered.consumer_seq, ack_floor.stream_seq)
        });
        SavedGoConsumer { state: best.map(|(_, it)| it.state.clone()), ..consumer.clone() }
    };
    assignment.consumers.iter().map(with_state).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group() -> GoGroup {
        GoGroup { name: "G".into(), peers: ["a", "b", "c"].map(String::from).into() }
    }

    /// An intact copy whose log ends at this term and index, with an entry of the leader `c`.
    fn copy((term, index): (u64, u64), applied_seq: u64, last_seq: u64) -> StreamCopy {
        StreamCopy {
            account: "A".into(),
            name: "S".into(),
            created: Timestamp::default(),
            group: "G".into(),
            log: LogEnd { term, index, leader: "c".into(), is_damaged: false },
            applied_seq,
            last_seq,
            messages: last_seq,
            is_damaged: false,
            consumers: Vec::new(),
        }
    }

    /// The choice among the copies of `a` and another peer, which is the same in either order.
    fn best(first: &StreamCopy, other: (&'static str, &StreamCopy)) -> &'static str {
        let best = best_stream(&[("a", first), other], &group());
        assert_eq!(best, best_stream(&[other, ("a", first)], &group()));
        best.unwrap()
    }

    #[test]
    fn end_of_a_deposed_leaders_log_loses_to_what_a_later_leader_has_stored() {
        assert_eq!(best(&copy((1, 50), 10, 50), ("b", &copy((2, 13), 12, 12))), "b");
    }

    #[test]
    fn replica_that_was_catching_up_loses_although_its_log_is_ahead() {
        assert_eq!(best(&copy((3, 90), 5, 5), ("b", &copy((2, 89), 80, 80))), "b");
    }

    #[test]
    fn intact_replica_wins_over_a_damaged_one_with_a_later_election() {
        let damaged = StreamCopy { is_damaged: true, ..copy((3, 22), 20, 20) };
        assert_eq!(best(&damaged, ("b", &copy((2, 21), 20, 20))), "b");
    }

    #[test]
    fn leader_wins_over_a_follower_that_has_not_applied_its_last_deletion() {
        let leader = StreamCopy { messages: 19, ..copy((1, 21), 20, 20) };
        assert_eq!(best(&copy((1, 21), 20, 20), ("c", &leader)), "c");
    }

    #[test]
    fn copy_on_a_server_that_has_left_the_group_is_the_last_resort() {
        let left = copy((9, 99), 99, 99);
        assert_eq!(best(&copy((1, 5), 4, 4), ("gone", &left)), "a");
        assert_eq!(best_stream(&[("gone", &left)], &group()), Some("gone"));
    }

    #[test]
    fn minority_waits_even_if_it_knows_no_stream() {
        let meta = MetaState { peers: group().peers, ..MetaState::default() };
        let inventories = [("a".into(), Inventory { meta, copies: Vec::new() })].into();
        assert_eq!(missing_peers(&inventories, |peer| peer == "a"), ["b", "c"].into());
        assert!(missing_peers(&inventories, |peer| peer != "c").is_empty());
    }
}
