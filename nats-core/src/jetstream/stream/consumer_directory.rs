//! A stream's consumers by name, and how many there are of each kind.

use alloc::collections::BTreeMap;
use alloc::string::String;

use crate::jetstream::api::ConsumerConfig;
use crate::jetstream::keys::ConsumerKey;

/// An update cannot change the kind of a consumer, so only its creation and deletion are recorded.
#[derive(Debug, Default)]
pub(in crate::jetstream) struct ConsumerDirectory {
    listed: BTreeMap<String, ConsumerKey>,
    direct: BTreeMap<String, ConsumerKey>,
    client_count: usize,
}

/// Whether a consumer is neither direct nor sourcing. Only such consumers count against limits.
pub(super) fn is_client(config: &ConsumerConfig) -> bool {
    !config.direct && !config.sourcing
}

impl ConsumerDirectory {
    /// The consumers that are not direct.
    pub(in crate::jetstream) fn listed(&self) -> &BTreeMap<String, ConsumerKey> {
        &self.listed
    }

    /// The direct consumers, which mirrors and sources create and the API does not list.
    pub(in crate::jetstream) fn direct(&self) -> &BTreeMap<String, ConsumerKey> {
        &self.direct
    }

    pub(super) fn len(&self) -> usize {
        self.listed.len() + self.direct.len()
    }

    /// The number of consumers for which [`is_client`] holds.
    pub(super) fn client_count(&self) -> usize {
        self.client_count
    }

    pub(super) fn find(&self, name: &str) -> Option<ConsumerKey> {
        self.listed.get(name).or_else(|| self.direct.get(name)).copied()
    }

    pub(super) fn insert(&mut self, name: &str, key: ConsumerKey, config: &ConsumerConfig) {
        self.names_of_kind(config).insert(name.into(), key);
        self.client_count += usize::from(is_client(config));
    }

    pub(super) fn remove(&mut self, name: &str, config: &ConsumerConfig) {
        self.names_of_kind(config).remove(name);
        self.client_count -= usize::from(is_client(config));
    }

    fn names_of_kind(&mut self, config: &ConsumerConfig) -> &mut BTreeMap<String, ConsumerKey> {
        if config.direct { &mut self.direct } else { &mut self.listed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sourcing_consumers_are_listed_and_direct_ones_only_found() {
        let (mut directory, key) = (ConsumerDirectory::default(), ConsumerKey::default());
        let config = |direct, sourcing| ConsumerConfig { direct, sourcing, ..Default::default() };
        let counts = |it: &ConsumerDirectory| (it.listed.len(), it.direct.len(), it.client_count);
        let all =
            [("a", config(false, false)), ("b", config(false, true)), ("c", config(true, true))];
        all.iter().for_each(|(name, config)| directory.insert(name, key, config));
        assert_eq!((counts(&directory), directory.find("c")), ((2, 1, 1), Some(key)));
        all.iter().for_each(|(name, config)| directory.remove(name, config));
        assert_eq!((counts(&directory), directory.find("c")), ((0, 0, 0), None));
    }
}
