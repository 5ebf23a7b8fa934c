use alloc::vec::Vec;

/// The start of an operation whose end has not arrived.
///
/// It takes from later input only what completes that operation, so the rest is parsed in place.
/// It grows with the bytes that arrive, never with a declared size.
#[derive(Debug, Default)]
pub(super) struct Unfinished {
    bytes: Vec<u8>,
    /// How many bytes complete it, once its control line has said so.
    missing: Option<usize>,
}

impl Unfinished {
    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Moves bytes over from `input`, up to the end of the operation or of its control line.
    pub(super) fn top_up(&mut self, input: &mut &[u8]) {
        let wanted = self.missing.or_else(|| memchr::memchr(b'\n', input).map(|end| end + 1));
        let (taken, rest) = input.split_at(wanted.unwrap_or(usize::MAX).min(input.len()));
        if let Some(missing) =
            self.missing.filter(|_| self.bytes.capacity() - self.bytes.len() < taken.len())
        {
            // Double, but never past the end of the operation.
            self.bytes.reserve_exact(missing.min(taken.len().max(self.bytes.len())));
        }
        self.bytes.extend_from_slice(taken);
        *input = rest;
    }

    pub(super) fn set_missing(&mut self, missing: Option<usize>) {
        self.missing = missing;
    }

    /// Forgets the operation, and keeps its room for the one that the same read cuts short.
    pub(super) fn clear(&mut self) {
        self.bytes.clear();
    }

    /// Takes what is left of a read. With nothing left, it holds no memory.
    pub(super) fn start(&mut self, rest: &[u8], missing: Option<usize>) {
        self.missing = missing;
        match rest {
            [] => self.bytes = Vec::new(),
            _ => self.bytes.extend_from_slice(rest),
        }
    }
}
