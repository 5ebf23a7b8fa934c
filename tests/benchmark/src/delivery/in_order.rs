//! Checks a plain subscriber, which must receive every message in order.

use anyhow::{Result, ensure};

use super::{Cycle, ExpectedFrames, FRAME_START, Subscriber, common_prefix, compare};

#[derive(Debug)]
pub(crate) struct InOrder<'a> {
    cycle: &'a Cycle,
    completed_cycles: u64,
    offset: usize,
}

impl<'a> InOrder<'a> {
    pub(crate) fn new(cycle: &'a Cycle) -> Self {
        Self { cycle, completed_cycles: 0, offset: 0 }
    }
}

impl ExpectedFrames for InOrder<'_> {
    fn accept(&mut self, bytes: &[u8]) -> Result<usize> {
        let rest = &self.cycle.bytes()[self.offset..];
        let mut length = bytes.len().min(rest.len());
        let (got, expected) = (&bytes[..length], &rest[..length]);
        if got != expected {
            length = common_prefix(got, expected);
        }
        self.offset += length;
        if let Some(&mismatch) = got.get(length)
            && (mismatch == FRAME_START || !self.cycle.is_boundary(self.offset))
        {
            compare(got, expected, self.received())?;
        }
        if length == rest.len() {
            self.completed_cycles += 1;
            self.offset = 0;
        }
        Ok(length)
    }

    fn received(&self) -> u64 {
        self.completed_cycles * self.cycle.frames() as u64
            + self.cycle.frames_before(self.offset) as u64
    }
}

impl Subscriber for InOrder<'_> {
    fn progress<'a>(all: impl Iterator<Item = &'a Self>) -> u64
    where
        Self: 'a,
    {
        // With no subscribers, the publisher has no deliveries to wait for.
        all.map(Self::received).min().unwrap_or(u64::MAX)
    }

    fn verify(all: &[&Self], published: u64) -> Result<()> {
        for received in all.iter().map(|subscriber| subscriber.received()) {
            ensure!(received == published, "{received} messages arrived of {published} published");
        }
        Ok(())
    }
}
