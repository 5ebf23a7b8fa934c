use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use crate::subject::{Transform, is_well_formed};

/// A subject mapping, which rewrites the subject of each message that is published to `source`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mapping {
    /// The pattern to rewrite.
    pub source: String,
    /// The weighted destinations, one of which is picked per message. If the weights total less
    /// than 100, the remaining messages keep their subject. If `source` is itself a destination,
    /// the remaining messages are dropped instead.
    pub destinations: Vec<Destination>,
}

/// One weighted destination of a [`Mapping`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Destination {
    /// The new subject, which may use `$1` and the functions in `{{ }}`.
    pub subject: String,
    /// The percentage of messages that go to this destination.
    pub weight: u8,
    /// If set, the destination applies only in this cluster, where it replaces the destinations
    /// that name no cluster.
    pub cluster: Option<String>,
}

impl Destination {
    /// A destination for `weight` per cent of the messages, in any cluster.
    pub fn new(subject: impl Into<String>, weight: u8) -> Self {
        Self { subject: subject.into(), weight, cluster: None }
    }
}

impl Mapping {
    /// A mapping of `source` to `destinations`.
    pub fn new(source: impl Into<String>, destinations: Vec<Destination>) -> Self {
        Self { source: source.into(), destinations }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let refuse = |reason: &str| format!("error adding mapping for {:?}: {reason}", self.source);
        if !is_well_formed(&self.source) {
            return Err(refuse("not a valid subject"));
        }
        for (index, destination) in self.destinations.iter().enumerate() {
            Transform::new(&self.source, &destination.subject)
                .map_err(|reason| refuse(&format!("{reason}")))?;
            let same_cluster =
                self.destinations[..index].iter().filter(|d| d.cluster == destination.cluster);
            if same_cluster.clone().any(|other| other.subject == destination.subject) {
                return Err(refuse(&format!("duplicate entry for {:?}", destination.subject)));
            }
            if same_cluster.chain([destination]).map(|d| usize::from(d.weight)).sum::<usize>() > 100
            {
                return Err(refuse("total weight needs to be <= 100"));
            }
        }
        Ok(())
    }
}
