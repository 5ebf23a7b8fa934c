//! Chooses the segments that a checkpoint merges.

use alloc::vec::Vec;
use core::ops::Range;

use super::limits::LIMITS;

/// Adjacent segments merge once they are this many times as large as the largest of them. So a
/// message is copied only a few times before it is in a large segment.
const GROWTH: u64 = if cfg!(test) { 2 } else { 6 };

/// Adjacent segments of one stream that become one segment.
#[derive(Debug)]
pub(super) struct SegmentGroup {
    /// Positions in the stream's list of segments. The tail has the position after the last.
    pub(super) members: Range<usize>,
    /// The estimated size of the members' live messages.
    pub(super) live: u64,
    /// Whether the group is written. If not, its only member stays as it is.
    pub(super) is_new: bool,
}

/// Merges groups, which are in sequence order, while `budget` has the bytes to copy.
pub(super) fn merge(
    singles: impl Iterator<Item = SegmentGroup>,
    budget: &mut u64,
) -> Vec<SegmentGroup> {
    let mut groups = Vec::new();
    for single in singles {
        groups.push(single);
        let (mut live, mut largest, mut copied, mut best) = (0, 0, 0, None);
        for (at, group) in groups.iter().enumerate().rev() {
            live += group.live;
            largest = largest.max(group.live);
            copied += if group.is_new { 0 } else { group.live };
            if live > LIMITS.merged_segment || copied > *budget {
                break;
            }
            if live >= GROWTH * largest && at + 1 < groups.len() {
                best = Some((at, live, copied));
            }
        }
        if let Some((at, live, copied)) = best {
            *budget -= copied;
            let members = groups[at].members.start..groups[groups.len() - 1].members.end;
            groups.truncate(at);
            groups.push(SegmentGroup { members, live, is_new: true });
        }
    }
    groups
}
