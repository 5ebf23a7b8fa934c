//! Publish and subscribe permission checks.
//!
//! - [`CompiledPermissions::allows_publish`] checks a PUB, for `connection/publish.rs`.
//! - [`CompiledPermissions::allows_subscribe`] checks a SUB, for `connection/subscribe.rs`.
//! - [`CompiledPermissions::denies_delivery`] checks each message for a wildcard subscription that
//!   overlaps a deny rule.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::pending_replies::ReplyLimit;
use crate::config::{Permissions, Rules};
use crate::subject::{self, Pattern, SubjectMap};

/// The KV and object store subjects. Links deny them, so that a write to a bucket reaches only the
/// intended JetStream domain.
const BUCKET_SUBJECTS: [&[u8]; 3] = [b"$KV.>", b"$OBJ.>", b"$O.>"];

/// Up to this many rules, a linear scan is faster than the index.
const MAX_LINEAR_RULES: usize = 8;

/// The publish and subscribe permissions of a user or link, indexed for matching.
#[derive(Debug)]
pub(crate) struct CompiledPermissions {
    /// `None` allows every subject.
    publish_allow: Option<RuleList>,
    publish_deny: RuleList,
    subscribe_allow: Option<RuleList>,
    subscribe_deny: RuleList,
    /// The limits of `allow_responses`, which overrides the publish lists for reply subjects.
    pub(super) responses: Option<ReplyLimit>,
}

/// An allow or deny list: subject patterns, each optionally limited to matching queue groups.
#[derive(Debug)]
struct RuleList {
    rules: Vec<Rule>,
    /// Positions in `rules`.
    index: SubjectMap<Vec<usize>>,
    /// Whether every pattern starts with `$`, as those do that a link has for JetStream. Other
    /// subjects then need no lookup.
    is_reserved_only: bool,
}

#[derive(Debug)]
struct Rule {
    pattern: Pattern,
    queue: Option<Box<[u8]>>,
}

impl Rule {
    fn applies_to_queue(&self, queue: Option<&[u8]>) -> bool {
        self.queue.as_ref().is_none_or(|rule_queue| {
            queue.is_some_and(|queue| **rule_queue == *queue || subject::matches(rule_queue, queue))
        })
    }
}

impl RuleList {
    fn new(entries: &[impl AsRef<str>], seed: u64) -> Self {
        let mut list =
            Self { rules: Vec::new(), index: SubjectMap::new(seed), is_reserved_only: true };
        for entry in entries {
            let mut words = entry.as_ref().split_ascii_whitespace().map(str::as_bytes);
            // An invalid pattern matches no subject.
            if let Some(pattern) = words.next().filter(|pattern| subject::is_valid(pattern)) {
                list.is_reserved_only &= pattern.starts_with(b"$");
                let key = list.index.entry(pattern);
                list.index[key].push(list.rules.len());
                list.rules.push(Rule {
                    pattern: Pattern::new(pattern),
                    queue: words.next().map(Box::from),
                });
            }
        }
        list
    }

    /// Whether `test` is true for a rule that covers every subject of `pattern`.
    #[inline]
    fn any_covering(&self, pattern: &[u8], test: impl Fn(&Rule) -> bool) -> bool {
        let mut found = false;
        self.index.matching(pattern, |positions| {
            let mut rules = positions.iter().map(|&position| &self.rules[position]);
            // The index treats a final `>` as one literal token, which `*` would wrongly match.
            found |= rules.any(|rule| {
                (!pattern.ends_with(b">") || subject::covers(&rule.pattern, pattern)) && test(rule)
            });
        });
        found
    }

    fn overlaps(&self, pattern: &[u8], queue: Option<&[u8]>) -> bool {
        self.rules
            .iter()
            .any(|rule| rule.applies_to_queue(queue) && subject::overlaps(&rule.pattern, pattern))
    }

    fn matches(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.any_matching(subject, |rule| rule.applies_to_queue(queue))
    }

    #[inline]
    fn any_matching(&self, subject: &[u8], test: impl Fn(&Rule) -> bool) -> bool {
        if self.is_reserved_only && !subject.starts_with(b"$") {
            return false;
        }
        if self.rules.len() <= MAX_LINEAR_RULES {
            return self.rules.iter().any(|rule| rule.pattern.matches(subject) && test(rule));
        }
        let mut found = false;
        self.index.matching(subject, |positions| {
            found |= positions.iter().any(|&position| test(&self.rules[position]));
        });
        found
    }
}

impl CompiledPermissions {
    pub(crate) fn new(permissions: &Permissions, seed: u64) -> Self {
        let Permissions { publish, subscribe, responses, .. } = permissions;
        let allow = |rules: &Rules, even_if_empty| {
            (even_if_empty || !rules.allow.is_empty()).then(|| RuleList::new(&rules.allow, seed))
        };
        Self {
            publish_allow: allow(publish, responses.is_some()),
            publish_deny: RuleList::new(&publish.deny, seed),
            subscribe_allow: allow(subscribe, false),
            subscribe_deny: RuleList::new(&subscribe.deny, seed),
            responses: responses.as_ref().map(|responses| ReplyLimit {
                max_uses: responses.max,
                ttl: responses.expires,
                use_resets_ttl: false,
            }),
        }
    }

    /// Checks the publish permission for `subject`. The caller applies `allow_responses`.
    pub(crate) fn allows_publish(&self, subject: &[u8]) -> bool {
        self.publish_allow.as_ref().is_none_or(|allow| allow.matches(subject, None))
            && !self.publish_deny.matches(subject, None)
    }

    /// Whether every subject of `pattern` may be published to. Ignores the deny rules that a link
    /// has only to separate JetStream domains.
    #[cfg(feature = "jetstream")]
    pub(super) fn allows_publish_to_all(&self, pattern: &[u8], is_link: bool) -> bool {
        let separates_domains =
            |rule: &[u8]| rule == b"$JS.API.>" || BUCKET_SUBJECTS.contains(&rule);
        let denies = |rule: &Rule| {
            subject::overlaps(&rule.pattern, pattern)
                && !(is_link && separates_domains(&rule.pattern))
        };
        self.publish_allow.as_ref().is_none_or(|allow| allow.any_covering(pattern, |_| true))
            && !self.publish_deny.rules.iter().any(denies)
    }

    /// Whether a request may name `subject` as a reply or delivery subject.
    ///
    /// A client must not use the server to bypass its publish permission. A subject that the client
    /// may only subscribe to is allowed too, unless it starts with `$`, or is outside `_INBOX` and
    /// matches a publish deny rule.
    pub(crate) fn allows_as_destination(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        let is_reserved_or_denied = || {
            subject.starts_with(b"$")
                || (!subject.starts_with(b"_INBOX") && self.publish_deny.matches(subject, None))
        };
        self.allows_publish(subject)
            || (self.allows_subscribe(subject, queue) && !is_reserved_or_denied())
    }

    /// Whether any subject of `pattern` may be published to.
    pub(super) fn allows_publish_to_any(&self, pattern: &[u8]) -> bool {
        self.publish_allow
            .as_ref()
            .is_none_or(|allow| allow.overlaps(pattern, None) || self.responses.is_some())
            && !self.publish_deny.any_covering(pattern, |_| true)
    }

    /// Whether a message may be sent to a link. Checked per message, since a link's subscriptions
    /// may be wider than its permissions.
    pub(super) fn allows_delivery(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.subscribe_allow.as_ref().is_none_or(|allow| allow.matches(subject, queue))
            && !self.denies_delivery(subject, queue)
    }

    /// Whether a message on any subject of `pattern` may be sent to a link.
    pub(super) fn allows_delivery_of_any(&self, pattern: &[u8], queue: Option<&[u8]>) -> bool {
        self.subscribe_allow.as_ref().is_none_or(|allow| allow.overlaps(pattern, queue))
            && !self.subscribe_deny.any_covering(pattern, |rule| rule.applies_to_queue(queue))
    }

    /// Checks the subscribe permission: all of `pattern` must be allowed, and not all of it denied.
    pub(crate) fn allows_subscribe(&self, pattern: &[u8], queue: Option<&[u8]>) -> bool {
        let allowed = self.subscribe_allow.as_ref().is_none_or(|allow| {
            // If the rules for a subject name queue groups, no other queue group is allowed.
            let named = queue.is_some() && allow.any_covering(pattern, |rule| rule.queue.is_some());
            allow.any_covering(pattern, |rule| {
                rule.queue.is_some() == named && rule.applies_to_queue(queue)
            })
        });
        allowed && !self.subscribe_deny.any_covering(pattern, |rule| rule.applies_to_queue(queue))
    }

    /// Whether a subscribe deny rule matches the subject of a message.
    pub(crate) fn denies_delivery(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.subscribe_deny.matches(subject, queue)
    }

    /// Whether a link is denied a consumer's delivery of a message stored under `subject`.
    pub(super) fn denies_replay(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        let applies = |rule: &Rule| {
            rule.applies_to_queue(queue) && !BUCKET_SUBJECTS.contains(&&*rule.pattern)
        };
        self.subscribe_deny.any_matching(subject, applies)
    }

    pub(super) fn denies_anything(&self) -> bool {
        !self.subscribe_deny.rules.is_empty()
    }

    pub(super) fn denies_part_of(&self, pattern: &[u8], queue: Option<&[u8]>) -> bool {
        self.subscribe_deny.overlaps(pattern, queue)
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::String;

    use super::*;

    fn subject(rng: &mut fastrand::Rng) -> String {
        let words = ["a", "$a", "ab", "b", "a*", "*", ">", ""];
        let tokens: Vec<_> = (0..rng.usize(1..4)).filter_map(|_| rng.choice(words)).collect();
        tokens.join(".")
    }

    #[test]
    fn short_and_long_lists_agree_with_the_plain_matcher() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let entries: Vec<_> =
                (0..rng.usize(..3 * MAX_LINEAR_RULES)).map(|_| subject(&mut rng)).collect();
            let list = RuleList::new(&entries, 1);
            for _ in 0..20 {
                let given = subject(&mut rng);
                let mut valid =
                    entries.iter().map(String::as_bytes).filter(|it| subject::is_valid(it));
                let expected = valid.any(|pattern| subject::matches(pattern, given.as_bytes()));
                assert_eq!(
                    list.matches(given.as_bytes(), None),
                    expected,
                    "{given} in {entries:?}"
                );
            }
        }
    }
}
