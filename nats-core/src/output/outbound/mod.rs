mod backlog;

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::mem;
use core::time::Duration;

use self::backlog::TotalShare;
use super::compressor::Compressor;
use super::frames::Frames;
use super::{Batch, BufferPool, DroppedFrames, Signals, Write};
use crate::config::{Options, WriteTimeout};
use crate::protocol::ServerOp;
use crate::types::{CloseReason, Time};

/// The longest that a publisher waits for congested subscribers after one read.
///
/// Long enough that a burst does not disconnect a healthy subscriber, and short enough that a
/// stalled subscriber cannot block the others.
pub const MAX_PAUSE: Duration = Duration::from_millis(10);

/// How long a closing connection may make no write progress before its last frames are dropped.
const CLOSE_WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// The queued bytes above which publishers wait for an internal client.
const INTERNAL_CONGESTION_THRESHOLD: usize = 4 << 20;

/// The queue of unwritten bytes for one socket, with slow consumer detection.
///
/// Any thread may [`push`](Self::push). The thread that gets a [`Write`] from
/// [`start_write`](Self::start_write) writes it, with no lock held, and returns it to
/// [`finish_write`](Self::finish_write). The owner of the connection calls
/// [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout), and drops the
/// socket once [`is_finished`](Self::is_finished). After a push or a write, check
/// [`exceeds_total`](Self::exceeds_total).
#[derive(Debug)]
pub struct Outbound {
    /// The frames that are not part of a write in progress.
    waiting: Write,
    /// The number of unwritten bytes, including those of a write in progress.
    pending: usize,
    /// The pending bytes up to the end of a link's initial interest, which no size limit applies
    /// to.
    exempt: usize,
    writing: bool,
    blocked_write: Option<BlockedWrite>,
    close: Option<CloseReason>,
    dropped_frames: Option<Box<DroppedFrames>>,
    signals: Signals,
    /// Whether the queue is an internal client's, which `max_pending` does not apply to.
    is_internal: bool,
    max_pending: usize,
    congestion_threshold: usize,
    write_deadline: Duration,
    write_timeout: WriteTimeout,
    share: TotalShare,
}

/// The bytes that were pending when the socket blocked, and the deadline for writing them.
#[derive(Debug, Clone, Copy)]
struct BlockedWrite {
    remaining: usize,
    due: Time,
    last_progress: Time,
    /// When `remaining` was set.
    started: Time,
    /// When the socket blocked, or the previous `started`. No pending byte is much older.
    behind_since: Time,
    /// Whether `due` has been moved by [`WriteTimeout::Retry`].
    is_retried: bool,
    /// Whether the socket has taken no byte since then.
    is_stalled: bool,
}

/// How a write ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteOutcome {
    /// The socket has taken all bytes that [`Write::prepare`] offered.
    Flushed,
    /// The socket would block.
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
            blocked_write: None,
            close: None,
            dropped_frames: None,
            signals: Signals::empty(),
            is_internal: false,
            max_pending: options.max_pending,
            congestion_threshold: options.max_pending - options.max_pending / 4,
            write_deadline: options.write_deadline,
            write_timeout: options.write_timeout.unwrap_or(WriteTimeout::Close),
            share: TotalShare::default(),
        }
    }

    /// A queue for an internal client. The queue is never closed as a slow consumer, so publishers
    /// must wait for as long as it is congested.
    pub fn for_internal_client() -> Self {
        Self {
            is_internal: true,
            congestion_threshold: INTERNAL_CONGESTION_THRESHOLD,
            ..Self::new(&Options::default())
        }
    }

    /// Applies the limits in `options`, after a reload. Does nothing for an internal client's
    /// queue.
    pub fn set_limits(&mut self, options: &Options) {
        if !self.is_internal {
            let Self { max_pending, congestion_threshold, write_deadline, write_timeout, .. } =
                Self::new(options);
            (self.max_pending, self.congestion_threshold) = (max_pending, congestion_threshold);
            self.set_write_deadline(write_deadline, write_timeout);
        }
    }

    /// Replaces the `write_deadline` and `write_timeout` of the options, until the next
    /// [`set_limits`](Self::set_limits).
    pub fn set_write_deadline(&mut self, deadline: Duration, timeout: WriteTimeout) {
        (self.write_deadline, self.write_timeout) = (deadline, timeout);
    }

    /// Queues a batch, unless the connection is closing. A batch that exceeds `max_pending` closes
    /// the connection as a slow consumer.
    pub fn push(&mut self, mut batch: Batch, pool: &mut BufferPool) {
        let len = batch.frames.len();
        if self.close.is_some() || (batch.is_droppable && self.drops(len)) {
            return pool.put(batch.frames.bytes);
        }
        if let Some((encoding, start)) = batch.encoding {
            // During a write this is a new compressor, which `finish_write` merges.
            let new = || Box::new(Compressor::new(encoding, self.pending + start as usize));
            self.waiting.compressor.get_or_insert_with(new).encoding = encoding;
        }
        if batch.opens_link {
            self.exempt = self.pending + len;
        }
        // A closing batch is exempt: it adds a short -ERR at most, and its close reason came first.
        if !self.is_internal
            && (self.pending + len).saturating_sub(self.exempt) > self.max_pending
            && batch.close.is_none()
        {
            return self
                .close_slow_consumer(CloseReason::SlowConsumerPendingBytes, Some(batch.frames));
        }
        self.close = batch.close;
        let is_mostly_empty = batch.frames.bytes.len() <= batch.frames.bytes.capacity() / 4;
        let (mut added, removed) = self.prepare_push(len, is_mostly_empty);
        if len == 0 {
            pool.put(batch.frames.bytes);
        } else if self.pending > 0 && is_mostly_empty {
            // The batch has to wait, and mostly empty buffers would use far more memory than
            // `max_pending`.
            added += self.waiting.pack(&mut batch.frames);
            pool.put(batch.frames.bytes);
        } else {
            added += self.waiting.push(batch.frames);
        }
        self.pending += len;
        self.adjust_total(added, removed);
    }

    /// Whether `no_fast_producer_stall` drops `len` further bytes of messages.
    fn drops(&self, len: usize) -> bool {
        let counted = self.pending.saturating_sub(self.exempt);
        !self.is_internal
            && (counted > self.congestion_threshold || counted + len > self.max_pending)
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

    /// Stops accepting batches. Returns the close reason: `reason`, unless one was already set.
    pub fn close(&mut self, reason: CloseReason) -> CloseReason {
        *self.close.get_or_insert(reason)
    }

    /// Takes the waiting bytes, unless there is nothing to do or another write is under way.
    pub fn start_write(&mut self) -> Option<Write> {
        let start = self.wants_write();
        self.writing |= start;
        let is_counted = self.waiting.is_counted;
        start.then(|| mem::replace(&mut self.waiting, Write { is_counted, ..Write::default() }))
    }

    /// Ends a write, and puts its unwritten bytes back at the front of the queue.
    pub fn finish_write(&mut self, mut write: Write, outcome: WriteOutcome, now: Time) {
        let written = mem::take(&mut write.written);
        let has_progress = mem::take(&mut write.has_progress);
        let has_rest = !write.is_empty();
        self.writing = false;
        self.pending -= written;
        self.exempt = self.exempt.saturating_sub(written);
        if written > 0 {
            self.share.pushed_since_progress = 0;
        }
        self.recount(&mut write, outcome);
        write.queue.append(&mut self.waiting.queue);
        if let Some(mut pushed) = self.waiting.compressor.take() {
            pushed.verbatim = pushed.verbatim.saturating_sub(written);
            let encoding = pushed.encoding;
            write.compressor.get_or_insert(pushed).encoding = encoding;
        }
        write.compressor.iter_mut().for_each(|compressor| compressor.spent = 0);
        self.waiting = write;
        if self.share.is_evicted_in_write {
            return self.abort(CloseReason::SlowConsumerPendingBytes);
        }
        self.blocked_write = match (outcome, self.blocked_write) {
            (WriteOutcome::Failed, _) => return self.abort(CloseReason::WriteError),
            (WriteOutcome::Flushed, _) if !has_rest => None,
            (_, Some(blocked_write)) if written == 0 && !has_progress => Some(blocked_write),
            (_, Some(blocked_write)) if written < blocked_write.remaining || written == 0 => {
                let remaining = blocked_write.remaining - written;
                Some(BlockedWrite {
                    remaining,
                    last_progress: now,
                    is_stalled: false,
                    ..blocked_write
                })
            }
            (WriteOutcome::Flushed, _) => None,
            (WriteOutcome::Blocked, previous) => Some(BlockedWrite {
                remaining: self.pending,
                due: now + self.write_deadline,
                last_progress: now,
                started: now,
                behind_since: previous.map_or(now, |previous| previous.started),
                is_retried: false,
                is_stalled: false,
            }),
        };
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        let blocked_write = self.blocked_write.filter(|_| !self.writing)?;
        Some(match self.close {
            None => blocked_write.due,
            Some(_) => blocked_write.due.min(blocked_write.last_progress + CLOSE_WRITE_TIMEOUT),
        })
    }

    /// Whether to try a write before [`handle_timeout`](Self::handle_timeout). A socket is reported
    /// as writable only once much of its buffer is free, which hides the progress of a slow reader.
    pub fn wants_write_before_timeout(&self, now: Time) -> bool {
        self.blocked_write.is_some_and(|it| it.is_stalled && it.due <= now)
    }

    /// Applies `write_timeout` if the connection has missed its write deadline. Afterwards the queue
    /// may have signals.
    pub fn handle_timeout(&mut self, now: Time) {
        if self.poll_timeout().is_none_or(|due| now < due) {
            return;
        }
        match (self.close, &mut self.blocked_write) {
            (None, Some(blocked_write))
                if self.write_timeout == WriteTimeout::Retry && !blocked_write.is_stalled =>
            {
                (blocked_write.due, blocked_write.is_stalled) = (now + self.write_deadline, true);
                if !mem::replace(&mut blocked_write.is_retried, true) {
                    self.signals |= Signals::WRITE_RETRIED;
                }
            }
            (None, Some(blocked_write)) => {
                // Allow a short time to write the -ERR.
                blocked_write.due = now + CLOSE_WRITE_TIMEOUT.min(self.write_deadline);
                blocked_write.last_progress = now;
                self.close_slow_consumer(CloseReason::SlowConsumerWriteDeadline, None);
            }
            _ => self.abort(CloseReason::SlowConsumerWriteDeadline),
        }
    }

    /// Whether [`start_write`](Self::start_write) would return a write.
    pub fn wants_write(&self) -> bool {
        !self.writing && (self.pending > 0 || self.is_blocked())
    }

    /// Whether the last write blocked, so that the next should wait until the socket is writable.
    pub fn is_blocked(&self) -> bool {
        self.blocked_write.is_some()
    }

    /// Whether publishers to this connection should pause, for at most [`MAX_PAUSE`] per read.
    pub fn is_congested(&self) -> bool {
        self.close.is_none()
            && (self.pending.saturating_sub(self.exempt) > self.congestion_threshold
                || self.share.is_congested())
    }

    /// The number of unwritten bytes.
    pub fn pending(&self) -> usize {
        self.pending
    }

    /// The first close reason that was set, if the connection is closing.
    pub fn close_reason(&self) -> Option<CloseReason> {
        self.close
    }

    /// Whether the connection is closing and nothing more will be written.
    pub fn is_finished(&self) -> bool {
        self.close.is_some() && !self.writing && !self.wants_write()
    }

    /// Takes the frames that were queued when the connection was closed as a slow consumer, if it
    /// was.
    pub fn take_dropped_frames(&mut self) -> Option<DroppedFrames> {
        self.dropped_frames.take().map(|dropped_frames| *dropped_frames)
    }

    /// Closes the queue, and keeps its frames for the log line. `rejected` is the batch that
    /// exceeded `max_pending`.
    #[cold]
    fn close_slow_consumer(&mut self, reason: CloseReason, rejected: Option<Frames>) {
        let started = self.waiting.started().cloned();
        let frames =
            started.into_iter().chain(self.end_with_error(reason)).chain(rejected).collect();
        self.dropped_frames = Some(Box::new(DroppedFrames { frames, eviction: None }));
    }

    /// Closes the queue. Returns the frames whose writing has not started, and queues an -ERR in
    /// their place.
    fn end_with_error(&mut self, reason: CloseReason) -> VecDeque<Frames> {
        let dropped = self.waiting.queue.split_off(self.waiting.begun_entries());
        self.waiting.queue.shrink_to_fit();
        self.pending -= dropped.iter().map(Frames::len).sum::<usize>();
        let removed = dropped.iter().filter(|_| self.waiting.is_counted).map(Frames::uncount).sum();
        let mut error_frame = Frames::default();
        if let Some(text) = reason.error_text() {
            ServerOp::Err(text.as_bytes()).encode(&mut error_frame.bytes);
        }
        self.pending += error_frame.len();
        let added = self.waiting.push(error_frame);
        self.adjust_total(added, removed);
        self.close = Some(reason);
        dropped
    }

    fn abort(&mut self, reason: CloseReason) {
        self.close(reason);
        self.uncount();
        self.waiting = Write::default();
        self.pending = 0;
        self.blocked_write = None;
    }
}
