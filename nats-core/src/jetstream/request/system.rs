//! API requests in the system account, which has no streams but may purge other accounts.

use alloc::format;

use super::{ApiCall, RequestKind};
use crate::jetstream::api::{AccountPurged, ApiError, ApiResult, require};
use crate::jetstream::header;
use crate::jetstream::machine::JetStream;
use crate::router::Router;
use crate::types::{AccountId, Level};

impl JetStream {
    pub(super) fn is_system_account(&self, id: AccountId) -> bool {
        self.cx.router.read(|router| router.system_account() == Some(id))
    }

    pub(super) fn handle_system_request(&mut self, call: ApiCall<'_>, tokens: &[&str]) {
        if self.may_be_forwarded(call) {
            return;
        }
        match *tokens {
            ["INFO"] => self
                .handle_call(call, "account_info", RequestKind::Query, |js| js.account_info(call)),
            ["ACCOUNT", "PURGE", name] => {
                let result = self.purge_account(name);
                self.respond(call, "account_purge", RequestKind::Update, result);
            }
            ["ACCOUNT", "STREAM", ..] | ["META" | "SERVER", ..] => {
                self.respond_with_error(call, "system", ApiError::CLUSTER_REQUIRED)
            }
            _ => self.respond_with_error(call, "system", ApiError::NOT_ENABLED_FOR_ACCOUNT),
        }
    }

    /// Whether the request may be another account's. nats-server forwards every account's API
    /// requests through the system account, with a `Nats-Request-Info` header. The header block is
    /// searched as raw bytes, because a client can prevent that header from starting its own line.
    /// A route or leaf node without header support drops the header.
    pub(super) fn may_be_forwarded(&self, call: ApiCall<'_>) -> bool {
        let drops_headers = |router: &Router| {
            let sender = self.sender.and_then(|id| router.peer_if_open(id));
            sender.is_some_and(|peer| !peer.is_client() && !peer.supports_headers)
        };
        memchr::memmem::find(call.message.headers, header::REQUEST_INFO.as_bytes()).is_some()
            || self.cx.router.read(drops_headers)
    }

    fn purge_account(&mut self, name: &str) -> ApiResult<AccountPurged> {
        require(!name.contains(['/', '\\']), ApiError::ACCOUNT_NAME_IS_PATH)?;
        let (count, name) = (self.delete_streams_of(name)?, name.escape_debug());
        self.cx
            .output
            .log(Level::Info, format!("Purge request for account {name} (streams: {count})"));
        Ok(AccountPurged { initiated: true })
    }
}
