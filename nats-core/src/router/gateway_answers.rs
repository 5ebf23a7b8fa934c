//! Whether the other clusters of a supercluster have answered this server.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;

use super::Router;

/// Whether each cluster has accepted an outbound link, by name. A discovered cluster that could not
/// be reached is left out.
pub(super) type GatewayAnswers = BTreeMap<String, bool>;

impl Router {
    /// The configured clusters that have never answered a PING on an outbound link, and the
    /// discovered ones whose first dial has not ended.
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
