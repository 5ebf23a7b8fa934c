//! The checks of a request against the permissions of the connection that it came in on.

use super::api::{ApiError, ApiResult, StreamConfig, require};
use super::context::Context;
use super::stream::transform;
use crate::router::Router;
use crate::store::StreamId;
use crate::types::{AccountId, ConnectionId};

/// The status that stands in for a message whose subject the caller is denied.
pub(super) const DENIED: &str = "403 Permissions Violation";

/// Who sent the request that is being handled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    /// A connection with no permissions, or the server.
    Unrestricted,
    /// A client or link with permissions, and the account that its request has reached.
    Restricted(ConnectionId, AccountId),
}

impl Context {
    /// Whether the caller may be answered at `reply`.
    #[inline]
    pub(super) fn may_answer(&self, reply: &[u8]) -> bool {
        self.caller_passes(|router, id, account| router.may_answer(id, account, reply, self.now))
    }

    /// Whether the caller may publish to every subject of `pattern`.
    pub(super) fn may_publish(&self, pattern: &[u8]) -> bool {
        self.caller_passes(|router, id, account| router.may_publish(id, account, pattern))
    }

    /// Whether the caller may have messages sent to `subject`, for the members of `queue`.
    pub(super) fn may_deliver(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.caller_passes(|router, id, account| router.may_deliver(id, account, subject, queue))
    }

    /// Whether the caller may be shown the message `seq`. One that is not there is no secret.
    #[inline]
    pub(super) fn may_read(&self, stream: StreamId, seq: u64) -> bool {
        self.caller_passes(|router, id, _| {
            self.store.index(stream).entry(seq).is_none_or(|it| router.may_read(id, it.subject))
        })
    }

    /// Checks that the caller could itself publish what a stream with `config` would republish.
    pub(super) fn check_republish(&self, config: &StreamConfig) -> ApiResult {
        let Some(Ok(renaming)) = config.republish.as_ref().map(|it| transform(&it.src, &it.dest))
        else {
            return Ok(());
        };
        let reach = renaming.destination_pattern();
        require(
            self.may_publish(reach.as_bytes()),
            ApiError::invalid_config(format_args!("no permission to republish to {reach:?}")),
        )
    }

    #[inline]
    fn caller_passes(&self, test: impl FnOnce(&Router, ConnectionId, AccountId) -> bool) -> bool {
        match self.caller {
            Caller::Unrestricted => true,
            Caller::Restricted(id, account) => self.router.ask(|router| test(router, id, account)),
        }
    }
}
