//! The text of each subject, by id.

use alloc::vec::Vec;

/// How many consecutive ids share a buffer. Each buffer is compacted on its own, so that no removal
/// copies the names of the whole stream.
const IDS_PER_BUFFER: u32 = if cfg!(test) { 16 } else { 4096 };

/// Names share buffers, because an allocation per name would double their memory use.
#[derive(Debug, Clone, Default)]
pub(super) struct Names(Vec<Buffer>);

#[derive(Debug, Clone, Default)]
struct Buffer {
    /// The offset and length of each name in `bytes`.
    spans: Vec<(u32, u16)>,
    bytes: Vec<u8>,
    /// How many of `bytes` belong to names that were replaced.
    dead_bytes: usize,
}

impl Names {
    #[inline]
    pub(super) fn get(&self, id: u32) -> &[u8] {
        let buffer = &self.0[(id / IDS_PER_BUFFER) as usize];
        let (start, len) = buffer.spans[(id % IDS_PER_BUFFER) as usize];
        &buffer.bytes[start as usize..][..len.into()]
    }

    /// Sets the name of `id`, which is at most one above the highest id so far.
    pub(super) fn set(&mut self, id: u32, name: &[u8]) {
        let at = (id / IDS_PER_BUFFER) as usize;
        if at == self.0.len() {
            if let Some(full) = self.0.last_mut() {
                full.bytes.shrink_to_fit();
            }
            self.0.reserve_exact(usize::from(at == 0));
            self.0.push(Buffer::default());
        }
        let buffer = &mut self.0[at];
        let span = (buffer.bytes.len() as u32, name.len() as u16);
        buffer.bytes.extend_from_slice(name);
        match buffer.spans.get_mut((id % IDS_PER_BUFFER) as usize) {
            Some(old) => buffer.dead_bytes += usize::from(core::mem::replace(old, span).1),
            None => buffer.spans.push(span),
        }
        if buffer.dead_bytes > buffer.bytes.len() / 2 + buffer.spans.len() + 64 {
            buffer.compact();
        }
    }
}

impl Buffer {
    fn compact(&mut self) {
        let mut bytes = Vec::with_capacity(self.bytes.len() - self.dead_bytes);
        for (start, len) in &mut self.spans {
            let old = core::mem::replace(start, bytes.len() as u32);
            bytes.extend_from_slice(&self.bytes[old as usize..][..usize::from(*len)]);
        }
        (self.bytes, self.dead_bytes) = (bytes, 0);
    }
}
