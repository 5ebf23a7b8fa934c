//! The requests of the system account, which has no streams but may purge those of others.

use alloc::format;

use super::{Call, Effect};
use crate::jetstream::api::{AccountPurged, ApiError, ApiResult, require};
use crate::jetstream::{JetStream, header};
use crate::router::Router;
use crate::types::{AccountId, Level};

/// What follows `$JS.API.` in the requests that it alone gets answers to.
pub(super) const SUBJECTS: [&str; 3] = ["ACCOUNT.>", "META.>", "SERVER.>"];

impl JetStream {
    pub(super) fn is_system_account(&self, id: AccountId) -> bool {
        self.cx.router.read(|router| router.system_account() == Some(id))
    }

    pub(super) fn serve_operator(&mut self, call: Call<'_>, tokens: &[&str]) {
        if self.may_be_passing_through(call) {
            return;
        }
        match *tokens {
            ["INFO"] => {
                self.answer(call, "account_info", Effect::Describes, |js| js.account_info(call))
            }
            ["ACCOUNT", "PURGE", name] => {
                let outcome = self.purge_account(name);
                self.respond(call, "account_purge", Effect::Changes, outcome);
            }
            ["ACCOUNT", "STREAM", ..] | ["META" | "SERVER", ..] => {
                self.refuse(call, "system", ApiError::CLUSTER_REQUIRED)
            }
            _ => self.refuse(call, "system", ApiError::NOT_ENABLED_FOR_ACCOUNT),
        }
    }

    /// A nats-server sends every account's requests through the system account, and marks them with
    /// a header. A client can keep that from being a line of its own, and a link can drop it.
    fn may_be_passing_through(&self, call: Call<'_>) -> bool {
        let drops_headers = |router: &Router| {
            let sender = self.sender.and_then(|id| router.peer_if_open(id));
            sender.is_some_and(|peer| !peer.is_client() && !peer.understands_headers)
        };
        memchr::memmem::find(call.message.headers, header::REQUEST_INFO.as_bytes()).is_some()
            || self.cx.router.read(drops_headers)
    }

    fn purge_account(&mut self, name: &str) -> ApiResult<AccountPurged> {
        require(!name.contains(['/', '\\']), ApiError::ACCOUNT_NAME_IS_PATH)?;
        let (count, name) = (self.delete_streams_of(name), name.escape_debug());
        self.cx
            .post
            .log(Level::Info, format!("Purge request for account {name} (streams: {count})"));
        Ok(AccountPurged { initiated: true })
    }
}
