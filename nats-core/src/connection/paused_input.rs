//! Input that has been read, but must wait for a login, for the publish rate limit or for its turn.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;

use super::Connection;
use crate::output::Outbox;
use crate::router::{Access, InputStatus};
use crate::state::ServerState;
use crate::types::Time;

#[derive(Debug)]
pub(super) struct PausedInput {
    input: Vec<u8>,
    state: State,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// Paused until this time or, with `None`, until [`Connection::resume_input`].
    Waiting(Option<Time>),
    Resumed,
}

impl Connection {
    /// Whether to read from the socket. While this is false, input is paused: after any other call,
    /// call [`handle_input`](Self::handle_input) with empty input.
    pub fn wants_input(&self) -> bool {
        self.paused.is_none()
    }

    pub(super) fn pause_input(&mut self, input: &mut &[u8], until: Option<Time>) -> InputStatus {
        let input = mem::take(input).to_vec();
        self.paused = Some(Box::new(PausedInput { input, state: State::Waiting(until) }));
        InputStatus::Done
    }

    /// Keeps the `rest` of the input after [`InputStatus::Yield`], for the next call of
    /// [`handle_input`](Self::handle_input). Make that call without waiting for more input.
    pub fn postpone_input(&mut self, rest: &[u8]) {
        let resumed = || Box::new(PausedInput { input: Vec::new(), state: State::Resumed });
        self.paused.get_or_insert_with(resumed).input.extend_from_slice(rest);
    }

    /// Lets the next call of `handle_input` process the paused input.
    pub(super) fn resume_input(&mut self) {
        if let Some(paused) = &mut self.paused {
            paused.state = State::Resumed;
        }
    }

    pub(super) fn paused_until(&self) -> Option<Time> {
        match self.paused.as_ref()?.state {
            State::Waiting(until) => until,
            State::Resumed => None,
        }
    }

    pub(super) fn resume_input_if_due(&mut self, now: Time) {
        if self.paused_until().is_some_and(|until| until <= now) {
            self.resume_input();
        }
    }

    pub(super) fn process_paused_input(
        &mut self,
        mut paused: Box<PausedInput>,
        input: &mut &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> InputStatus {
        paused.input.extend_from_slice(mem::take(input));
        if paused.state != State::Resumed {
            self.paused = Some(paused);
            return InputStatus::Done;
        }
        let mut rest = &paused.input[..];
        let status = self.process_input(&mut rest, access, out, now);
        if status != InputStatus::Done {
            paused.input.drain(..paused.input.len() - rest.len());
            self.paused = Some(paused);
        }
        status
    }
}
