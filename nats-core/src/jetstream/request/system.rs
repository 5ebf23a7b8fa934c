//! The requests of the system account, which has no streams but may purge those of others.

use alloc::format;

use super::{Call, Effect};
use crate::Level;
use crate::jetstream::api::{AccountPurged, ApiError, ApiResult, require};
use crate::jetstream::{JetStream, header};
use crate::router::AccountId;

/// What follows `$JS.API.` in the requests that it alone gets answers to.
pub(super) const SUBJECTS: [&str; 3] = ["ACCOUNT.>", "META.>", "SERVER.>"];

impl JetStream {
    pub(super) fn is_system_account(&self, id: AccountId) -> bool {
        self.cx.router.ask(|router| router.system_account() == Some(id))
    }

    pub(super) fn serve_operator(&mut self, call: Call<'_>, tokens: &[&str]) {
        // Another account's requests pass through here on their way to a nats-server.
        if header::get(call.message.headers, header::REQUEST_INFO).is_some() {
            return;
        }
        match *tokens {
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

    fn purge_account(&mut self, name: &str) -> ApiResult<AccountPurged> {
        require(!name.contains(['/', '\\']), ApiError::ACCOUNT_NAME_IS_PATH)?;
        let (count, name) = (self.delete_streams_of(name), name.escape_debug());
        self.cx
            .post
            .log(Level::Info, format!("Purge request for account {name} (streams: {count})"));
        Ok(AccountPurged { initiated: true })
    }
}
