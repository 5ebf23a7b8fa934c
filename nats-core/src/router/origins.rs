//! Origins of interest: the leaf cluster that a subscription comes from, as routes exchange it.
//!
//! A server with `lnoc` but no `lnocu` keeps one merged entry for each account, pattern and queue
//! group, whatever the origins of its subscribers. Such a server sends the origin of the
//! subscription that last changed the entry, and stores the first origin that it receives.

use super::interest::{Interest, SubscriberSet};
use super::remote::{LOOP_PREFIX, Relation};
use super::subscription::Subscription;
use super::{Peer, Router};
use crate::types::SubscriptionKey;

/// The origin of interest that comes from leaves, but not from a single leaf cluster. No message
/// has this origin.
const NO_ORIGIN: &[u8] = b"_";

/// The origin of messages and interest from a leaf in `cluster`.
pub(crate) fn origin_of(cluster: &str) -> Option<&[u8]> {
    match cluster.as_bytes() {
        b"" => None,
        // `nats-server` refuses such a leaf, so only natsd members must agree on the substitute.
        NO_ORIGIN => Some(b"$underscore"),
        name => Some(name),
    }
}

/// The remote server's support for origins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OriginSupport {
    /// A leaf, a hub, or a route without `lnoc`.
    None,
    /// A route with only `lnoc`: messages have origins, but the interest of all origins is merged.
    Merged,
    /// A route with `lnoc` and `lnocu`: interest is added and removed per origin.
    Separate {
        /// Whether the route also has `ln`, and so accepts [`NO_ORIGIN`].
        accepts_no_origin: bool,
    },
}

impl Peer {
    pub(super) fn origin_support(&self) -> OriginSupport {
        self.remote.as_ref().map_or(OriginSupport::None, |remote| remote.origin_support)
    }
}

/// Whether merged interest can have an origin. The origins of plain interest change with no update
/// on the route. Loop detection subjects are the exception, since each belongs to only one server.
fn keeps_origin(pattern: &[u8], has_queue: bool) -> bool {
    has_queue || pattern.starts_with(LOOP_PREFIX)
}

/// The origin to store for new merged interest.
pub(super) fn initial_merged_origin<'a>(
    origin: &'a [u8],
    pattern: &[u8],
    has_queue: bool,
) -> &'a [u8] {
    if keeps_origin(pattern, has_queue) { origin } else { NO_ORIGIN }
}

/// The origin to store for existing merged interest, after an update with the origin `received`.
pub(super) fn updated_merged_origin<'a>(
    stored: Option<&[u8]>,
    received: Option<&'a [u8]>,
) -> Option<&'a [u8]> {
    stored
        .zip(received)
        .map(|(stored, received)| if stored == received { received } else { NO_ORIGIN })
}

/// The origin by which `link` distinguishes `subscription` from others with the same pattern.
///
/// A shadow subscription has no origin, since its leaf's own messages may reach it through the
/// import.
pub(super) fn separate_origin<'a>(link: &Peer, subscription: &'a Subscription) -> Option<&'a [u8]> {
    let OriginSupport::Separate { accepts_no_origin } = link.origin_support() else {
        return None;
    };
    subscription.origin().or((accepts_no_origin && subscription.is_remote()).then_some(NO_ORIGIN))
}

impl Router {
    /// The origin shared by all subscriptions that a route with merged interest sees as one entry
    /// with `like`. The outer `None` means that there are no such subscriptions.
    pub(super) fn merged_origin(
        &self,
        like: &Subscription,
        interest: &Interest,
        without: Option<SubscriptionKey>,
    ) -> Option<Option<&[u8]>> {
        let SubscriberSet { local, remote } = interest.subscribers(like.queue());
        let keeps = keeps_origin(self.pattern(like), like.queue().is_some());
        let others = local.iter().chain(remote).filter(|&&key| Some(key) != without);
        let mut origins = others
            .map(|&key| &self.subscriptions[key])
            .filter(|it| !it.is_remote() || self.propagates_to(it, Relation::Route))
            .map(Subscription::origin);
        let first = origins.next()?;
        Some(first.filter(|_| keeps && origins.all(|origin| origin == first)))
    }
}
