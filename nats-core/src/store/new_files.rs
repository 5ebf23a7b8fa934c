//! Writes the segment files and index snapshots of one checkpoint.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::block::StoredMessage;
use super::catalog::SavedStream;
use super::disk::FileKind;
use super::folder::{Folder, Writer};
use super::index::Index;
use super::index_snapshot::IndexSnapshot;
use super::limits::LIMITS;
use super::load::{live_tail, read_live};
use super::merge::SegmentGroup;
use super::segment::{Segment, SegmentWriter};
use super::{DiskError, FileName};

#[derive(Debug)]
pub(super) struct NewFiles {
    pub(super) last_number: u64,
    names: Vec<FileName>,
    /// The total of [`Segment::bytes`] in each new segment file.
    pub(super) sizes: BTreeMap<u64, u64>,
    /// The old segment files that were found damaged, with the number of messages lost from each.
    pub(super) damaged: BTreeMap<u64, usize>,
    /// The file that takes the next small segment, so that many streams cost few syncs.
    shared: Option<Writer>,
}

impl NewFiles {
    pub(super) fn new(last_number: u64) -> Self {
        let (sizes, damaged) = (BTreeMap::new(), BTreeMap::new());
        Self { last_number, names: Vec::new(), sizes, damaged, shared: None }
    }

    /// Every file that was created, complete or not.
    pub(super) fn into_names(self) -> Vec<FileName> {
        self.names
    }

    /// Copies the live messages of `group` into new segments. Adds the sequences that cannot be
    /// read to `lost`.
    pub(super) fn write_group(
        &mut self,
        stream: &SavedStream<'_>,
        group: &SegmentGroup,
        lost: &mut Vec<u64>,
        folder: &Folder<'_>,
    ) -> Result<Vec<Segment>, DiskError> {
        let is_shared = group.live < LIMITS.own_file;
        let (mut current, mut segments) = (None, Vec::new());
        let mut push = |this: &mut Self, message: StoredMessage<'_>| {
            let segment = match &mut current {
                Some(segment) => segment,
                None => {
                    let shared = this.shared.take_if(|_| is_shared);
                    let writer =
                        shared.map_or_else(|| this.create(FileKind::Segment, folder), Ok)?;
                    current.insert(SegmentWriter::new(writer, stream.storage()))
                }
            };
            segment.push(&message);
            segment.writer.write_if_full(folder)?;
            if let Some(full) = current.take_if(|segment| segment.bytes >= LIMITS.segment) {
                segments.extend(this.end_segment(full, false, folder)?);
            }
            Ok::<_, DiskError>(())
        };
        for at in group.members.clone() {
            let Some(segment) = stream.segments.get(at) else {
                live_tail(stream).try_for_each(|message| push(self, message))?;
                break;
            };
            let mut written = Ok(());
            let damage = read_live(segment, &stream.live, 0, folder, |message| {
                if written.is_ok() {
                    written = push(self, message);
                }
            })?;
            written?;
            if let Some(damage) = damage {
                *self.damaged.entry(segment.number).or_default() += damage.seqs.len();
                lost.extend(damage.seqs);
            }
        }
        if let Some(last) = current {
            segments.extend(self.end_segment(last, is_shared, folder)?);
        }
        Ok(segments)
    }

    /// Completes the last shared file.
    pub(super) fn finish(&mut self, folder: &Folder<'_>) -> Result<(), DiskError> {
        self.shared.take().map_or(Ok(()), |writer| writer.finish(folder).map(drop))
    }

    pub(super) fn write_index_snapshot(
        &mut self,
        index: &Index,
        folder: &Folder<'_>,
    ) -> Result<IndexSnapshot, DiskError> {
        IndexSnapshot::write(folder, self.create(FileKind::Index, folder)?, index)
    }

    fn end_segment(
        &mut self,
        segment: SegmentWriter,
        is_shared: bool,
        folder: &Folder<'_>,
    ) -> Result<Option<Segment>, DiskError> {
        let size = self.sizes.entry(segment.writer.file.number).or_default();
        *size += segment.bytes;
        let (segment, writer) = segment.finish();
        match is_shared && *size < LIMITS.merged_segment {
            true => self.shared = Some(writer),
            false => drop(writer.finish(folder)?),
        }
        Ok(segment)
    }

    fn create(&mut self, kind: FileKind, folder: &Folder<'_>) -> Result<Writer, DiskError> {
        self.last_number += 1;
        folder.create(*self.names.push_mut(kind.file(self.last_number)))
    }
}
