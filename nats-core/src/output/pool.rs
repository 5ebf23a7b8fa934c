use alloc::vec::Vec;

/// The most memory that one pool holds on to.
const MAX_POOLED: usize = 8 << 20;

/// Spare buffers, so that steady traffic allocates nothing.
#[derive(Debug, Default)]
pub struct BufferPool {
    spare: Vec<Vec<u8>>,
    capacity: usize,
}

impl BufferPool {
    pub(crate) fn take(&mut self) -> Vec<u8> {
        let buffer = self.spare.pop().unwrap_or_default();
        self.capacity -= buffer.capacity();
        buffer
    }

    pub(crate) fn give(&mut self, mut buffer: Vec<u8>) {
        if buffer.capacity() > 0 && self.capacity + buffer.capacity() <= MAX_POOLED {
            buffer.clear();
            self.capacity += buffer.capacity();
            self.spare.push(buffer);
        }
    }
}
