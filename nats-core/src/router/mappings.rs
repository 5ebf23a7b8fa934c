use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::config;
use crate::subject::{self, Transform};

/// An account's compiled subject mappings. The first mapping whose source matches applies.
#[derive(Debug, Default)]
pub(crate) struct Mappings(Vec<CompiledMapping>);

#[derive(Debug)]
struct CompiledMapping {
    source: Box<[u8]>,
    /// Each destination with its weight in percent. The remaining messages keep their subject.
    destinations: Vec<(u8, Transform)>,
    /// Whether the remaining messages are dropped instead. Set if the source is also a destination.
    drops_rest: bool,
}

/// The subject of dropped messages: no subscription matches an empty subject.
const DROPPED_SUBJECT: &[u8] = b"";

impl Mappings {
    /// Destinations for `cluster`, if a mapping has any, replace the destinations with no cluster.
    pub(super) fn new(mappings: &[config::Mapping], cluster: Option<&str>) -> Self {
        let compile = |config::Mapping { source, destinations, .. }: &config::Mapping| {
            let has_cluster_destination =
                destinations.iter().any(|it| it.cluster.as_deref() == cluster);
            let cluster = cluster.filter(|_| has_cluster_destination);
            let chosen = destinations.iter().filter(|it| it.cluster.as_deref() == cluster);
            CompiledMapping {
                source: source.as_bytes().into(),
                drops_rest: chosen.clone().any(|it| it.subject == *source),
                destinations: chosen
                    .filter_map(|it| Some((it.weight, Transform::new(source, &it.subject).ok()?)))
                    .collect(),
            }
        };
        Self(mappings.iter().map(compile).collect())
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns whether a mapping applies to `subject`. If so, writes the new subject to `mapped`.
    pub(crate) fn apply(
        &self,
        subject: &[u8],
        rng: &mut fastrand::Rng,
        mapped: &mut Vec<u8>,
    ) -> bool {
        let Some(mapping) = self.0.iter().find(|it| subject::matches(&it.source, subject)) else {
            return false;
        };
        let mut roll = rng.u8(..100);
        for (weight, transform) in &mapping.destinations {
            match roll.checked_sub(*weight) {
                None => return transform.apply(subject, rng, mapped),
                Some(rest) => roll = rest,
            }
        }
        mapped.clear();
        mapped.extend_from_slice(if mapping.drops_rest { DROPPED_SUBJECT } else { subject });
        true
    }
}
