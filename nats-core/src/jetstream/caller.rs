//! The subjects that a client may have JetStream send to.
//!
//! JetStream itself may publish anywhere in an account. Without these checks, a client could use it
//! to reach the subjects that its own permissions keep from it.

use super::api::{ApiError, ApiResult, StreamConfig, require};
use super::context::Context;
use super::stream::transform;
use crate::ConnectionId;
use crate::router::Peer;

/// Who sent the request that is being handled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    /// A client with no permissions, the server, or one that an import or a link has let in.
    Unrestricted,
    Restricted(ConnectionId),
}

impl Context {
    /// Whether the caller may publish to every subject of `pattern`.
    pub(super) fn may_publish(&self, pattern: &[u8]) -> bool {
        self.caller_passes(|peer| peer.permits().is_none_or(|it| it.allows_publishing_all(pattern)))
    }

    /// Whether the caller may have messages sent to `subject`, for the members of `queue`.
    #[inline]
    pub(super) fn may_deliver(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.caller_passes(|peer| {
            peer.permits().is_none_or(|it| it.allows_as_destination(subject, queue))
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

    /// A caller that has left passes no test, or leaving quickly would be a way around them.
    #[inline]
    fn caller_passes(&self, test: impl FnOnce(&Peer) -> bool) -> bool {
        match self.caller {
            Caller::Unrestricted => true,
            Caller::Restricted(id) => {
                self.router.ask(|router| router.peer_if_open(id).is_some_and(test))
            }
        }
    }
}
