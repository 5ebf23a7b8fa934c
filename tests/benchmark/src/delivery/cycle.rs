//! A block of frames that is encoded once and repeated indefinitely.

#[derive(Clone, Debug)]
pub(crate) struct Cycle {
    bytes: Vec<u8>,
    /// The start offset of each frame, followed by the end offset of the last frame.
    bounds: Vec<usize>,
}

impl Cycle {
    pub(crate) fn new(frames: impl Iterator<Item = Vec<u8>>) -> Self {
        let (mut bytes, mut bounds) = (Vec::new(), vec![0]);
        for frame in frames {
            bytes.extend(frame);
            bounds.push(bytes.len());
        }
        assert!(!bytes.is_empty(), "a cycle has at least one frame");
        Self { bytes, bounds }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn frames(&self) -> usize {
        self.bounds.len() - 1
    }

    /// The bytes of up to `count` frames starting at frame `first`, and the number of those frames.
    /// The slice does not wrap around the end of the block.
    pub(crate) fn slice(&self, first: u64, count: u64) -> (&[u8], u64) {
        let first = (first % self.frames() as u64) as usize;
        let count = count.min((self.frames() - first) as u64);
        (&self.bytes[self.bounds[first]..self.bounds[first + count as usize]], count)
    }

    /// About how many frames fit in `bytes`; at least one.
    pub(crate) fn frames_in(&self, bytes: usize) -> u64 {
        (bytes * self.frames() / self.bytes.len()).max(1) as u64
    }

    pub(super) fn is_boundary(&self, offset: usize) -> bool {
        self.bounds.binary_search(&offset).is_ok()
    }

    pub(super) fn frames_before(&self, offset: usize) -> usize {
        self.bounds.partition_point(|&bound| bound <= offset) - 1
    }
}
