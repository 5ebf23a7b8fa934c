//! Finds import cycles, which would forward a message forever.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::{Account, Import};
use crate::subject::OverlapIndex;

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
    let mut imports: Vec<(&Account, &Import)> = Vec::new();
    // For each account, the positions in `imports` by local pattern.
    let mut positions = BTreeMap::<&str, OverlapIndex<Vec<usize>>>::new();
    for account in accounts {
        for import in &account.imports {
            let index = positions.entry(&account.name).or_default();
            index.update(import.local_pattern().as_bytes(), |all| {
                all.push(imports.len());
                true
            });
            imports.push((account, import));
        }
    }
    let successors = |from: usize| {
        let (import, mut found) = (imports[from].1, Vec::new());
        if let Some(index) = positions.get(import.account.as_str()) {
            index.overlapping(import.subject.as_bytes(), |all| found.extend(all));
        }
        found.retain(|&to: &usize| to != from && imports[to].1.kind == import.kind);
        found.sort_unstable();
        found.into_iter()
    };

    let mut visits = alloc::vec![Visit::New; imports.len()];
    for root in 0..imports.len() {
        if visits[root] == Visit::Done {
            continue;
        }
        visits[root] = Visit::OnPath;
        let mut path = alloc::vec![(root, successors(root))];
        while let Some((current, unexplored)) = path.last_mut() {
            match unexplored.find(|&next| visits[next] != Visit::Done) {
                Some(next) if visits[next] == Visit::OnPath => {
                    return Some(imports[next]);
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
