//! A member of a queue group, which gets any share of the messages.

use anyhow::{Result, ensure};

use super::{Cycle, FRAME_START, Frames, Subscription, compare};

/// Needs frames of one size, whose payloads start with their place in the cycle.
#[derive(Debug)]
pub(crate) struct Shared<'a> {
    cycle: &'a Cycle,
    frame_size: usize,
    payload_offset: usize,
    /// The start of a frame that a read cut short.
    partial: Vec<u8>,
    /// How often each frame of the cycle has arrived.
    tally: Vec<u64>,
    received: u64,
}

impl<'a> Shared<'a> {
    pub(crate) fn new(cycle: &'a Cycle) -> Self {
        let (frame, _) = cycle.run(0, 1);
        Self {
            cycle,
            frame_size: frame.len(),
            payload_offset: frame.iter().take_while(|&&byte| byte != b'\n').count() + 1,
            partial: Vec::new(),
            tally: vec![0; cycle.frames()],
            received: 0,
        }
    }

    fn count(&mut self, frame: &[u8]) -> Result<()> {
        let number = frame[self.payload_offset..].first_chunk().expect("payloads hold a number");
        // A number out of range is corrupt, so it differs from that of the last frame.
        let index = (u32::from_le_bytes(*number) as usize).min(self.tally.len() - 1);
        let expected = &self.cycle.bytes()[index * self.frame_size..][..self.frame_size];
        compare(frame, expected, self.received)?;
        self.tally[index] += 1;
        self.received += 1;
        Ok(())
    }
}

impl Frames for Shared<'_> {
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

impl Subscription for Shared<'_> {
    fn progress<'a>(all: impl Iterator<Item = &'a Self>) -> u64
    where
        Self: 'a,
    {
        all.map(Self::received).sum()
    }

    fn audit(all: &[&Self], published: u64) -> Result<()> {
        let frames = all.first().expect("a group has a member").tally.len() as u64;
        for index in 0..frames {
            let sent = published / frames + u64::from(index < published % frames);
            let got: u64 = all.iter().map(|member| member.tally[index as usize]).sum();
            ensure!(got == sent, "message {index} was published {sent} times and arrived {got}");
        }
        Ok(())
    }
}
