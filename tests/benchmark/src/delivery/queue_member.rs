//! Checks a queue group member, which may receive any subset of the messages.

use anyhow::{Result, ensure};

use super::{Cycle, ExpectedFrames, FRAME_START, Subscriber, compare};

/// Requires frames of equal size, whose payloads start with their index in the cycle.
#[derive(Debug)]
pub(crate) struct QueueMember<'a> {
    cycle: &'a Cycle,
    frame_size: usize,
    payload_offset: usize,
    /// The start of a frame that was split across reads.
    partial: Vec<u8>,
    /// How often each frame of the cycle has arrived.
    counts: Vec<u64>,
    received: u64,
}

impl<'a> QueueMember<'a> {
    pub(crate) fn new(cycle: &'a Cycle) -> Self {
        let (frame, _) = cycle.slice(0, 1);
        Self {
            cycle,
            frame_size: frame.len(),
            payload_offset: frame.iter().take_while(|&&byte| byte != b'\n').count() + 1,
            partial: Vec::new(),
            counts: vec![0; cycle.frames()],
            received: 0,
        }
    }

    fn count(&mut self, frame: &[u8]) -> Result<()> {
        let number = frame[self.payload_offset..]
            .first_chunk()
            .expect("every payload starts with a 4-byte index");
        // An out-of-range index is clamped to the last frame, and then fails the comparison.
        let index = (u32::from_le_bytes(*number) as usize).min(self.counts.len() - 1);
        let expected = &self.cycle.bytes()[index * self.frame_size..][..self.frame_size];
        compare(frame, expected, self.received)?;
        self.counts[index] += 1;
        self.received += 1;
        Ok(())
    }
}

impl ExpectedFrames for QueueMember<'_> {
    fn accept(&mut self, bytes: &[u8]) -> Result<usize> {
        let mut accepted = 0;
        if self.partial.is_empty() {
            for frame in bytes.chunks_exact(self.frame_size) {
                if frame[0] != FRAME_START {
                    break;
                }
                self.count(frame)?;
                accepted += frame.len();
            }
            if bytes.get(accepted) != Some(&FRAME_START) {
                return Ok(accepted);
            }
        }
        let piece = (bytes.len() - accepted).min(self.frame_size - self.partial.len());
        self.partial.extend_from_slice(&bytes[accepted..][..piece]);
        if self.partial.len() == self.frame_size {
            let frame = std::mem::take(&mut self.partial);
            self.count(&frame)?;
        }
        Ok(accepted + piece)
    }

    fn received(&self) -> u64 {
        self.received
    }
}

impl Subscriber for QueueMember<'_> {
    fn progress<'a>(all: impl Iterator<Item = &'a Self>) -> u64
    where
        Self: 'a,
    {
        all.map(Self::received).sum()
    }

    fn verify(all: &[&Self], published: u64) -> Result<()> {
        let frames = all.first().expect("a group has a member").counts.len() as u64;
        for index in 0..frames {
            let sent = published / frames + u64::from(index < published % frames);
            let got: u64 = all.iter().map(|member| member.counts[index as usize]).sum();
            ensure!(got == sent, "message {index} was published {sent} times and arrived {got}");
        }
        Ok(())
    }
}
