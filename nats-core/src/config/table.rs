//! Tables of keys. A table describes one kind of block, and drives case-insensitive lookup, errors
//! for unsupported keys, and suggestions for misspelt keys.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::error::is_secret_key;
use super::value::{Entry, Value, ValueKind};
use super::{ConfigError, Warning};

/// Stores a value in `T`. The table adds the key's name to its errors and warnings.
pub(super) type Setter<T> = fn(&mut T, &Value, &mut Vec<Warning>) -> Result<(), ConfigError>;

/// The warning about a setting that only tunes internals of the Go server.
pub(super) const GO_ONLY: &str = "has no effect, as it only tunes the Go server";

/// A row of a table: a key's name and aliases, in lower case, and its setter.
pub(super) struct Key<T> {
    names: &'static [&'static str],
    set: Setter<T>,
}

impl<T> Key<T> {
    pub(super) const fn new(names: &'static [&'static str], set: Setter<T>) -> Self {
        Self { names, set }
    }

    /// A `nats-server` key for a feature that natsd lacks. Setting it is an error.
    pub(super) const fn unsupported(names: &'static [&'static str]) -> Self {
        Self::new(names, |_, value, _| Err(value.error("not supported")))
    }

    /// A key that only tunes internals of the Go server, with no effect that clients can observe.
    /// Setting it gives a warning.
    pub(super) const fn go_only(names: &'static [&'static str]) -> Self {
        Self::new(names, |_, value, warnings| {
            warnings.push(value.position.warning(GO_ONLY));
            Ok(())
        })
    }
}

/// The keys of a block that fills a `T`, as one list of rows for each topic.
pub(super) struct Table<T: 'static>(pub(super) &'static [&'static [Key<T>]]);

impl<T> Table<T> {
    /// Applies each entry of `block` to `target`, in the order of the file.
    pub(super) fn apply(
        &self,
        target: &mut T,
        block: &Value,
        warnings: &mut Vec<Warning>,
    ) -> Result<(), ConfigError> {
        let entries = block.entries()?;
        for entry in entries {
            match self.rows().find(|(name, _)| name.eq_ignore_ascii_case(&entry.key)) {
                Some((name, set)) => {
                    let mut raised = Vec::new();
                    set(target, &entry.value, &mut raised).map_err(|error| error.within(name))?;
                    warnings.extend(raised.into_iter().map(|warning| warning.within(name)));
                }
                None if entry.is_variable => {}
                None => return Err(entry.position.error(self.describe_unknown(entry, entries))),
            }
        }
        Ok(())
    }

    /// Applies each entry of `block` to `start`, and returns the result.
    pub(super) fn read(
        &self,
        mut start: T,
        block: &Value,
        warnings: &mut Vec<Warning>,
    ) -> Result<T, ConfigError> {
        self.apply(&mut start, block, warnings).map(|()| start)
    }

    /// Like [`read`](Self::read), for a block in which `nats-server` skips unknown keys. Here they
    /// give a warning.
    pub(super) fn read_known(
        &self,
        start: T,
        block: &Value,
        warnings: &mut Vec<Warning>,
    ) -> Result<T, ConfigError> {
        let entries = block.entries()?;
        let is_known = |entry: &&Entry| {
            entry.is_variable || self.rows().any(|(name, _)| name.eq_ignore_ascii_case(&entry.key))
        };
        for entry in entries.iter().filter(|entry| !is_known(entry)) {
            warnings.push(entry.position.warning(self.describe_unknown(entry, entries)));
        }
        let kind = ValueKind::Block(entries.iter().filter(is_known).cloned().collect());
        self.read(start, &Value { kind, position: block.position.clone() }, warnings)
    }

    /// Every name and alias, with its setter.
    pub(super) fn rows(&self) -> impl Iterator<Item = (&'static str, Setter<T>)> {
        let keys = self.0.iter().copied().flatten();
        keys.flat_map(|key| key.names.iter().map(|name| (*name, key.set)))
    }

    fn describe_unknown(&self, entry: &Entry, siblings: &[Entry]) -> String {
        let follows_secret = siblings.iter().any(|other| {
            other.position.line == entry.position.line
                && other.position.column < entry.position.column
                && is_secret_key(&other.key)
        });
        let shown: String = entry.key.chars().take(MAX_KEY_CHARS).collect();
        match self.nearest(&shown) {
            Some(name) => format!("unknown field {shown:?}; did you mean {name:?}?"),
            None if follows_secret => {
                "unknown field; if it is part of the value before it, put that in quotes".into()
            }
            None => format!("unknown field {shown:?}"),
        }
    }

    /// The name closest to `key`, unless over a third of `key` would have to change.
    fn nearest(&self, key: &str) -> Option<&'static str> {
        let key = key.to_ascii_lowercase();
        self.rows()
            .map(|(name, _)| (edit_distance(key.as_bytes(), name.as_bytes()), name))
            .filter(|(distance, _)| *distance <= key.len().div_ceil(3))
            .min_by_key(|(distance, _)| *distance)
            .map(|(_, name)| name)
    }
}

/// The maximum number of characters of an unknown key that are shown and compared.
const MAX_KEY_CHARS: usize = 64;

/// The fewest insertions, deletions, replacements and adjacent swaps that turn `a` into `b`.
fn edit_distance(a: &[u8], b: &[u8]) -> usize {
    let mut rows: Vec<Vec<usize>> = alloc::vec![(0..=b.len()).collect()];
    for i in 0..a.len() {
        let mut row = alloc::vec![i + 1];
        for j in 0..b.len() {
            let replace = rows[i][j] + usize::from(a[i] != b[j]);
            let mut best = replace.min(rows[i][j + 1] + 1).min(row[j] + 1);
            if i > 0 && j > 0 && a[i] == b[j - 1] && a[i - 1] == b[j] {
                best = best.min(rows[i - 1][j - 1] + 1);
            }
            row.push(best);
        }
        rows.push(row);
    }
    rows[a.len()][b.len()]
}
