//! Pre-encoded frames: the `PUB`s that a publisher sends and the `MSG`s that a subscriber expects.

use crate::delivery::Cycle;

/// About how many bytes a cycle holds, unless the workload needs more messages.
const BLOCK: usize = 512 * 1024;

#[derive(Debug)]
pub(crate) struct Message {
    pub(crate) subject: String,
    /// The subscription that receives the message.
    pub(crate) sid: usize,
    pub(crate) size: usize,
}

#[derive(Debug)]
pub(crate) struct Traffic {
    pub(crate) published: Cycle,
    pub(crate) delivered: Cycle,
}

impl Traffic {
    pub(crate) fn new(count: usize, message: impl Fn(usize) -> Message) -> Self {
        let encode = |head: fn(&Message) -> String| {
            Cycle::new((0..count).map(|index| {
                let message = message(index);
                [head(&message).as_bytes(), &payload(index, message.size), b"\r\n"].concat()
            }))
        };
        Self {
            published: encode(|m| format!("PUB {} {}\r\n", m.subject, m.size)),
            delivered: encode(|m| format!("MSG {} {} {}\r\n", m.subject, m.sid, m.size)),
        }
    }

    /// `count` messages of `size` bytes, for the subscription with sid 1.
    pub(crate) fn on_subject(subject: &str, size: usize, count: usize) -> Self {
        Self::new(count, |_| Message { subject: subject.into(), sid: 1, size })
    }

    /// Like [`Self::on_subject`], with enough messages to fill about [`BLOCK`] bytes.
    pub(crate) fn block(subject: &str, size: usize) -> Self {
        const FRAMING: usize = 16;
        Self::on_subject(subject, size, BLOCK.div_ceil(size + FRAMING))
    }
}

/// A pseudo-random number that depends only on `index`.
pub(crate) fn pseudo_random(index: usize) -> u64 {
    let mixed = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 16
}

/// The message's index in the cycle, followed by pseudo-random bytes.
fn payload(index: usize, size: usize) -> Vec<u8> {
    let filler = (index << 20..).map(|position| pseudo_random(position) as u8);
    (index as u32).to_le_bytes().into_iter().chain(filler).take(size).collect()
}
