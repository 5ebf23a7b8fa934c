//! What monitoring counts for gateways: each account's traffic, and the servers of other clusters.

use core::ptr;

use super::stats::SharedTraffic;
use super::{Peer, Publisher, Router};
use crate::types::{AccountId, Kind, LinkKind, Traffic};

/// Traffic that is added to its shared counter on drop, or when the next traffic is for another
/// counter. A gateway carries all accounts, and consecutive messages are mostly in the same one.
#[derive(Debug, Default)]
pub(crate) struct PendingTraffic<'r>(Option<(&'r SharedTraffic, Traffic)>);

impl<'r> PendingTraffic<'r> {
    /// The traffic so far for `counter`, for the caller to add to.
    #[inline(always)]
    pub(crate) fn of(&mut self, counter: &'r SharedTraffic) -> &mut Traffic {
        if let Some((other, traffic)) = self.0.take_if(|(cached, _)| !ptr::eq(*cached, counter)) {
            other.add(traffic);
        }
        &mut self.0.get_or_insert((counter, Traffic::default())).1
    }
}

impl Drop for PendingTraffic<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some((counter, traffic)) = self.0 {
            counter.add(traffic);
        }
    }
}

impl Publisher<'_> {
    /// If `link` is a gateway: the traffic of `account`, to which the caller adds what it sends.
    #[inline(always)]
    pub(super) fn gateway_traffic(
        &mut self,
        link: &Peer,
        account: AccountId,
    ) -> Option<&mut Traffic> {
        match link.kind {
            Kind::Link(LinkKind::Gateway) => {
                Some(self.sent_to_gateways.of(&self.router.accounts[account].gateway_counters.sent))
            }
            Kind::Link(LinkKind::Route | LinkKind::Leaf) | Kind::Client | Kind::Internal => None,
        }
    }
}

/// Whether `pattern` is the subject on which one server answers requests for its `/varz`. Every
/// natsd and Go server subscribes to one such subject.
pub(super) fn is_server_endpoint(pattern: &[u8]) -> bool {
    let id = pattern.strip_prefix(b"$SYS.REQ.SERVER.").and_then(|it| it.strip_suffix(b".VARZ"));
    id.is_some_and(|id| id != b"PING" && id.iter().all(u8::is_ascii_alphanumeric))
}

impl Router {
    /// The number of servers that a `$SYS` request reaches over the gateways.
    pub(crate) fn servers_in_other_clusters(&self) -> usize {
        self.system_account().map_or(0, |system| self.accounts[system].gateway_servers)
    }
}
