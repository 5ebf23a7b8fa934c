use alloc::vec::Vec;

/// Buffers the start of an operation whose end has not arrived.
///
/// Only the bytes that complete the operation are copied from later input, so the rest is parsed in
/// place. The buffer grows with the bytes received, never with a declared size.
#[derive(Debug, Default)]
pub(super) struct PartialOp {
    bytes: Vec<u8>,
    /// The number of bytes still missing, once the control line has given the size.
    missing: Option<usize>,
}

impl PartialOp {
    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Moves bytes from `input` to the buffer, up to the end of the operation or of its control
    /// line.
    pub(super) fn fill_from(&mut self, input: &mut &[u8]) {
        let needed = self.missing.or_else(|| memchr::memchr(b'\n', input).map(|end| end + 1));
        let (taken, rest) = input.split_at(needed.unwrap_or(usize::MAX).min(input.len()));
        if let Some(missing) =
            self.missing.filter(|_| self.bytes.capacity() - self.bytes.len() < taken.len())
        {
            // Double the capacity, but never past the end of the operation.
            self.bytes.reserve_exact(missing.min(taken.len().max(self.bytes.len())));
        }
        self.bytes.extend_from_slice(taken);
        *input = rest;
    }

    pub(super) fn set_missing(&mut self, missing: Option<usize>) {
        self.missing = missing;
    }

    /// Empties the buffer, and keeps its capacity for a partial operation at the end of the same
    /// read.
    pub(super) fn clear(&mut self) {
        self.bytes.clear();
    }

    /// Buffers the `rest` of a read. Frees the buffer if `rest` is empty.
    pub(super) fn start(&mut self, rest: &[u8], missing: Option<usize>) {
        self.missing = missing;
        match rest {
            [] => self.bytes = Vec::new(),
            _ => self.bytes.extend_from_slice(rest),
        }
    }
}
