//! A plain subscriber, which gets every message in order.

use anyhow::{Result, ensure};

use super::{Cycle, FRAME_START, Frames, Subscription, common_prefix, compare};

#[derive(Debug)]
pub(crate) struct InOrder<'a> {
    cycle: &'a Cycle,
    laps: u64,
    offset: usize,
}

impl<'a> InOrder<'a> {
    pub(crate) fn new(cycle: &'a Cycle) -> Self {
        Self { cycle, laps: 0, offset: 0 }
    }
}

impl Frames for InOrder<'_> {
    fn accept(&mut self, bytes: &[u8]) -> Result<usize> {
        let rest = &self.cycle.bytes()[self.offset..];
        let mut length = bytes.len().min(rest.len());
        let (got, expected) = (&bytes[..length], &rest[..length]);
        if got != expected {
            length = common_prefix(got, expected);
        }
        self.offset += length;
        if let Some(&stray) = got.get(length)
            && (stray == FRAME_START || !self.cycle.is_boundary(self.offset))
        {
            compare(got, expected, self.received())?;
        }
        if length == rest.len() {
            self.laps += 1;
            self.offset = 0;
        }
        Ok(length)
    }

    fn received(&self) -> u64 {
        self.laps * self.cycle.frames() as u64 + self.cycle.frames_before(self.offset) as u64
    }
}

impl Subscription for InOrder<'_> {
    fn progress<'a>(all: impl Iterator<Item = &'a Self>) -> u64
    where
        Self: 'a,
    {
        // With nobody listening there is nothing to wait for.
        all.map(Self::received).min().unwrap_or(u64::MAX)
    }

    fn audit(all: &[&Self], published: u64) -> Result<()> {
        for received in all.iter().map(|subscriber| subscriber.received()) {
            ensure!(received == published, "{received} messages arrived of {published} published");
        }
        Ok(())
    }
}
