//! Subject ids sorted by subject name, for prefix searches.

use alloc::vec::Vec;

/// The maximum length of a run. A longer run is split.
const RUN: usize = if cfg!(test) { 8 } else { 512 };

/// Ids in short, sorted, non-empty runs. A `BTreeSet` would need a second copy of every name.
#[derive(Debug, Clone)]
pub(in crate::store) struct SortedSubjects(Vec<Vec<u32>>);

impl SortedSubjects {
    pub(super) fn new<'n>(subjects: impl Iterator<Item = (&'n [u8], u32)>) -> Self {
        let mut sorted: Vec<_> = subjects.collect();
        sorted.sort_unstable();
        Self(sorted.chunks(RUN).map(|run| run.iter().map(|&(_, id)| id).collect()).collect())
    }

    pub(super) fn insert<'n>(&mut self, id: u32, name_of: impl Fn(u32) -> &'n [u8]) {
        let (at, position) = self.partition_point(|other| name_of(other) < name_of(id));
        let Some(run) = self.0.get_mut(at) else { return self.0.push([id].into()) };
        run.insert(position, id);
        if run.len() > RUN {
            let upper = run.split_off(RUN / 2);
            run.shrink_to(RUN);
            self.0.insert(at + 1, upper);
        }
    }

    pub(super) fn remove<'n>(&mut self, id: u32, name_of: impl Fn(u32) -> &'n [u8]) {
        let (at, position) = self.partition_point(|other| name_of(other) < name_of(id));
        self.0[at].remove(position);
        if self.0[at].is_empty() {
            self.0.remove(at);
        }
    }

    /// The subjects whose names start with `prefix`.
    pub(super) fn with_prefix<'n>(
        &self,
        prefix: &[u8],
        name_of: impl Fn(u32) -> &'n [u8],
    ) -> impl Iterator<Item = u32> {
        let (at, position) = self.partition_point(|other| name_of(other) < prefix);
        let ids = self.0[at..].iter().flatten().skip(position).copied();
        ids.take_while(move |&id| name_of(id).starts_with(prefix))
    }

    /// The run index, and the position in that run, of the first id for which `is_before` is false.
    fn partition_point(&self, is_before: impl Fn(u32) -> bool) -> (usize, usize) {
        let at = self.0.partition_point(|run| is_before(run[run.len() - 1]));
        let at = at.min(self.0.len().saturating_sub(1));
        (at, self.0.get(at).map_or(0, |run| run.partition_point(|&id| is_before(id))))
    }
}
