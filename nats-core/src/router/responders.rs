//! Who would receive a request, so that its sender knows how many responses to wait for.

use alloc::collections::BTreeSet;

use super::{Matches, Router};
use crate::types::{AccountId, ConnectionId};

/// The receivers of a request.
#[derive(Debug, Default)]
pub(crate) struct Responders {
    /// The clients and links with a matching subscription, without the internal clients.
    pub(crate) connections: BTreeSet<ConnectionId>,
    /// Whether there may be more receivers than `connections`: behind an import, a gateway or a
    /// leaf connection, any number may respond.
    pub(crate) is_partial: bool,
}

impl Responders {
    pub(crate) fn is_empty(&self) -> bool {
        self.connections.is_empty() && !self.is_partial
    }
}

impl Router {
    /// The receivers of a request on `subject`, other than this server itself.
    pub(crate) fn responders(&self, account: AccountId, subject: &[u8]) -> Responders {
        let matches = Matches::of(&self.accounts[account], subject);
        let remote = matches.remote.iter().copied().flatten().copied();
        let one_per_group =
            matches.queues.iter().filter_map(|it| it.members.iter().chain(it.remote).next());
        let mut responders = Responders::default();
        for key in matches.plain().chain(remote).chain(one_per_group.copied()) {
            let subscription = &self.subscriptions[key];
            match self.peers.get(subscription.owner.get()) {
                Some(peer) if self.internal_clients.contains(&peer.id) => {}
                Some(peer) => {
                    responders.connections.insert(peer.id);
                    responders.is_partial |= subscription.origin().is_some()
                        || peer.gateway_name().is_some()
                        || peer.remote.as_ref().is_some_and(|it| it.relation.is_leaf_connection());
                }
                None => responders.is_partial = true,
            }
        }
        responders
    }
}
