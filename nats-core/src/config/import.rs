//! An operator's choice between natsd's streams and those of nats-server.

use alloc::string::String;
use core::str::FromStr;

/// `keep-TOKEN` or `replace-TOKEN`, parsed with [`str::parse`]. The token names one state of
/// nats-server's files, so a choice that is left in a config never applies a second time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ImportChoice {
    action: ImportAction,
    token: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ImportAction {
    /// Go on with natsd's streams.
    Keep,
    /// Delete natsd's streams, and import those of nats-server.
    Replace,
}

impl ImportChoice {
    #[cfg(feature = "jetstream")]
    pub(crate) fn action_for(&self, token: &str) -> Option<ImportAction> {
        (self.token == token).then_some(self.action)
    }
}

impl FromStr for ImportChoice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (action, token) = match text.split_once('-') {
            Some(("keep", token)) => (ImportAction::Keep, token),
            Some(("replace", token)) => (ImportAction::Replace, token),
            _ => {
                return Err(
                    "expected keep-TOKEN or replace-TOKEN, as the refused start has logged",
                );
            }
        };
        Ok(Self { action, token: token.into() })
    }
}
