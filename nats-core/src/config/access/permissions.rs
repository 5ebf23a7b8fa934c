use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::subject::is_well_formed;

/// What a user may publish and subscribe to.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Permissions {
    /// The subjects that it may publish to.
    pub publish: Rules,
    /// The subjects that it may receive. An entry may name a queue group too: `"jobs workers"`.
    pub subscribe: Rules,
    /// Lets it answer the requests that it receives. An empty `publish.allow` then permits
    /// nothing else.
    pub responses: Option<Responses>,
}

/// Patterns that are allowed, and patterns that are denied all the same.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// Empty allows everything.
    pub allow: Vec<String>,
    /// These win over `allow`.
    pub deny: Vec<String>,
}

/// How a request may be answered. `None` is no limit. The default is once, within two minutes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Responses {
    /// The most responses to one request.
    pub max: Option<u32>,
    /// For how long after the request.
    pub expires: Option<Duration>,
}

impl Default for Responses {
    fn default() -> Self {
        Self { max: Some(1), expires: Some(Duration::from_secs(120)) }
    }
}

impl Permissions {
    pub(crate) fn check(&self) -> Result<(), String> {
        self.publish.check(1)?;
        self.subscribe.check(2)
    }
}

impl Rules {
    fn check(&self, most_words: usize) -> Result<(), String> {
        let is_valid = |entry: &str| {
            let mut words = entry.split_ascii_whitespace();
            (1..=most_words).contains(&words.clone().count()) && words.all(is_well_formed)
        };
        match self.allow.iter().chain(&self.deny).find(|entry| !is_valid(entry)) {
            Some(entry) => Err(format!("subject {entry:?} is not a valid subject")),
            None => Ok(()),
        }
    }
}
