use alloc::string::String;

use serde::Serialize;

use super::{Router, SubscriptionReport};
use crate::protocol::json::is_default;

/// A subscription as monitoring lists it. The router keeps these for closed connections.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct SubDetail {
    #[serde(skip_serializing_if = "is_default")]
    account: String,
    #[serde(skip_serializing_if = "is_default")]
    account_tag: String,
    pub(crate) subject: String,
    #[serde(skip_serializing_if = "is_default")]
    qgroup: String,
    sid: String,
    msgs: u64,
    #[serde(skip_serializing_if = "is_default")]
    max: u32,
    cid: u64,
}

impl SubDetail {
    pub(crate) fn with_account(subscription: SubscriptionReport<'_>, router: &Router) -> Self {
        let account = &router.account_state(subscription.account).config;
        Self {
            account: account.name.clone(),
            account_tag: account.tag().into(),
            ..subscription.into()
        }
    }
}

impl From<SubscriptionReport<'_>> for SubDetail {
    fn from(subscription: SubscriptionReport<'_>) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            account: String::new(),
            account_tag: String::new(),
            subject: text(subscription.pattern),
            qgroup: text(subscription.queue),
            sid: text(subscription.sid),
            msgs: subscription.delivered,
            max: subscription.max,
            cid: subscription.owner.cid(),
        }
    }
}
