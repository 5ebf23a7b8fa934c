//! Serializes an index as a series of chunks, in nearly its in-memory layout.

use alloc::borrow::Cow;
use alloc::boxed::Box;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::page::Page;
use super::{Index, SubjectState};
use crate::types::Date;

const PAGES: usize = 64;
const SUBJECTS: usize = 8192;

#[derive(Debug, Serialize, Deserialize)]
pub(in super::super) struct IndexChunk<'a>(#[serde(borrow)] ChunkData<'a>);

#[derive(Debug, Serialize, Deserialize)]
enum ChunkData<'a> {
    Totals {
        messages: u64,
        bytes: u64,
        last_seq: u64,
        last_time: Option<u64>,
        subjects: usize,
    },
    /// Subjects in id order, including unused ids.
    Subjects(#[serde(borrow)] Vec<(&'a Bytes, SubjectState)>),
    Pages(Vec<Cow<'a, Page>>),
}

impl Index {
    pub(in super::super) fn chunks(&self) -> impl Iterator<Item = IndexChunk<'_>> {
        let Self { messages, bytes, last_seq, .. } = *self;
        let (last_time, subjects) =
            (self.last_time.map(Date::unix_nanos), self.subjects.id_limit() as usize);
        let totals = ChunkData::Totals { messages, bytes, last_seq, last_time, subjects };
        let subject = |id| (Bytes::new(self.subjects.name(id)), self.subjects.state(id));
        let subjects =
            batches((0..subjects as u32).map(subject), SUBJECTS).map(ChunkData::Subjects);
        let pages = batches(self.pages.0.iter().map(|page| Cow::Borrowed(&**page)), PAGES);
        core::iter::once(totals).chain(subjects).chain(pages.map(ChunkData::Pages)).map(IndexChunk)
    }

    /// Loads the next chunk into an index that started empty.
    pub(in super::super) fn load_chunk(&mut self, chunk: IndexChunk<'_>) {
        match chunk.0 {
            ChunkData::Totals { messages, bytes, last_seq, last_time, subjects } => {
                (self.messages, self.bytes, self.last_seq) = (messages, bytes, last_seq);
                self.last_time = last_time.map(Date::from_unix_nanos);
                self.subjects.reserve(subjects);
            }
            ChunkData::Subjects(subjects) => {
                for (name, state) in subjects {
                    self.subjects.push(name, state);
                }
            }
            ChunkData::Pages(pages) => {
                self.pages.0.extend(pages.into_iter().map(|page| Box::new(page.into_owned())));
            }
        }
    }
}

fn batches<T>(mut items: impl Iterator<Item = T>, len: usize) -> impl Iterator<Item = Vec<T>> {
    core::iter::from_fn(move || {
        Some(items.by_ref().take(len).collect::<Vec<_>>()).filter(|batch| !batch.is_empty())
    })
}
