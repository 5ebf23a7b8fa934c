use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::config;
use crate::subject::{self, Transform};

/// An account's rewrites of published subjects. The first whose source matches is used.
#[derive(Debug, Default)]
pub(crate) struct Mappings(Vec<Mapping>);

#[derive(Debug)]
struct Mapping {
    source: Box<[u8]>,
    /// Each with its share in percent. What they leave over keeps its subject.
    destinations: Vec<(u8, Transform)>,
    /// Whether that rest is dropped instead, as it is when the source is a destination too.
    loses_rest: bool,
}

/// Where dropped messages go: no subscription matches an empty subject.
const NOWHERE: &[u8] = b"";

impl Mappings {
    /// Destinations for `cluster` take the place of those for none.
    pub(super) fn new(mappings: &[config::Mapping], cluster: Option<&str>) -> Self {
        let compile = |config::Mapping { source, destinations, .. }: &config::Mapping| {
            let has_own = destinations.iter().any(|it| it.cluster.as_deref() == cluster);
            let cluster = cluster.filter(|_| has_own);
            let chosen = destinations.iter().filter(|it| it.cluster.as_deref() == cluster);
            Mapping {
                source: source.as_bytes().into(),
                loses_rest: chosen.clone().any(|it| it.subject == *source),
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

    /// Whether a mapping applies to `subject`. If so, `mapped` becomes the subject to use.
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
        mapped.extend_from_slice(if mapping.loses_rest { NOWHERE } else { subject });
        true
    }
}
