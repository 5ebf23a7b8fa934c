//! Input that has been read, but must wait for a login or for the publish rate limit.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;

use super::Connection;
use crate::output::Outbox;
use crate::router::{Access, InputStatus};
use crate::state::ServerState;
use crate::types::Time;

#[derive(Debug)]
pub(super) struct Hold {
    input: Vec<u8>,
    state: State,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// Paused until this time or, with `None`, until [`Connection::resume_input`].
    Waiting(Option<Time>),
    Released,
}

impl Connection {
    /// Whether to read from the socket. While this is false, input is paused: after any other call,
    /// call [`handle_input`](Self::handle_input) with empty input.
    pub fn wants_input(&self) -> bool {
        self.hold.is_none()
    }

    pub(super) fn hold_back(&mut self, input: &mut &[u8], until: Option<Time>) -> InputStatus {
        let input = mem::take(input).to_vec();
        self.hold = Some(Box::new(Hold { input, state: State::Waiting(until) }));
        InputStatus::Done
    }

    /// Lets the next call of `handle_input` process the paused input.
    pub(super) fn release(&mut self) {
        if let Some(hold) = &mut self.hold {
            hold.state = State::Released;
        }
    }

    pub(super) fn held_until(&self) -> Option<Time> {
        match self.hold.as_ref()?.state {
            State::Waiting(until) => until,
            State::Released => None,
        }
    }

    pub(super) fn release_if_due(&mut self, now: Time) {
        if self.held_until().is_some_and(|until| until <= now) {
            self.release();
        }
    }

    pub(super) fn consume_held(
        &mut self,
        mut hold: Box<Hold>,
        input: &mut &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> InputStatus {
        hold.input.extend_from_slice(mem::take(input));
        if hold.state != State::Released {
            self.hold = Some(hold);
            return InputStatus::Done;
        }
        let mut rest = &hold.input[..];
        let status = self.consume(&mut rest, access, out, now);
        if status != InputStatus::Done {
            hold.input.drain(..hold.input.len() - rest.len());
            self.hold = Some(hold);
        }
        status
    }
}
