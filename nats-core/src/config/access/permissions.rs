use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::subject::is_well_formed;

/// A user's publish and subscribe permissions.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Permissions {
    /// The subjects that the user may publish to.
    pub publish: Rules,
    /// The subjects that the user may subscribe to and receive. An entry may also name a queue
    /// group: `"jobs workers"`.
    pub subscribe: Rules,
    /// `allow_responses`: lets the user publish to the reply subjects of requests that it receives.
    /// When this is set, an empty `publish.allow` permits no other subject.
    pub responses: Option<Responses>,
}

/// The `allow` and `deny` subject lists for one direction of [`Permissions`], publish or subscribe.
///
/// The Go server calls this `SubjectPermission`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// The allowed subject patterns. An empty list allows every subject.
    pub allow: Vec<String>,
    /// The denied subject patterns, which take precedence over `allow`.
    pub deny: Vec<String>,
}

/// The `allow_responses` permission: how many times, and for how long, a user may publish to the
/// reply subject of a request that it received.
///
/// The default is once, within two minutes. The Go server calls this `ResponsePermission`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Responses {
    /// The maximum number of responses to one request. `None` is unlimited.
    pub max: Option<u32>,
    /// How long after the request the permission lasts. `None` is unlimited.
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
    fn check(&self, max_words: usize) -> Result<(), String> {
        let is_valid = |entry: &str| {
            let mut words = entry.split_ascii_whitespace();
            (1..=max_words).contains(&words.clone().count()) && words.all(is_well_formed)
        };
        match self.allow.iter().chain(&self.deny).find(|entry| !is_valid(entry)) {
            Some(entry) => Err(format!("subject {entry:?} is not a valid subject")),
            None => Ok(()),
        }
    }
}
