//! The cost of JetStream's operations, and how much it does before others get their turn.
//!
//! Work is counted rather than timed, so that the same inputs give the same outputs. One unit takes
//! about 50 ns. A loop stops once its budget is spent, so a budget is exceeded by at most one
//! operation. Unit tests use small budgets, so that little data takes many turns.

/// The work after which a step starts no more turns. The inputs that a step handles on arrival have
/// a budget of this size too.
pub(super) const STEP: u64 = 4 * TURN;

/// The work of each part of a stream's turn: its tasks, its timers, its inputs and its consumers.
pub(super) const TURN: u64 = if cfg!(test) { 512 } else { 4 << 10 };

/// The smaller budget of a stream that was idle. Such streams go first, and most need no more.
pub(super) const FIRST_TURN: u64 = TURN / 8;

/// Storing, delivering, acknowledging or removing one message.
pub(super) const MESSAGE: u64 = 6;

/// Telling one consumer about a message.
pub(super) const NOTIFICATION: u64 = 1;

/// Running a stream or a consumer.
pub(super) const RUN: u64 = 8;

/// Handling an API request, or starting or stopping a stream, a consumer or an account.
pub(super) const REQUEST: u64 = 256;

/// One step of a search for overlapping subjects.
pub(super) const SEARCH_STEP: u64 = 8;

/// Skipping, moving or comparing each of `items` that are adjacent in memory.
#[inline]
pub(super) fn scan(items: usize) -> u64 {
    items as u64 / 8
}

/// Handling a message with `bytes` of content.
#[inline]
pub(super) fn message(bytes: usize) -> u64 {
    MESSAGE + bytes as u64 / 256
}

/// Encoding `bytes` of JSON.
pub(super) fn json(bytes: usize) -> u64 {
    bytes as u64 / 16
}
