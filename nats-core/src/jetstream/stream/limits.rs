//! Whether a stream, its account and the server have room for a message.

use super::draft::Ahead;
use super::publish::Arrival;
use super::{Stream, store_kind};
use crate::jetstream::api::{self, ApiError, ApiResult, Discard, require};
use crate::jetstream::context::Context;
use crate::jetstream::refusals::Limit;
use crate::protocol::Message;

impl Stream {
    /// Checks that a message fits after those `ahead`, and gives the bytes that it counts for.
    #[inline]
    pub(super) fn check_limits(
        &self,
        arrival: &Arrival<'_>,
        ahead: &Ahead<'_>,
        cx: &mut Context,
    ) -> ApiResult<u64> {
        let size = self.check_size(arrival, ahead, cx)?;
        if self.config().discard == Discard::New {
            self.check_room(arrival, size, ahead, cx).map_err(ApiError::store_failed)?;
        }
        Ok(size)
    }

    #[inline]
    pub(super) fn check_max_msg_size(&self, message: Message<'_>) -> ApiResult {
        let most = api::limit(self.config().max_msg_size);
        require(most.is_none_or(|most| message.size() as u64 <= most), ApiError::MESSAGE_TOO_LARGE)
    }

    /// The part of that which no older message's going would change.
    #[inline]
    pub(super) fn check_size(
        &self,
        arrival: &Arrival<'_>,
        ahead: &Ahead<'_>,
        cx: &mut Context,
    ) -> ApiResult<u64> {
        let (config, message) = (self.config(), arrival.message);
        self.check_max_msg_size(message)?;
        require(message.headers.len() <= u16::MAX.into(), ApiError::HEADERS_TOO_LARGE)?;

        let size = store_kind(config).size_of(message.subject, message.headers, message.payload);
        let (storage, account) = (config.storage, &cx.accounts[self.account]);
        if cx.accounts.total[storage].used + ahead.bytes > cx.max_bytes(storage) {
            cx.log_refusal(Limit::Server(storage));
            return Err(ApiError::INSUFFICIENT_RESOURCES);
        }
        let held = account.share[storage].used + ahead.bytes;
        if account.max_bytes(storage).is_some_and(|most| held + size > most) {
            cx.log_refusal(Limit::Account(self.account, storage));
            return Err(ApiError::ACCOUNT_RESOURCES_EXCEEDED);
        }
        // Making room for it would empty the stream, and then drop it too.
        if api::limit(config.max_bytes).is_some_and(|most| size > most) {
            return Err(ApiError::store_failed("maximum bytes exceeded"));
        }
        Ok(size)
    }

    /// Whether a message fits without pushing out any but the oldest of its own full subject.
    fn check_room(
        &self,
        arrival: &Arrival<'_>,
        size: u64,
        ahead: &Ahead<'_>,
        cx: &Context,
    ) -> Result<(), &'static str> {
        let (config, index) = (self.config(), cx.store.index(self.id));
        let (state, unstored) =
            (|| index.subject(arrival.message.subject), ahead.count_on(arrival.message.subject));
        let is_full = api::limit(config.max_msgs_per_subject)
            .is_some_and(|most| state().map_or(0, |state| state.count) + unstored >= most);
        // What the messages ahead replace is not counted, which errs on the side of refusing.
        let replaced = (is_full && unstored == 0).then(|| index.entry(state()?.first)).flatten();
        let freed = replaced.map_or(0, |entry| entry.bytes);
        let exceeds = |limit, amount| api::limit(limit).is_some_and(|most| amount > most);
        if is_full && config.discard_new_per_subject && arrival.rollup.is_none() {
            Err("maximum messages per subject exceeded")
        } else if !is_full && exceeds(config.max_msgs, index.messages() + ahead.count() + 1) {
            Err("maximum messages exceeded")
        } else if size > freed
            && exceeds(config.max_bytes, index.bytes() + ahead.bytes + size - freed)
        {
            Err("maximum bytes exceeded")
        } else {
            Ok(())
        }
    }
}
