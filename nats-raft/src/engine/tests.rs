use alloc::boxed::Box;
use alloc::vec::Vec;

use super::*;

const IDS: [NodeId; 3] = [NodeId(1), NodeId(2), NodeId(3)];

fn group() -> [Box<dyn Node>; 3] {
    let members = Members { voters: IDS.into(), ..Members::default() };
    IDS.map(|id| crate::open(SavedLog::founding(id, members.clone())).unwrap())
}

/// Syncs, applies and carries messages among the first `reachable` nodes until there are none.
fn settle(nodes: &mut [Box<dyn Node>], reachable: usize) {
    loop {
        let mut messages = Vec::new();
        for node in &mut nodes[..reachable] {
            node.take_unsaved().into_iter().for_each(|unsaved| node.handle_synced(unsaved.last));
            while node.applied() < node.applicable() {
                node.advance().unwrap();
            }
            messages.append(&mut node.take_messages());
        }
        if messages.is_empty() {
            return;
        }
        for message in messages.into_iter().filter(|it| it.to.0 as usize <= reachable) {
            nodes[message.to.0 as usize - 1].step(message).unwrap();
        }
    }
}

fn group_led_by_first() -> [Box<dyn Node>; 3] {
    let mut nodes = group();
    nodes[0].campaign();
    settle(&mut nodes, 3);
    assert!(nodes.iter().all(|node| node.leader() == Some(IDS[0])));
    nodes
}

#[test]
fn entries_and_reads_need_a_majority() {
    let mut nodes = group_led_by_first();
    nodes[0].propose("a".into());
    let read = nodes[0].start_read();
    settle(&mut nodes, 1);
    assert_eq!((nodes[0].committed(), nodes[0].confirmed_read()), (2, 0));
    nodes[0].ping();
    settle(&mut nodes, 2);
    assert_eq!((nodes[0].committed(), nodes[0].confirmed_read()), (3, read));
}

#[test]
fn a_node_that_has_not_forgotten_its_leader_elects_no_other() {
    let mut nodes = group_led_by_first();
    nodes[1].forget_leader();
    nodes[1].campaign();
    settle(&mut nodes, 3);
    assert_eq!(nodes[0].leader(), Some(IDS[0]));
    nodes[2].forget_leader();
    nodes[1].campaign();
    settle(&mut nodes, 3);
    assert_eq!(nodes[0].leader(), Some(IDS[1]));
}

#[test]
fn a_follower_behind_the_compacted_log_needs_a_snapshot() {
    let mut nodes = group_led_by_first();
    (0..3).for_each(|_| nodes[0].propose("a".into()));
    settle(&mut nodes, 2);
    nodes[0].compact(u64::MAX, 0);
    nodes[0].ping();
    settle(&mut nodes, 3);
    let needs_snapshot = |node| nodes[0].progress(node).unwrap().needs_snapshot;
    assert_eq!((needs_snapshot(IDS[1]), needs_snapshot(IDS[2]), nodes[0].size()), (false, true, 0));
}

#[test]
fn a_node_that_has_lost_entries_says_so() {
    let mut nodes = group_led_by_first();
    nodes[0].ping();
    let heartbeat = nodes[0].take_messages().into_iter().find(|it| it.to == IDS[1]).unwrap();
    assert_eq!(group()[1].step(heartbeat), Err(Refusal::LostEntries));
}

#[test]
fn a_restarted_node_knows_that_the_change_before_the_last_is_committed() {
    let old = Members { voters: IDS.into(), ..Members::default() };
    let joint = Members { voters: IDS[..2].into(), outgoing: IDS.into(), ..Members::default() };
    let new = Members { outgoing: Vec::new(), ..joint.clone() };
    let entries = [joint, new].map(|it| Entry { term: 1, payload: Payload::Members(it) }).into();
    let node = crate::open(SavedLog { entries, ..SavedLog::founding(IDS[0], old) }).unwrap();
    assert_eq!(node.committed(), 2);
}
