//! The entries of the blocks that are still open, which are what a variable can refer to.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use crate::config::value::{Entry, Value};

/// The entries that a block has so far.
#[derive(Default)]
pub(super) struct Scope<'outer> {
    /// Each entry with its rank in the file.
    entries: BTreeMap<String, (usize, Entry)>,
    inserted: usize,
    outer: Option<&'outer mut dyn Variables>,
}

/// A scope with its lifetime hidden, so that scopes can nest to any depth.
pub(super) trait Variables {
    /// The value of the innermost entry called `name`, which is marked as a variable.
    fn refer_to(&mut self, name: &str) -> Option<&Value>;
}

impl<'outer> Scope<'outer> {
    pub(super) fn inside(outer: &'outer mut dyn Variables) -> Self {
        Self { outer: Some(outer), ..Self::default() }
    }

    /// Adds an entry in place of any with the same key.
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
    fn refer_to(&mut self, name: &str) -> Option<&Value> {
        match self.entries.get_mut(name) {
            Some((_, entry)) => {
                entry.is_variable = true;
                Some(&entry.value)
            }
            None => self.outer.as_mut()?.refer_to(name),
        }
    }
}
