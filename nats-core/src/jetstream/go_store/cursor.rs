//! Reads numbers and byte strings as Go's `encoding/binary` writes them.

/// Each method returns `None` if the bytes end too early.
#[derive(Debug)]
pub(super) struct Cursor<'a>(pub(super) &'a [u8]);

impl<'a> Cursor<'a> {
    pub(super) fn take(&mut self, len: impl TryInto<usize>) -> Option<&'a [u8]> {
        self.0.split_off(..len.try_into().ok()?)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub(super) fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub(super) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(super) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// An unsigned LEB128 number, which is how postcard encodes a `u64` too.
    pub(super) fn uvarint(&mut self) -> Option<u64> {
        let (number, rest) = postcard::take_from_bytes(self.0).ok()?;
        self.0 = rest;
        Some(number)
    }

    /// A signed number in zigzag encoding.
    pub(super) fn varint(&mut self) -> Option<i64> {
        self.uvarint().map(|number| (number >> 1) as i64 ^ -((number & 1) as i64))
    }

    /// A byte string after its length, which `read_len` reads.
    pub(super) fn prefixed<N: TryInto<usize>>(
        &mut self,
        read_len: fn(&mut Self) -> Option<N>,
    ) -> Option<&'a [u8]> {
        let len = read_len(self)?;
        self.take(len)
    }
}
