//! Permissions, in the form in which they are checked.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::expected::Allowance;
use crate::config::{Permissions, Rules};
use crate::subject::{self, Pattern, SubjectMap};

/// What links deny, so that a write to a bucket stays with the JetStream that it was meant for.
const BUCKETS: [&[u8]; 3] = [b"$KV.>", b"$OBJ.>", b"$O.>"];

/// Up to this many rules, trying each is quicker than the index.
const FEW_RULES: usize = 8;

/// What one user may publish and subscribe to.
#[derive(Debug)]
pub(crate) struct Permits {
    /// With none, every subject is allowed.
    publish_allow: Option<List>,
    publish_deny: List,
    subscribe_allow: Option<List>,
    subscribe_deny: List,
    /// How a request that was received may be answered, whatever the lists say.
    pub(super) responses: Option<Allowance>,
}

/// Subject patterns, each for any subscription or only for the queue groups that match.
#[derive(Debug)]
struct List {
    rules: Vec<Rule>,
    /// Positions in `rules`.
    index: SubjectMap<Vec<usize>>,
}

#[derive(Debug)]
struct Rule {
    pattern: Pattern,
    queue: Option<Box<[u8]>>,
}

impl Rule {
    fn holds_for(&self, queue: Option<&[u8]>) -> bool {
        self.queue.as_ref().is_none_or(|wanted| {
            queue.is_some_and(|queue| **wanted == *queue || subject::matches(wanted, queue))
        })
    }
}

impl List {
    fn new(entries: &[impl AsRef<str>], seed: u64) -> Self {
        let mut list = Self { rules: Vec::new(), index: SubjectMap::new(seed) };
        for entry in entries {
            let mut words = entry.as_ref().split_ascii_whitespace().map(str::as_bytes);
            // An entry that is no pattern matches no subject.
            if let Some(pattern) = words.next().filter(|pattern| subject::is_valid(pattern)) {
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

    /// Whether `test` holds for a rule that covers every subject of `pattern`.
    #[inline]
    fn any_covering(&self, pattern: &[u8], test: impl Fn(&Rule) -> bool) -> bool {
        let mut found = false;
        self.index.matching(pattern, |positions| {
            let mut rules = positions.iter().map(|&position| &self.rules[position]);
            // The index takes a final `>` for one token, which `*` would then match.
            found |= rules.any(|rule| {
                (!pattern.ends_with(b">") || subject::covers(&rule.pattern, pattern)) && test(rule)
            });
        });
        found
    }

    fn overlaps(&self, pattern: &[u8], queue: Option<&[u8]>) -> bool {
        self.rules
            .iter()
            .any(|rule| rule.holds_for(queue) && subject::overlaps(&rule.pattern, pattern))
    }

    fn matches(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.any_matching(subject, |rule| rule.holds_for(queue))
    }

    #[inline]
    fn any_matching(&self, subject: &[u8], test: impl Fn(&Rule) -> bool) -> bool {
        if self.rules.len() <= FEW_RULES {
            return self.rules.iter().any(|rule| rule.pattern.matches(subject) && test(rule));
        }
        let mut found = false;
        self.index.matching(subject, |positions| {
            found |= positions.iter().any(|&position| test(&self.rules[position]));
        });
        found
    }
}

impl Permits {
    pub(crate) fn new(permissions: &Permissions, seed: u64) -> Self {
        let Permissions { publish, subscribe, responses, .. } = permissions;
        let allow = |rules: &Rules, even_if_empty| {
            (even_if_empty || !rules.allow.is_empty()).then(|| List::new(&rules.allow, seed))
        };
        Self {
            publish_allow: allow(publish, responses.is_some()),
            publish_deny: List::new(&publish.deny, seed),
            subscribe_allow: allow(subscribe, false),
            subscribe_deny: List::new(&subscribe.deny, seed),
            responses: responses.as_ref().map(|responses| Allowance {
                uses: responses.max,
                lasts: responses.expires,
                renewed_by_use: false,
            }),
        }
    }

    pub(crate) fn allows_publish(&self, subject: &[u8]) -> bool {
        self.publish_allow.as_ref().is_none_or(|allow| allow.matches(subject, None))
            && !self.publish_deny.matches(subject, None)
    }

    /// Whether every subject of `pattern` may be published to. What a link denies only to keep
    /// two JetStreams apart does not count.
    #[cfg(feature = "jetstream")]
    pub(super) fn allows_publishing_all(&self, pattern: &[u8], is_link: bool) -> bool {
        let is_fence = |rule: &[u8]| rule == b"$JS.API.>" || BUCKETS.contains(&rule);
        let stands_in_the_way = |rule: &Rule| {
            subject::overlaps(&rule.pattern, pattern) && !(is_link && is_fence(&rule.pattern))
        };
        self.publish_allow.as_ref().is_none_or(|allow| allow.any_covering(pattern, |_| true))
            && !self.publish_deny.rules.iter().any(stands_in_the_way)
    }

    /// Whether the server may be asked to send to `subject`.
    ///
    /// A client must not get the server to publish where it has no business itself. An inbox that
    /// it may only subscribe to is its business, unless servers act on it or it is denied by name.
    pub(crate) fn allows_as_destination(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        let is_off_limits = || {
            subject.starts_with(b"$")
                || (!subject.starts_with(b"_INBOX") && self.publish_deny.matches(subject, None))
        };
        self.allows_publish(subject)
            || (self.allows_subscription(subject, queue) && !is_off_limits())
    }

    /// Whether any subject of `pattern` may be published to.
    pub(super) fn allows_publishing_within(&self, pattern: &[u8]) -> bool {
        self.publish_allow
            .as_ref()
            .is_none_or(|allow| allow.overlaps(pattern, None) || self.responses.is_some())
            && !self.publish_deny.any_covering(pattern, |_| true)
    }

    /// Whether a link may be sent a message. Its subscriptions are no promise of that.
    pub(super) fn allows_delivery(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.subscribe_allow.as_ref().is_none_or(|allow| allow.matches(subject, queue))
            && !self.denies_delivery(subject, queue)
    }

    /// Whether all of `pattern` is allowed, and not all of it denied.
    pub(crate) fn allows_subscription(&self, pattern: &[u8], queue: Option<&[u8]>) -> bool {
        let allowed = self.subscribe_allow.as_ref().is_none_or(|allow| {
            // Where queue groups are named for a subject, no other group may join.
            let named = queue.is_some() && allow.any_covering(pattern, |rule| rule.queue.is_some());
            allow.any_covering(pattern, |rule| {
                rule.queue.is_some() == named && rule.holds_for(queue)
            })
        });
        allowed && !self.subscribe_deny.any_covering(pattern, |rule| rule.holds_for(queue))
    }

    pub(crate) fn denies_delivery(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.subscribe_deny.matches(subject, queue)
    }

    /// Whether a link is denied the message that a consumer has stored under `subject`.
    pub(super) fn denies_replay(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        let holds = |rule: &Rule| rule.holds_for(queue) && !BUCKETS.contains(&&*rule.pattern);
        self.subscribe_deny.any_matching(subject, holds)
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
        let words = ["a", "a", "ab", "b", "a*", "*", ">", ""];
        let tokens: Vec<_> = (0..rng.usize(1..4)).filter_map(|_| rng.choice(words)).collect();
        tokens.join(".")
    }

    #[test]
    fn short_and_long_lists_agree_with_the_plain_matcher() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let entries: Vec<_> =
                (0..rng.usize(..3 * FEW_RULES)).map(|_| subject(&mut rng)).collect();
            let list = List::new(&entries, 1);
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
