//! Finds import cycles, which would forward a message forever.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use super::{Account, Import};
use crate::subject;

#[derive(Clone, Copy, PartialEq)]
enum Visit {
    New,
    OnPath,
    Done,
}

/// Returns an import that is part of a cycle, and the importing account.
///
/// Import A leads to import B if A's exporter has B, with the same kind and overlapping subjects.
/// As in `nats-server`, an import of the account's own export is not a cycle by itself.
pub(crate) fn find_cycle<'a>(
    accounts: impl IntoIterator<Item = &'a Account>,
) -> Option<(&'a Account, &'a Import)> {
    let mut imports: Vec<(&Account, &Import, String)> = Vec::new();
    let mut ranges = BTreeMap::new();
    for account in accounts {
        let start = imports.len();
        imports.extend(account.imports.iter().map(|i| (account, i, i.local_pattern())));
        ranges.insert(account.name.as_str(), start..imports.len());
    }
    let successors = |from: usize| {
        let (imports, import) = (&imports, imports[from].1);
        ranges.get(import.account.as_str()).cloned().unwrap_or_default().filter(move |&to| {
            let (_, next, pattern) = &imports[to];
            to != from
                && next.kind == import.kind
                && subject::overlaps(import.subject.as_bytes(), pattern.as_bytes())
        })
    };

    let mut visits = alloc::vec![Visit::New; imports.len()];
    for root in 0..imports.len() {
        visits[root] = Visit::OnPath;
        let mut path = alloc::vec![(root, successors(root))];
        while let Some((current, unexplored)) = path.last_mut() {
            match unexplored.find(|&next| visits[next] != Visit::Done) {
                Some(next) if visits[next] == Visit::OnPath => {
                    return Some((imports[next].0, imports[next].1));
                }
                Some(next) => {
                    visits[next] = Visit::OnPath;
                    path.push((next, successors(next)));
                }
                None => {
                    visits[*current] = Visit::Done;
                    path.pop();
                }
            }
        }
    }
    None
}
