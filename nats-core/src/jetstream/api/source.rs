//! The names, filters and subjects that follow from the config of a mirror or source.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::{StreamSource, SubjectTransform};
use crate::protocol::hash::short_hash;

pub(super) fn or_all(pattern: &str) -> &str {
    if pattern.is_empty() { ">" } else { pattern }
}

impl StreamSource {
    /// A key that is unique among a stream's sources: the origin, filters and transform
    /// destinations.
    pub(crate) fn identifier(&self) -> String {
        let mut origin = self.name.clone();
        origin.extend(self.external.iter().map(|it| format!(":{}", short_hash(&it.api))));
        origin.extend(self.consumer.iter().map(|it| format!(":C={}", short_hash(&it.name))));
        let list = |part: fn(&SubjectTransform) -> &str| {
            let parts = self.subject_transforms.iter().map(|it| or_all(part(it)));
            parts.collect::<Vec<_>>().join("\x0c")
        };
        match self.subject_transforms.is_empty() {
            true => format!("{origin} {} >", or_all(&self.filter_subject)),
            false => format!("{origin} {} {}", list(|it| &it.src), list(|it| &it.dest)),
        }
    }

    /// The subject filters of the source. Empty means all subjects.
    pub(crate) fn filters(&self) -> Vec<String> {
        let of_transforms = self.subject_transforms.iter().map(|it| or_all(&it.src));
        let own = Some(self.filter_subject.as_str()).filter(|filter| !filter.is_empty());
        own.into_iter().chain(of_transforms).map(String::from).collect()
    }

    /// The subject for `$JS.API.<rest>` at the origin, using the external API prefix if there is
    /// one.
    pub(crate) fn api_subject(&self, rest: &str) -> String {
        let prefix = self.external.as_ref().map(|it| it.api.as_str()).filter(|it| !it.is_empty());
        format!("{}.{rest}", prefix.unwrap_or("$JS.API"))
    }
}
