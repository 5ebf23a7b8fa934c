//! Streams and accounts take turns, so that none waits long for another's work.
//!
//! An input is handled on arrival if its stream is free and the step has budget left. Otherwise the
//! input waits in the stream's inbox.

use alloc::format;

use super::api::{ApiError, Retry};
use super::budget;
use super::held_output::Scope;
use super::keys::{AssetKey, StreamKey, SubscriptionTag, TurnKey};
use super::machine::JetStream;
use super::replication::MemberId;
use crate::internal::Inbound;
use crate::types::{AccountId, ConnectionId, Level};

impl JetStream {
    /// Handles one message or event from the router, or queues it for its stream's turn.
    #[inline]
    pub fn handle_inbound(&mut self, input: Inbound<'_>) {
        if self.is_fenced(&input) {
            return self.trace_unhandled(input, None);
        }
        let Some(key) = self.first_inbox_of(&input) else {
            self.dispatch(input, None);
            return;
        };
        if self.inboxes.has_inputs(key)
            || self.cx.total_work() >= self.direct_end
            || !self.is_free(key)
        {
            return self.enqueue_or_refuse(key, input);
        }
        self.cx.set_budget(budget::TURN);
        if let Some(retry) = self.dispatch(input, Some(key)) {
            self.end_attempt(key, Some(retry));
            self.enqueue(key, input, retry == Retry::OutOfOrder);
        }
    }

    /// Runs the streams whose timer has fired. They go before the step's inputs if they can, so
    /// that those see no expired message.
    pub(super) fn run_fired_streams(&mut self) {
        let end = self.cx.total_work() + budget::TURN;
        for key in self.cx.run_queue.advance(self.cx.now) {
            let may_run = self.cx.total_work() < end && self.is_free(TurnKey::Stream(key));
            match self.streams.get_mut(&key) {
                Some(stream) if may_run => {
                    self.cx.set_budget(budget::FIRST_TURN);
                    stream.run(&mut self.cx);
                }
                Some(_) => self.cx.run_queue.push(AssetKey(key, None)),
                None => {}
            }
        }
    }

    /// Runs first turns, and then later ones. Each kind gets at least one turn, however long the
    /// other kind takes.
    pub(super) fn run_turns(&mut self) {
        let end = self.cx.total_work() + budget::STEP;
        while self.cx.total_work() < end
            && let Some(key) = self.cx.run_queue.start_first_turn()
        {
            self.run_turn(key, budget::FIRST_TURN);
        }
        while let Some(key) = self.cx.run_queue.start_later_turn() {
            self.run_turn(key, budget::TURN);
            if self.cx.total_work() >= end || self.cx.run_queue.has_first_turns() {
                break;
            }
        }
    }

    #[inline]
    fn run_turn(&mut self, key: TurnKey, budget: u64) {
        self.cx.spend(budget::NOTIFICATION);
        self.cx.set_budget(budget);
        let result = match key {
            TurnKey::Stream(stream) => self.run_stream(stream, budget),
            TurnKey::Account(account) => self.run_account(account),
        };
        self.cx.run_queue.end_turn(key, result == Err(Retry::NextTurn));
    }

    /// Saves the state of the streams and consumers that were woken in this step. Their changes
    /// must be in the same commit as the messages that they concern, even if they have not run.
    pub(super) fn save_woken(&mut self) {
        while let Some(AssetKey(stream, consumer)) = self.cx.run_queue.pop_unsaved() {
            if let Some(stream) = self.streams.get_mut(&stream) {
                stream.save(consumer, &mut self.cx);
            }
        }
    }

    /// Whether the stream or account `key` can take an input now.
    #[inline]
    pub(super) fn is_free(&mut self, key: TurnKey) -> bool {
        match key {
            TurnKey::Stream(key) => self.streams.get(&key).is_none_or(|stream| {
                !stream.is_stalled() && !stream.has_tasks() && !self.cx.store.must_wait(stream.id())
            }),
            TurnKey::Account(id) => {
                !self.cx.store.expects_reload()
                    && self.cx.accounts.enabled.get(&id).is_none_or(|it| it.unstarted.is_empty())
            }
        }
    }

    /// One turn of an account. Its requests wait for a reload, because a listing or a "not found"
    /// would show the changes that have been undone.
    fn run_account(&mut self, id: AccountId) -> Result<(), Retry> {
        if self.cx.store.expects_reload() {
            self.awaiting_reload.insert(id);
            return Err(Retry::WhenReady);
        }
        self.run_inputs(TurnKey::Account(id))?;
        // Last, because an input may have enabled the account.
        self.start_streams(id)?;
        self.confirm_account(id);
        Ok(())
    }

    /// One turn of a stream. Each part has its own budget, so that none starves the others. Fails
    /// if the stream has work left.
    fn run_stream(&mut self, key: StreamKey, budget: u64) -> Result<(), Retry> {
        if self.streams.get(&key).is_some_and(|it| self.cx.store.is_unavailable(it.id())) {
            return self.refuse_inputs(TurnKey::Stream(key));
        }
        self.run_tasks(key)?;
        self.run_timers(key);
        self.cx.set_budget(budget);
        let inputs = self.run_inputs(TurnKey::Stream(key));
        self.cx.set_budget(budget);
        self.run_consumers(key);
        if !self.streams.contains_key(&key) {
            self.cx.run_queue.forget(key);
        }
        inputs?;
        let has_work = self.streams.get(&key).is_some_and(|stream| stream.has_tasks());
        if has_work || self.cx.run_queue.has_ready(key) { Err(Retry::NextTurn) } else { Ok(()) }
    }

    /// Fails unless the stream's tasks are done and the store has room for more of its changes.
    #[inline]
    fn run_tasks(&mut self, key: StreamKey) -> Result<(), Retry> {
        match self.streams.get_mut(&key) {
            Some(stream) if self.cx.store.must_wait(stream.id()) => Err(Retry::WhenReady),
            Some(stream) if stream.has_tasks() => {
                self.cx.output.begin(Scope::Stream(stream.id()));
                stream.run_tasks(&mut self.cx)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn run_timers(&mut self, key: StreamKey) {
        if let Some(stream) = self.streams.get_mut(&key).filter(|stream| !stream.is_stalled())
            && self.cx.run_queue.take_stream(key)
        {
            stream.run(&mut self.cx);
        }
    }

    pub(super) fn run_consumers(&mut self, key: StreamKey) {
        let Some(stream) = self.streams.get_mut(&key).filter(|it| !it.is_stalled()) else { return };
        while self.cx.has_budget()
            && !stream.has_tasks()
            && let Some(consumer) = self.cx.run_queue.pop_consumer(key)
        {
            stream.run_consumer(consumer, &mut self.cx);
        }
    }

    fn run_inputs(&mut self, key: TurnKey) -> Result<(), Retry> {
        self.drain_inbox(key, |this, input| {
            match key {
                TurnKey::Stream(stream) => this.run_tasks(stream)?,
                TurnKey::Account(account) => this.start_streams(account)?,
            }
            // The stream that a request names may have been created or deleted since it arrived.
            if let Some(other) = this.inbox_of(&input).filter(|&other| other != key) {
                this.enqueue_or_refuse(other, input);
                this.end_attempt(key, None);
                return Ok(());
            }
            let retry = this.dispatch(input, Some(key));
            this.end_attempt(key, retry);
            match retry {
                Some(Retry::OutOfOrder) => this.enqueue(key, input, true),
                Some(retry) => return Err(retry),
                None => {}
            }
            Ok(())
        })
    }

    /// Answers the inputs of a stream that cannot be read from the disk with errors.
    fn refuse_inputs(&mut self, key: TurnKey) -> Result<(), Retry> {
        self.end_attempt(key, None);
        self.drain_inbox(key, |this, input| {
            this.refuse(input, &ApiError::NOT_SAVED);
            Ok(())
        })
    }

    /// Refuses the input that a stream was in the middle of, whose changes have been undone.
    pub(super) fn refuse_first_input(&mut self, key: TurnKey) {
        let mut is_first = true;
        self.cx.set_budget(budget::TURN);
        // The error only stops the loop.
        let _ = self.drain_inbox(key, |this, input| match core::mem::take(&mut is_first) {
            true => {
                this.refuse(input, &ApiError::NOT_SAVED);
                Ok(())
            }
            false => Err(Retry::NextTurn),
        });
    }

    /// Passes inputs to `handle` until the budget is spent, or `handle` fails and so keeps one.
    #[inline]
    fn drain_inbox(
        &mut self,
        key: TurnKey,
        mut handle: impl FnMut(&mut Self, Inbound<'_>) -> Result<(), Retry>,
    ) -> Result<(), Retry> {
        while let Some(mut chunk) = self.inboxes.take_chunk(key) {
            let (before, mut result) = (chunk.len(), Ok(()));
            while result.is_ok()
                && let Some((input, len)) = chunk.first()
            {
                result = self.cx.check_budget().and_then(|()| handle(self, input));
                chunk.advance(if result.is_ok() { len } else { 0 });
                self.cx.spend(budget::NOTIFICATION);
            }
            let handled = before - chunk.len();
            self.inboxes.put_back(key, chunk, handled);
            result?;
        }
        Ok(())
    }

    /// Records whether a stream is in the middle of an input, after an attempt to handle it.
    #[inline]
    fn end_attempt(&mut self, key: TurnKey, retry: Option<Retry>) {
        if let TurnKey::Stream(key) = key
            && let Some(stream) = self.streams.get_mut(&key)
        {
            stream.set_stalled(retry.is_some_and(|it| it != Retry::OutOfOrder), &mut self.cx);
        }
    }

    #[inline]
    fn enqueue_or_refuse(&mut self, key: TurnKey, input: Inbound<'_>) {
        if let Inbound::Message { tag, sender, .. } = input
            && self.inboxes.is_full(
                key,
                matches!(tag.into(), SubscriptionTag::Publish(..)),
                &self.cx.settings,
            )
            && !self.can_pause(sender)
        {
            self.log_refusal(key);
            return self.refuse(input, &ApiError::TOO_MANY_REQUESTS);
        }
        self.enqueue(key, input, false);
    }

    #[inline]
    fn enqueue(&mut self, key: TurnKey, input: Inbound<'_>, sets_aside: bool) {
        if self.inboxes.push(key, &input, sets_aside)
            && let Inbound::Message { sender, .. } = input
            && self.can_pause(sender)
        {
            self.inboxes.pause(key, sender);
        }
        if !sets_aside {
            self.cx.run_queue.schedule(key);
        }
    }

    /// Whether `sender` is a client. A connection that has closed counts as one, since it can send
    /// no more.
    fn can_pause(&mut self, sender: ConnectionId) -> bool {
        if self.pausable.is_none_or(|(last, _)| last != sender) {
            let is_client = self
                .cx
                .router
                .read(|router| router.peer_if_open(sender).is_none_or(|it| it.is_client()));
            self.pausable = Some((sender, is_client && MemberId::of_session(sender).is_none()));
        }
        self.pausable == Some((sender, true))
    }

    #[cold]
    fn log_refusal(&mut self, key: TurnKey) {
        if !self.inboxes.record_refusal(key) {
            return;
        }
        let name = |id| self.cx.accounts.enabled.get(&id).map_or("", |it| it.name.as_str());
        let target = match key {
            TurnKey::Account(id) => format!("account {:?}", name(id)),
            TurnKey::Stream(key) => {
                self.streams.get(&key).map_or("a deleted stream".into(), |it| {
                    format!("stream '{} > {}'", name(it.account()), it.config().name.escape_debug())
                })
            }
        };
        let line =
            format!("Refusing messages from other servers for {target}: too many are waiting");
        self.cx.output.log(Level::Warn, line);
    }
}
