//! SUB and UNSUB.

use alloc::format;
use alloc::string::String;

use super::Connection;
use super::publish::permissions_violation;
use crate::output::Outbox;
use crate::router::Router;
use crate::subject;

/// The queue group name that is reserved for servers.
const RESERVED_QUEUE: &[u8] = b"_sys_";

impl Connection {
    pub(super) fn handle_sub(
        &self,
        pattern: &[u8],
        queue: Option<&[u8]>,
        sid: &[u8],
        router: &mut Router,
        out: &mut Outbox,
    ) {
        let peer = router.peer(self.id);
        let tokens = || pattern.split(|&byte| byte == b'.').count();
        if queue == Some(RESERVED_QUEUE) || !peer.may_subscribe(pattern, queue) {
            let mut text = permissions_violation("Subscription to", pattern);
            if let Some(queue) = queue {
                text += &format!(" using queue {:?}", String::from_utf8_lossy(queue));
            }
            self.report_violation(router, out, &text);
        } else if router.options().max_subscription_tokens.is_some_and(|max| tokens() > max) {
            let text = permissions_violation("Subscription to", pattern) + ", too many tokens";
            self.report_violation(router, out, &text);
        } else if router
            .max_subscriptions(self.id)
            .is_some_and(|max| peer.subscription_count() >= max)
        {
            self.refuse(router, out, "maximum subscriptions exceeded");
        } else if router.is_subscribed(self.id, sid) {
            self.acknowledge(out);
        } else if !subject::is_valid(pattern) {
            self.refuse(router, out, "Invalid Subject");
        } else {
            router.subscribe(self.id, pattern, queue, sid);
            self.acknowledge(out);
        }
    }

    pub(super) fn handle_unsub(
        &self,
        sid: &[u8],
        max: Option<u32>,
        router: &mut Router,
        out: &mut Outbox,
    ) {
        router.unsubscribe(self.id, sid, max);
        self.acknowledge(out);
    }
}
