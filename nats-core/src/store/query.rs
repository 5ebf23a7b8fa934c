//! Queries by subject. A short one is answered at once, and a long one by a job.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::index::{Index, Next, Search, SortedSubjects};
use super::shared_index::{QueryState, SharedIndex};
use super::{Filter, Store, StoreError, StreamId, Wait, stream_mut};

/// The most rows and subjects that a search visits outside a job.
const INLINE_STEPS: u64 = if cfg!(test) { 64 } else { 16 << 10 };

/// The most subjects that are sorted outside a job.
const INLINE_SORT: u64 = INLINE_STEPS / 4;

/// The most answers that are kept for a stream: more than one input can need, which is one for each
/// message of an atomic batch of the default size.
const MAX_ANSWERS: usize = 4096;

/// The most query jobs that run at once.
const MAX_JOBS: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Query {
    Next { from: u64 },
    Last { up_to: u64 },
    Count { from: u64 },
    Cutoff { keep: u64 },
    LastPerSubject { up_to: u64 },
    Subjects { offset: usize, limit: usize },
}

#[derive(Debug, Clone)]
pub(super) enum Answer {
    Number(Option<u64>),
    Seqs(Arc<[u64]>),
    Subjects(SubjectPage),
}

/// A part of the sorted list of the subjects that match a filter.
#[derive(Debug, Clone)]
pub(crate) struct SubjectPage {
    /// The length of the whole list.
    pub(crate) total: usize,
    /// The number of messages of each subject in the page.
    pub(crate) counts: Arc<BTreeMap<String, u64>>,
}

impl Query {
    /// Returns `None` if the search runs out of steps.
    fn run(self, search: &Search<'_>) -> Option<Answer> {
        let answer = match self {
            Self::Next { from } => Answer::Number(match search.next(from) {
                Next::Found(seq) => Some(seq),
                Next::End | Next::ResumeAt(_) => None,
            }),
            Self::Last { up_to } => Answer::Number(search.last(up_to)),
            Self::Count { from } => Answer::Number(Some(search.count(from))),
            Self::Cutoff { keep } => Answer::Number(Some(search.cutoff(keep))),
            Self::LastPerSubject { up_to } => Answer::Seqs(search.last_per_subject(up_to).into()),
            Self::Subjects { offset, limit } => {
                let mut all: Vec<_> = search.subjects().collect();
                if search.is_exhausted() {
                    return None;
                }
                all.sort_unstable();
                let page = all.iter().skip(offset).take(limit);
                let counts =
                    page.map(|&(name, count)| (String::from_utf8_lossy(name).into(), count));
                Answer::Subjects(SubjectPage {
                    total: all.len(),
                    counts: Arc::new(counts.collect()),
                })
            }
        };
        (!search.is_exhausted()).then_some(answer)
    }
}

#[derive(Debug)]
pub(super) struct QueryJob {
    stream: StreamId,
    index: Arc<Index>,
    filter: Filter,
    query: Query,
}

#[derive(Debug)]
pub(super) struct QueryOutcome {
    job: QueryJob,
    answer: Option<Answer>,
    sorted: Option<SortedSubjects>,
}

impl QueryJob {
    pub(super) fn run(self) -> QueryOutcome {
        let answer = self.query.run(&Search::new(&self.index, &self.filter, u64::MAX));
        QueryOutcome { answer, sorted: self.index.sort_for(&self.filter), job: self }
    }
}

#[derive(Debug, Default)]
pub(super) struct QueryJobs {
    waiting: alloc::collections::VecDeque<QueryJob>,
    running: usize,
}

impl QueryJobs {
    pub(super) fn poll(&mut self) -> Option<QueryJob> {
        self.waiting.pop_front_if(|_| self.running < MAX_JOBS).inspect(|_| self.running += 1)
    }
}

/// A method that returns [`Wait::Query`] has started a job. The stream's messages should not change
/// until the stream is [ready](super::Event::Ready), and the same call then returns the answer.
impl Store {
    /// Searches for the first matching sequence at or after `from`, for a bounded time. After
    /// [`Next::End`], callers should resume after the stream's last sequence.
    #[inline]
    pub(crate) fn search(&mut self, id: StreamId, filter: &Filter, from: u64) -> Next {
        let search = Search::new(&self.streams[&id].index, filter, INLINE_STEPS);
        let next = search.next(from);
        self.work += (INLINE_STEPS - search.steps_left()) / 2;
        next
    }

    /// The first matching sequence at or after `from`.
    pub(crate) fn next(
        &mut self,
        id: StreamId,
        filter: &Filter,
        from: u64,
    ) -> Result<Option<u64>, StoreError> {
        self.query_number(id, filter, Query::Next { from })
    }

    /// The last matching sequence.
    pub(crate) fn last(
        &mut self,
        id: StreamId,
        filter: &Filter,
    ) -> Result<Option<u64>, StoreError> {
        self.query_number(id, filter, Query::Last { up_to: self.index(id).last_seq() })
    }

    /// The number of matching messages at or after `from`.
    pub(crate) fn count(
        &mut self,
        id: StreamId,
        filter: &Filter,
        from: u64,
    ) -> Result<u64, StoreError> {
        Ok(self.query_number(id, filter, Query::Count { from })?.unwrap_or(0))
    }

    /// The lowest sequence from which at most `keep` messages match.
    pub(crate) fn cutoff(
        &mut self,
        id: StreamId,
        filter: &Filter,
        keep: u64,
    ) -> Result<u64, StoreError> {
        Ok(self.query_number(id, filter, Query::Cutoff { keep })?.unwrap_or(0))
    }

    /// The last sequence at or before `up_to` of each matching subject, sorted.
    pub(crate) fn last_per_subject(
        &mut self,
        id: StreamId,
        filter: &Filter,
        up_to: u64,
    ) -> Result<Arc<[u64]>, StoreError> {
        match self.query(id, filter, Query::LastPerSubject { up_to })? {
            Answer::Seqs(seqs) => Ok(seqs),
            Answer::Number(_) | Answer::Subjects(_) => unreachable!("the answer fits the query"),
        }
    }

    /// Up to `limit` of the matching subjects in sorted order, starting at `offset`.
    pub(crate) fn subjects(
        &mut self,
        id: StreamId,
        filter: &Filter,
        offset: usize,
        limit: usize,
    ) -> Result<SubjectPage, StoreError> {
        match self.query(id, filter, Query::Subjects { offset, limit })? {
            Answer::Subjects(page) => Ok(page),
            Answer::Number(_) | Answer::Seqs(_) => unreachable!("the answer fits the query"),
        }
    }

    fn query_number(
        &mut self,
        id: StreamId,
        filter: &Filter,
        query: Query,
    ) -> Result<Option<u64>, StoreError> {
        match self.query(id, filter, query)? {
            Answer::Number(number) => Ok(number),
            Answer::Seqs(_) | Answer::Subjects(_) => unreachable!("the answer fits the query"),
        }
    }

    fn query(&mut self, id: StreamId, filter: &Filter, query: Query) -> Result<Answer, StoreError> {
        let index = &mut stream_mut(&mut self.streams, id).index;
        if let SharedIndex::Shared(_, queries) = index {
            if let Some(known) = queries.iter().find(|it| it.query == query && it.filter == *filter)
            {
                return known.answer.clone().ok_or(StoreError::Pending(Wait::Query));
            }
        } else if index.subject_ids() <= INLINE_SORT
            && let Some(sorted) = index.sort_for(filter)
        {
            self.work += 4 * index.subject_ids();
            index.set_sorted(sorted);
        }
        let search = Search::new(index, filter, INLINE_STEPS);
        let answer = query.run(&search);
        self.work += (INLINE_STEPS - search.steps_left()) / 2;
        answer.ok_or_else(|| {
            let (index, queries) = index.share();
            // Lists can be large, so only the latest two are kept.
            let is_list = |it: &QueryState| !matches!(it.answer, None | Some(Answer::Number(_)));
            let oldest = queries.iter().position(is_list);
            if let Some(oldest) = oldest.filter(|&at| queries[at + 1..].iter().any(is_list)) {
                self.discarded.push(Box::new(queries.remove(oldest)));
            } else if queries.len() == MAX_ANSWERS {
                queries.remove(0);
            }
            queries.push(QueryState { filter: filter.clone(), query, answer: None });
            let (index, filter) = (index.clone(), filter.clone());
            self.queries.waiting.push_back(QueryJob { stream: id, index, filter, query });
            StoreError::Pending(Wait::Query)
        })
    }

    pub(super) fn handle_query_outcome(&mut self, outcome: QueryOutcome) {
        let QueryOutcome {
            job: QueryJob { stream: id, index: read, filter, query },
            answer,
            sorted,
        } = outcome;
        self.queries.running -= 1;
        match self.streams.get_mut(&id).map(|stream| &mut stream.index) {
            Some(SharedIndex::Shared(index, queries)) if Arc::ptr_eq(index, &read) => {
                drop(read);
                if let Some((index, sorted)) = Arc::get_mut(index).zip(sorted) {
                    index.set_sorted(sorted);
                }
                let asked = queries.iter_mut().find(|it| it.query == query && it.filter == filter);
                asked.into_iter().for_each(|asked| asked.answer.clone_from(&answer));
            }
            _ => self.discarded.push(Box::new(read)),
        }
        self.notify(id);
    }
}
