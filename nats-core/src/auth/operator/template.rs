//! The placeholders in a scoped signing key's permissions, such as `{{name()}}`.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use crate::config::{Permissions, Rules};
use crate::jwt::{AccountBody, Claims, UserBody};
use crate::subject::is_well_formed;

/// The maximum number of entries in an allow or deny list after expansion.
const MAX_ENTRIES: usize = 4096;

/// The user and account whose values replace the placeholders.
pub(super) struct TemplateContext<'a> {
    pub(super) user: &'a Claims<UserBody>,
    pub(super) account: &'a Claims<AccountBody>,
}

impl TemplateContext<'_> {
    /// Expands `template`. Returns `None` if a placeholder is unknown, a list grows too long, or a
    /// deny entry gives no valid subject.
    pub(super) fn fill(&self, template: Permissions) -> Option<Permissions> {
        let (publish, subscribe) =
            (self.rules(&template.publish)?, self.rules(&template.subscribe)?);
        Some(Permissions { publish, subscribe, ..template })
    }

    fn rules(&self, template: &Rules) -> Option<Rules> {
        let mut rules = Rules::default();
        for entry in &template.allow {
            let filled = self.expand(entry, MAX_ENTRIES.saturating_sub(rules.allow.len()))?;
            rules.allow.extend(filled.into_iter().flatten());
        }
        for entry in &template.deny {
            let filled = self.expand(entry, MAX_ENTRIES.saturating_sub(rules.deny.len()))?;
            rules.deny.extend(filled.into_iter().collect::<Option<Vec<_>>>()?);
        }
        // An empty allow list would allow everything.
        if rules.allow.is_empty() && !template.allow.is_empty() {
            rules.deny.push(">".into());
        }
        Some(rules)
    }

    /// Returns one entry for each combination of placeholder values. An entry is `None` if it is
    /// not a valid subject.
    ///
    /// Identically spelled placeholders have the same value within an entry.
    fn expand(&self, entry: &str, max_entries: usize) -> Option<Vec<Option<String>>> {
        let (mut parts, mut rest) = (Vec::new(), entry);
        while let Some((text, after)) = rest.split_once("{{")
            && let Some((placeholder, after)) = after.split_once("}}")
        {
            parts.push((text, placeholder));
            rest = after;
        }
        // For each placeholder, its values and the number of consecutive entries that share a
        // value.
        let (mut choices, mut count) = (BTreeMap::new(), 1_usize);
        for &(_, placeholder) in parts.iter().rev() {
            if let Entry::Vacant(choice) = choices.entry(placeholder) {
                let (values, run) = choice.insert((self.values(placeholder.trim())?, count));
                count = run.checked_mul(values.len()).filter(|&count| count <= max_entries)?;
            }
        }
        let fill = |number: usize| {
            let mut filled = String::new();
            for (text, placeholder) in &parts {
                let (values, run) = &choices[placeholder];
                filled.extend([text, values[number / run % values.len()]?]);
            }
            Some(filled + rest).filter(|entry| entry.split(' ').all(is_well_formed))
        };
        Some((0..count).map(fill).collect())
    }

    /// The values of a placeholder. A value is `None` if the tag is missing, or if the value
    /// contains a space, which would add a queue group to the entry.
    fn values(&self, placeholder: &str) -> Option<Vec<Option<&str>>> {
        let placeholder = placeholder.to_lowercase();
        let (function, argument) = placeholder.strip_suffix(')')?.split_once('(')?;
        let values = match (function, argument) {
            ("name", "") => vec![&*self.user.name],
            ("subject", "") => vec![&*self.user.subject],
            ("account-name", "") => vec![&*self.account.name],
            ("account-subject", "") => vec![&*self.account.subject],
            ("tag", name) => tag_values(&self.user.nats.tags, name),
            ("account-tag", name) => tag_values(&self.account.nats.tags, name),
            _ => return None,
        };
        Some(match values[..] {
            [] => vec![None],
            _ => values.into_iter().map(|value| (!value.contains(' ')).then_some(value)).collect(),
        })
    }
}

fn tag_values<'a>(tags: &'a [String], name: &str) -> Vec<&'a str> {
    tags.iter().filter_map(|tag| tag.strip_prefix(name)?.strip_prefix(':')).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(allow: &[&str], deny: &[&str], name: &str) -> Option<(String, String)> {
        let list = |entries: &[&str]| entries.iter().map(|&entry| entry.into()).collect();
        let mut user = Claims::<UserBody> { name: name.into(), ..Claims::default() };
        user.nats.tags = list(&["team:a", "team:b", "teams:c", "site:x"]);
        let context = TemplateContext { user: &user, account: &Claims::default() };
        let rules = context.rules(&Rules { allow: list(allow), deny: list(deny) })?;
        Some((rules.allow.join(","), rules.deny.join(",")))
    }

    #[test]
    fn each_value_of_a_tag_gives_an_entry() {
        let (allow, _) = fill(&["{{tag(team)}}.{{ Name() }}-{{tag(site)}} q"], &[], "ann").unwrap();
        assert_eq!(allow, "a.ann-x q,b.ann-x q");
    }

    #[test]
    fn repeated_placeholder_has_one_value_in_an_entry() {
        let entry = "{{tag(team)}}.{{tag(site)}}.{{tag(team)}}";
        let expected = String::from("a.x.a,b.x.b");
        assert_eq!(fill(&[entry], &[entry], "ann"), Some((expected.clone(), expected)));
    }

    #[test]
    fn invalid_value_never_widens_the_permissions() {
        for (entry, name) in
            [("{{tag(none)}}.x", "ann"), ("x.{{name()}}", "a b"), ("x.{{name()}}", "")]
        {
            assert_eq!(fill(&[entry], &[], name), Some(("".into(), ">".into())));
            assert_eq!(fill(&[], &[entry], name), None);
        }
    }

    #[test]
    fn unknown_placeholder_or_oversized_expansion_is_refused() {
        assert_eq!(fill(&["{{nope()}}"], &[], "ann"), None);
        let spellings = (0..13).map(|blanks| ["{{", &" ".repeat(blanks), "tag(team)}}"].concat());
        assert_eq!(fill(&[&spellings.collect::<String>()], &[], "ann"), None);
    }
}
