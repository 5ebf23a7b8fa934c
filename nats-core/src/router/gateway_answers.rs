//! Whether the other clusters of a supercluster have answered this server.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;

use super::Router;

/// Whether each cluster has accepted an outbound link, by name. A discovered cluster that could not
/// be reached is left out.
pub(super) type GatewayAnswers = BTreeMap<String, bool>;

impl Router {
    /// Whether each configured cluster has answered a PING on an outbound link at least once, and
    /// each discovered cluster has been dialled. True without gateways.
    pub fn have_gateways_answered(&self) -> bool {
        self.unanswered_gateways().is_empty()
    }

    /// The names of the clusters that [`have_gateways_answered`](Self::have_gateways_answered) is
    /// waiting for.
    pub fn unanswered_gateways(&self) -> BTreeSet<&str> {
        let configured = self.options.gateway.other_clusters().map(|remote| &remote.name);
        let names = configured.chain(self.gateway_answers.keys());
        let waiting = names.filter(|&name| self.gateway_answers.get(name) != Some(&true));
        waiting.map(String::as_str).collect()
    }

    pub(crate) fn set_gateway_answers(&mut self, answers: GatewayAnswers) {
        self.gateway_answers = answers;
    }

    /// Waits for a cluster that has just been discovered.
    pub(crate) fn await_gateway_answer(&mut self, name: &str) {
        self.gateway_answers.insert(name.into(), false);
    }
}
