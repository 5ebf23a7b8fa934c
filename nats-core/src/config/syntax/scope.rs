//! Variable scopes: a variable can refer to the earlier entries of the enclosing blocks.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use crate::config::value::{Entry, Value};

/// The entries of a block that have been parsed so far.
#[derive(Default)]
pub(super) struct Scope<'outer> {
    /// Each entry by key, with its insertion order.
    entries: BTreeMap<String, (usize, Entry)>,
    inserted: usize,
    outer: Option<&'outer mut dyn Variables>,
}

/// A scope with its lifetime erased, so that scopes can nest to any depth.
pub(super) trait Variables {
    /// Returns the value of the innermost entry called `name`, and marks that entry as a variable.
    fn resolve(&mut self, name: &str) -> Option<&Value>;
}

impl<'outer> Scope<'outer> {
    pub(super) fn inside(outer: &'outer mut dyn Variables) -> Self {
        Self { outer: Some(outer), ..Self::default() }
    }

    /// Adds an entry, replacing any with the same key.
    pub(super) fn insert(&mut self, entry: Entry) {
        self.entries.insert(entry.key.clone(), (self.inserted, entry));
        self.inserted += 1;
    }

    pub(super) fn into_entries(self) -> Vec<Entry> {
        let mut ranked: Vec<_> = self.entries.into_values().collect();
        ranked.sort_unstable_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, entry)| entry).collect()
    }
}

impl Variables for Scope<'_> {
    fn resolve(&mut self, name: &str) -> Option<&Value> {
        match self.entries.get_mut(name) {
            Some((_, entry)) => {
                entry.is_variable = true;
                Some(&entry.value)
            }
            None => self.outer.as_mut()?.resolve(name),
        }
    }
}
