//! The in-memory row of each message, packed into as few bytes as the rows of its page allow.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Row {
    pub(super) subject: u32,
    /// Less than 2³¹.
    pub(super) bytes: u32,
    pub(super) has_headers: bool,
    pub(super) time: u64,
    /// The distance to the next sequence with this subject, or 0 if there is none.
    pub(super) next_delta: u64,
}

impl Row {
    fn fields(self) -> [u64; 4] {
        let size = u64::from(self.bytes) << 1 | u64::from(self.has_headers);
        [self.subject.into(), size, self.time, self.next_delta]
    }
}

const NEXT_DELTA: usize = 3;

/// Trailing bytes that let every field be read and written as a whole `u64`.
const PADDING: usize = 8;

/// A table that stores each field as an offset from a base value, in a fixed number of bytes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Rows {
    bases: [u64; 4],
    /// Where each field ends within a row.
    ends: [u8; 4],
    len: u16,
    #[serde(with = "serde_bytes")]
    data: Vec<u8>,
}

impl Rows {
    /// An empty table with fields wide enough for any row.
    pub(super) fn wide() -> Self {
        Self { bases: [0; 4], ends: [4, 8, 16, 24], len: 0, data: alloc::vec![0; PADDING] }
    }

    /// The smallest table that holds `rows`.
    pub(super) fn packed(rows: &[Row]) -> Self {
        let (mut bases, mut tops) = ([u64::MAX; 4], [0; 4]);
        for row in rows {
            for (field, value) in row.fields().into_iter().enumerate() {
                bases[field] = bases[field].min(value);
                tops[field] = tops[field].max(value);
            }
        }
        // `next_delta` changes later, and may return to 0.
        bases[NEXT_DELTA] = 0;
        let mut end = 0;
        let ends = core::array::from_fn(|field| {
            end += width_of(tops[field].saturating_sub(bases[field]));
            end
        });
        let mut data = Vec::with_capacity(rows.len() * usize::from(end) + PADDING);
        data.resize(PADDING, 0);
        let mut table = Self { bases, ends, len: 0, data };
        rows.iter().for_each(|&row| table.push(row));
        table
    }

    pub(super) fn len(&self) -> usize {
        self.len.into()
    }

    /// Appends a row, whose values must fit the field widths.
    pub(super) fn push(&mut self, row: Row) {
        let at = self.len();
        self.len += 1;
        self.data.resize(self.len() * usize::from(self.ends[NEXT_DELTA]) + PADDING, 0);
        for (field, value) in row.fields().into_iter().enumerate() {
            // The bytes written past the field are zeros, and only cover padding and fields not yet
            // written.
            let (start, _) = self.field_position(at, field);
            self.data[start..start + 8].copy_from_slice(&(value - self.bases[field]).to_le_bytes());
        }
    }

    #[inline]
    pub(super) fn get(&self, at: usize) -> Row {
        #[cfg(test)]
        crate::store::operation_count::add(1);
        let field = |field| {
            let (start, mask) = self.field_position(at, field);
            self.bases[field] + (self.word(start) & mask)
        };
        let (subject, size, time, next_delta) =
            (field(0) as u32, field(1), field(2), field(NEXT_DELTA));
        Row { subject, bytes: (size >> 1) as u32, has_headers: size & 1 == 1, time, next_delta }
    }

    pub(super) fn set_next_delta(&mut self, at: usize, next_delta: u64) {
        let (start, mask) = self.field_position(at, NEXT_DELTA);
        if next_delta <= mask {
            let word = self.word(start) & !mask | next_delta;
            self.data[start..start + 8].copy_from_slice(&word.to_le_bytes());
        } else {
            let mut rows: Vec<_> = (0..self.len()).map(|at| self.get(at)).collect();
            rows[at].next_delta = next_delta;
            *self = Self::packed(&rows);
        }
    }

    /// A field's byte offset, and the mask of its bits in the `u64` at that offset.
    #[inline]
    fn field_position(&self, at: usize, field: usize) -> (usize, u64) {
        let start = if field == 0 { 0 } else { self.ends[field - 1] };
        let mask = !u64::MAX.unbounded_shl(8 * u32::from(self.ends[field] - start));
        (at * usize::from(self.ends[NEXT_DELTA]) + usize::from(start), mask)
    }

    #[inline]
    fn word(&self, start: usize) -> u64 {
        u64::from_le_bytes(*self.data[start..].first_chunk().expect("the table is padded"))
    }
}

fn width_of(value: u64) -> u8 {
    (u64::BITS - value.leading_zeros()).div_ceil(8) as u8
}
