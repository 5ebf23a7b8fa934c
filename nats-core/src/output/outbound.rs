use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::mem;
use core::time::Duration;

use super::batch::Frames;
use super::{Batch, BufferPool, Signals, Unsent};
use crate::config::Options;
use crate::protocol::ServerOp;
use crate::types::{CloseReason, Time};

/// The longest that a publisher waits for congested subscribers after one read.
///
/// Long enough that a burst does not drop a healthy reader, and short enough that a dead one
/// cannot halt the others.
pub const MAX_PAUSE: Duration = Duration::from_millis(10);

/// How long a closing connection may accept nothing before its last frames are given up.
const CLOSING_PATIENCE: Duration = Duration::from_secs(2);

/// Small batches that have to wait are packed into runs of about this size.
const PACK_UP_TO: usize = 64 << 10;

/// How far a service may fall behind before its publishers wait for it.
const SERVICE_BACKLOG: usize = 4 << 20;

/// The bytes that wait for one socket, and the judge of whether it reads too slowly.
///
/// Any thread may [`push`](Self::push). Whoever then gets a [`Write`] from
/// [`start_write`](Self::start_write) writes it, with no lock held, and gives it back to
/// [`finish_write`](Self::finish_write). The owner of the connection calls
/// [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout), and drops the
/// socket once [`is_finished`](Self::is_finished).
#[derive(Debug)]
pub struct Outbound {
    /// Frames that no write holds at the moment.
    waiting: Write,
    /// All unwritten bytes, including those that a write holds.
    pending: usize,
    /// How many of those opened a link, and so are held against no limit on size.
    exempt: usize,
    writing: bool,
    backlog: Option<Backlog>,
    close: Option<CloseReason>,
    unsent: Option<Box<Unsent>>,
    signals: Signals,
    /// Whether the queue is an internal client's, which `max_pending` does not apply to.
    is_internal: bool,
    max_pending: usize,
    congested_from: usize,
    write_deadline: Duration,
}

/// What the socket did not take when it last blocked, and by when it must have.
#[derive(Debug, Clone, Copy)]
struct Backlog {
    owed: usize,
    due: Time,
    last_progress: Time,
}

/// How a write ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteOutcome {
    /// The socket took everything.
    Flushed,
    /// The socket takes no more for now.
    Blocked,
    /// The socket is broken.
    Failed,
}

impl Outbound {
    /// An empty queue with the limits in `options`.
    pub fn new(options: &Options) -> Self {
        Self {
            waiting: Write::default(),
            pending: 0,
            exempt: 0,
            writing: false,
            backlog: None,
            close: None,
            unsent: None,
            signals: Signals::empty(),
            is_internal: false,
            max_pending: options.max_pending,
            congested_from: options.max_pending - options.max_pending / 4,
            write_deadline: options.write_deadline,
        }
    }

    /// A queue of notices for a service. It is never cut off, so publishers must wait for as long
    /// as it is congested.
    pub fn for_internal_client() -> Self {
        Self {
            is_internal: true,
            congested_from: SERVICE_BACKLOG,
            ..Self::new(&Options::default())
        }
    }

    /// Takes the limits in `options`, after a reload. A service's queue has none.
    pub fn set_limits(&mut self, options: &Options) {
        if !self.is_internal {
            let Self { max_pending, congested_from, write_deadline, .. } = Self::new(options);
            (self.max_pending, self.congested_from) = (max_pending, congested_from);
            self.write_deadline = write_deadline;
        }
    }

    /// Replaces the `write_deadline` of the options, until the next
    /// [`set_limits`](Self::set_limits).
    pub fn set_write_deadline(&mut self, deadline: Duration) {
        self.write_deadline = deadline;
    }

    /// Queues a batch, unless the connection is closing or is cut off by this one.
    pub fn push(&mut self, mut batch: Batch, pool: &mut BufferPool) {
        if self.close.is_some() {
            return pool.give(batch.frames.bytes);
        }
        let len = batch.frames.len();
        if batch.opens_link {
            self.exempt = self.pending + len;
        }
        // Last frames are a short -ERR at most, and their reason came first.
        if !self.is_internal
            && (self.pending + len).saturating_sub(self.exempt) > self.max_pending
            && batch.close.is_none()
        {
            return self.cut_off(CloseReason::SlowConsumerPendingBytes, Some(batch.frames));
        }
        self.close = batch.close;
        let queue = &mut self.waiting.queue;
        let mostly_air = batch.frames.bytes.len() <= batch.frames.bytes.capacity() / 4;
        if len == 0 {
            pool.give(batch.frames.bytes);
        } else if self.pending > 0 && mostly_air {
            // It has to wait, and a roomy buffer would hold far more than `max_pending` counts.
            if queue.back().is_none_or(|last| last.bytes.len() >= PACK_UP_TO) {
                queue.push_back(Frames::default());
            }
            queue.back_mut().expect("just filled").append(&mut batch.frames);
            pool.give(batch.frames.bytes);
        } else {
            queue.push_back(batch.frames);
        }
        self.pending += len;
    }

    /// Adds signals for the queue's owner, whom the driver must then wake.
    pub fn signal(&mut self, signals: Signals) {
        self.signals |= signals;
    }

    /// Whether there are signals to take.
    pub fn has_signals(&self) -> bool {
        !self.signals.is_empty()
    }

    /// Returns the signals raised since the last call.
    pub fn take_signals(&mut self) -> Signals {
        mem::replace(&mut self.signals, Signals::empty())
    }

    /// Takes no more batches, and returns the reason for that: `reason`, unless there was one.
    pub fn close(&mut self, reason: CloseReason) -> CloseReason {
        *self.close.get_or_insert(reason)
    }

    /// Takes the waiting bytes, unless there is nothing to do or another write is under way.
    pub fn start_write(&mut self) -> Option<Write> {
        let start = self.wants_write();
        self.writing |= start;
        start.then(|| mem::take(&mut self.waiting))
    }

    /// Takes back what `write` did not get rid of.
    pub fn finish_write(&mut self, mut write: Write, outcome: WriteOutcome, now: Time) {
        let written = mem::take(&mut write.written);
        self.writing = false;
        self.pending -= written;
        self.exempt = self.exempt.saturating_sub(written);
        write.queue.append(&mut self.waiting.queue);
        self.waiting = write;
        self.backlog = match (outcome, self.backlog) {
            (WriteOutcome::Flushed, _) => None,
            (WriteOutcome::Failed, _) => return self.abandon(CloseReason::WriteError),
            (WriteOutcome::Blocked, Some(backlog)) if written == 0 => Some(backlog),
            (WriteOutcome::Blocked, Some(Backlog { owed, due, .. })) if written < owed => {
                Some(Backlog { owed: owed - written, due, last_progress: now })
            }
            (WriteOutcome::Blocked, _) => {
                let due = now + self.write_deadline;
                Some(Backlog { owed: self.pending, due, last_progress: now })
            }
        };
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        let backlog = self.backlog.filter(|_| !self.writing)?;
        Some(match self.close {
            None => backlog.due,
            Some(_) => backlog.due.min(backlog.last_progress + CLOSING_PATIENCE),
        })
    }

    /// Gives up on a socket that has missed its write deadline.
    pub fn handle_timeout(&mut self, now: Time) {
        if self.poll_timeout().is_none_or(|due| now < due) {
            return;
        }
        match (self.close, &mut self.backlog) {
            (None, Some(backlog)) => {
                // One short chance to read why.
                backlog.due = now + CLOSING_PATIENCE.min(self.write_deadline);
                backlog.last_progress = now;
                self.cut_off(CloseReason::SlowConsumerWriteDeadline, None);
            }
            _ => self.abandon(CloseReason::SlowConsumerWriteDeadline),
        }
    }

    /// Whether [`start_write`](Self::start_write) would give a write.
    pub fn wants_write(&self) -> bool {
        !self.writing && (self.pending > 0 || self.is_blocked())
    }

    /// Whether the last write blocked, so that the next should wait until the socket is writable.
    pub fn is_blocked(&self) -> bool {
        self.backlog.is_some()
    }

    /// Whether publishers to this connection should pause, for at most [`MAX_PAUSE`] a read.
    pub fn is_congested(&self) -> bool {
        self.close.is_none() && self.pending.saturating_sub(self.exempt) > self.congested_from
    }

    /// How many bytes are not yet written.
    pub fn pending(&self) -> usize {
        self.pending
    }

    /// Why the connection is closing, if it is. The first reason stays.
    pub fn close_reason(&self) -> Option<CloseReason> {
        self.close
    }

    /// Whether the connection is closing and nothing more will be written.
    pub fn is_finished(&self) -> bool {
        self.close.is_some() && !self.writing && !self.wants_write()
    }

    /// What waited when the connection was cut off as a slow consumer, if it was.
    pub fn take_unsent(&mut self) -> Option<Unsent> {
        self.unsent.take().map(|unsent| *unsent)
    }

    /// Sets aside what has not been started, and queues an error at the frame boundary before it.
    #[cold]
    fn cut_off(&mut self, reason: CloseReason, last_straw: Option<Frames>) {
        let started = usize::from(self.waiting.offset > 0);
        let dropped = self.waiting.queue.split_off(started);
        self.pending -= dropped.iter().map(Frames::len).sum::<usize>();
        let unsent = self.waiting.queue.iter().cloned().chain(dropped).chain(last_straw);
        self.unsent = Some(Box::new(Unsent(unsent.collect())));
        let mut farewell = Frames::default();
        if let Some(text) = reason.error_text() {
            ServerOp::Err(text.as_bytes()).encode(&mut farewell.bytes);
        }
        self.pending += farewell.len();
        self.waiting.queue.push_back(farewell);
        self.close = Some(reason);
    }

    fn abandon(&mut self, reason: CloseReason) {
        self.close(reason);
        self.waiting = Write::default();
        self.pending = 0;
        self.backlog = None;
    }
}

/// Bytes taken out of an [`Outbound`] queue to be written.
#[derive(Debug, Default)]
#[must_use = "give it back to `Outbound::finish_write`"]
pub struct Write {
    queue: VecDeque<Frames>,
    /// How much of the first frames is written already.
    offset: usize,
    /// How much was written since it was taken out.
    written: usize,
}

impl Write {
    /// The unwritten bytes, in order. No slice is empty.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let mut skip = self.offset;
        self.queue.iter().flat_map(Frames::slices).filter_map(move |slice| {
            let skipped = skip.min(slice.len());
            skip -= skipped;
            (skipped < slice.len()).then(|| &slice[skipped..])
        })
    }

    /// Notes that the socket took the first `count` bytes.
    pub fn advance(&mut self, count: usize, pool: &mut BufferPool) {
        self.written += count;
        self.offset += count;
        while let Some(frames) = self.queue.pop_front_if(|frames| frames.len() <= self.offset) {
            self.offset -= frames.len();
            pool.give(frames.bytes);
        }
    }

    /// Whether everything is written.
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    #[test]
    fn vectored_writes_go_on_wherever_the_last_one_ended() {
        let runs: [&[u8]; 4] = [b"abc", b"d", b"efghi", b"jk"];
        let all = runs.concat();
        for room in 1..=all.len() {
            let mut write = Write::default();
            for run in runs {
                let mut frames = Frames::default();
                frames.bytes.extend_from_slice(run);
                write.queue.push_back(frames);
            }
            for expected in all.chunks(room) {
                let taken: Vec<u8> = write.slices().flatten().copied().take(room).collect();
                assert_eq!(taken, expected, "{room} bytes at a time");
                write.advance(taken.len(), &mut BufferPool::default());
            }
            assert!(write.is_empty());
        }
    }
}
