//! SUB and UNSUB.

use super::Connection;
use super::publish::violation;
use crate::output::Outbox;
use crate::router::Router;
use crate::subject;

/// The queue group that servers keep for themselves.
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
        let held = router.peer(self.id).subscription_count();
        if queue == Some(RESERVED_QUEUE) {
            let text = violation("Subscription to", pattern) + " using queue \"_sys_\"";
            self.refuse(router, out, &text);
        } else if router.options().max_subscriptions.is_some_and(|max| held >= max) {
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
