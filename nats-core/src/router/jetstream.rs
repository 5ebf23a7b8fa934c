//! Which accounts may use JetStream, and the subject mappings for its domain.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use super::{Relation, Router};
#[cfg(feature = "jetstream")]
use crate::config::AccountJetStream;
use crate::config::{Account, Destination, JetStream, Mapping};
use crate::output::Outbox;
#[cfg(feature = "jetstream")]
use crate::types::{AccountId, ConnectionId};
use crate::types::{CloseReason, LinkKind};

impl Router {
    /// An account's JetStream limits, if it may use JetStream. The global account may if there is
    /// no other account except the system account.
    #[cfg(feature = "jetstream")]
    pub(crate) fn jetstream_limits(&self, id: AccountId) -> Option<AccountJetStream> {
        let system = self.system_account();
        let account =
            self.account(id).filter(|_| self.options.jetstream.enabled && Some(id) != system)?;
        // The scan ends at the second configured account at the latest.
        let is_only_account = || {
            let mut accounts = self.options.accounts.iter();
            !self.options.trust.is_operator_mode()
                && accounts.all(|it| it.name == account.name || self.account_id(&it.name) == system)
        };
        account
            .jetstream
            .clone()
            .or((id == AccountId::GLOBAL && is_only_account()).then(AccountJetStream::default))
    }

    /// Whether a message on `subject` from a link of `relation` is left unmapped, for JetStream's
    /// subscription to its domain.
    ///
    /// A hub sends such a request to one member, and no route carries a hub's messages. So only
    /// JetStream can pass it on to the stream's leader.
    #[inline]
    pub(crate) fn keeps_domain(&self, relation: Relation, subject: &[u8]) -> bool {
        let after_prefix = |domain: &String| {
            let rest = subject.strip_prefix(b"$JS.")?.strip_prefix(domain.as_bytes())?;
            rest.strip_prefix(b".API.")
        };
        matches!(relation, Relation::Hub)
            && self.is_member()
            && self.options.jetstream.domain.as_ref().and_then(after_prefix).is_some()
    }

    /// Whether `link` leads to a hub, and is bound to another account than `account`.
    #[cfg(feature = "jetstream")]
    pub(crate) fn is_hub_of_other_account(&self, link: ConnectionId, account: AccountId) -> bool {
        self.peer_if_open(link).is_some_and(|peer| {
            let relation = peer.remote.as_ref().map(|remote| remote.relation);
            matches!(relation, Some(Relation::Hub)) && peer.account != account
        })
    }

    /// Follows a reload that turns JetStream on or off, or changes its domain. Routes adapt when
    /// they are told of the reload.
    pub(super) fn apply_jetstream_change(&mut self, before: &JetStream, out: &mut Outbox) {
        let after = &self.options.jetstream;
        let is_same = (before.enabled, &before.domain) == (after.enabled, &after.domain);
        if is_same || before.domain.is_none() && after.domain.is_none() {
            return;
        }
        self.compile_mappings();
        // A leaf connection's handshake has settled which of the domain's subjects it carries.
        let leaves = self.links().filter(|peer| matches!(peer.kind.link(), Some(LinkKind::Leaf)));
        leaves.for_each(|peer| out.close(peer.id, CloseReason::ClientClosed));
    }

    /// An account's own mappings, followed by the mappings that strip the domain from JetStream
    /// requests.
    ///
    /// Mappings apply before permission checks, so adding the domain cannot bypass a permission.
    pub(super) fn mappings_of(&self, account: &Account) -> Vec<Mapping> {
        let settings = &self.options.jetstream;
        let may_use =
            settings.enabled && (account.jetstream.is_some() || account.name == Account::GLOBAL);
        let domain_mappings = settings.domain.iter().filter(|_| may_use).flat_map(|domain| {
            [("$KV.>", "$KV.>"), ("$OBJ.>", "$OBJ.>"), (">", "$JS.API.>")].map(|(from, to)| {
                Mapping::new(format!("$JS.{domain}.API.{from}"), vec![Destination::new(to, 100)])
            })
        });
        account.mappings.iter().cloned().chain(domain_mappings).collect()
    }
}
