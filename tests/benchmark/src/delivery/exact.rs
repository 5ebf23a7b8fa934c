//! Checks a connection that must receive only the frames given to [`Exact::expect`].

use anyhow::Result;

use super::{ExpectedFrames, FRAME_START, compare};

#[derive(Debug, Default)]
pub(crate) struct Exact {
    frame: Vec<u8>,
    offset: usize,
    received: u64,
}

impl Exact {
    /// Sets the next expected frame.
    pub(crate) fn expect(&mut self, frame: &[u8]) {
        assert!(self.is_complete(), "the previous expected frame has not arrived");
        frame.clone_into(&mut self.frame);
        self.offset = 0;
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.offset == self.frame.len()
    }
}

impl ExpectedFrames for Exact {
    fn accept(&mut self, bytes: &[u8]) -> Result<usize> {
        if self.is_complete() || (self.offset == 0 && bytes.first() != Some(&FRAME_START)) {
            return Ok(0);
        }
        let length = bytes.len().min(self.frame.len() - self.offset);
        compare(&bytes[..length], &self.frame[self.offset..][..length], self.received)?;
        self.offset += length;
        self.received += u64::from(self.is_complete());
        Ok(length)
    }

    fn received(&self) -> u64 {
        self.received
    }
}
