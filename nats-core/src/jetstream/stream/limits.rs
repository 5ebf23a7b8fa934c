//! Checks a message against the limits of its stream, its account and the server.

use super::publish::InboundMessage;
use super::staging::StagedBatch;
use super::{Stream, store_kind};
use crate::jetstream::api::{self, ApiError, ApiResult, Discard, Retention, require};
use crate::jetstream::context::Context;
use crate::jetstream::limit_log::Limit;
use crate::protocol::Message;

impl Stream {
    /// Checks that a message fits after the messages in `staged_batch`, and returns its stored
    /// size.
    #[inline]
    pub(super) fn check_limits(
        &self,
        inbound: &InboundMessage<'_>,
        staged_batch: &StagedBatch<'_>,
        cx: &mut Context,
    ) -> ApiResult<u64> {
        let size = self.check_size(inbound, staged_batch, cx)?;
        if self.config().discard == Discard::New && !self.is_unwanted(inbound.message.subject) {
            self.check_discard_new(inbound, size, staged_batch, cx)
                .map_err(ApiError::store_failed)?;
        }
        Ok(size)
    }

    /// Whether interest retention drops a message on `subject` at once, so that it needs no room.
    pub(super) fn is_unwanted(&self, subject: &[u8]) -> bool {
        self.config().retention == Retention::Interest
            && self.consumer_index.matching(subject).is_empty()
    }

    #[inline]
    pub(super) fn check_max_msg_size(&self, message: Message<'_>) -> ApiResult {
        let max = api::limit(self.config().max_msg_size);
        require(max.is_none_or(|max| message.size() as u64 <= max), ApiError::MESSAGE_TOO_LARGE)
    }

    /// The checks that apply under either discard policy. Returns the message's stored size.
    #[inline]
    pub(super) fn check_size(
        &self,
        inbound: &InboundMessage<'_>,
        staged_batch: &StagedBatch<'_>,
        cx: &mut Context,
    ) -> ApiResult<u64> {
        let (config, message) = (self.config(), inbound.message);
        self.check_max_msg_size(message)?;
        require(message.headers.len() <= u16::MAX.into(), ApiError::HEADERS_TOO_LARGE)?;

        let size = store_kind(config).size_of(message.subject, message.headers, message.payload);
        let (storage, account) = (config.storage, &cx.accounts[self.account]);
        if cx.accounts.total[storage].used + staged_batch.bytes > cx.max_bytes(storage) {
            cx.log_limit_exceeded(Limit::Server(storage));
            return Err(ApiError::INSUFFICIENT_RESOURCES);
        }
        if cx.accounts.with_full_replica.contains(&self.id) {
            return Err(ApiError::INSUFFICIENT_RESOURCES);
        }
        let free = account.free_bytes(storage, config.num_replicas)?;
        if free.is_some_and(|free| staged_batch.bytes + size > free) {
            cx.log_limit_exceeded(Limit::Account(self.account, storage));
            return Err(ApiError::ACCOUNT_RESOURCES_EXCEEDED);
        }
        // Discarding to make space would empty the stream, and then remove this message too.
        if api::limit(config.max_bytes).is_some_and(|max| size > max) {
            return Err(ApiError::store_failed("maximum bytes exceeded"));
        }
        Ok(size)
    }

    /// For the discard policy `new`: checks that the message fits without removing any message but
    /// the oldest of its own subject, if that subject is at its limit.
    fn check_discard_new(
        &self,
        inbound: &InboundMessage<'_>,
        size: u64,
        staged_batch: &StagedBatch<'_>,
        cx: &Context,
    ) -> Result<(), &'static str> {
        let (config, index) = (self.config(), cx.store.index(self.id));
        let (state, unstored) = (
            || index.subject(inbound.message.subject),
            staged_batch.count_on(inbound.message.subject),
        );
        let is_full = api::limit(config.max_msgs_per_subject)
            .is_some_and(|max| state().map_or(0, |state| state.count) + unstored >= max);
        // Messages that the staged batch replaces are not counted as freed, which errs towards
        // rejecting.
        let replaced = (is_full && unstored == 0).then(|| index.entry(state()?.first)).flatten();
        let freed = replaced.map_or(0, |entry| entry.bytes);
        let exceeds = |limit, amount| api::limit(limit).is_some_and(|max| amount > max);
        if is_full && config.discard_new_per_subject && inbound.rollup.is_none() {
            Err("maximum messages per subject exceeded")
        } else if !is_full && exceeds(config.max_msgs, index.messages() + staged_batch.count() + 1)
        {
            Err("maximum messages exceeded")
        } else if size > freed
            && exceeds(config.max_bytes, index.bytes() + staged_batch.bytes + size - freed)
        {
            Err("maximum bytes exceeded")
        } else {
            Ok(())
        }
    }
}
