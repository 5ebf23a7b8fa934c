//! The form of a table of chains.

use super::draft::Draft;
use super::key::Key;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    Admitted,
    /// With words of natsd's log line.
    Refused(&'static str),
    /// By natsd only, with words of its log line. The Go server admits the chain.
    RefusedByNatsd(&'static str),
}

/// The places in the usual chain.
pub(super) const LEVELS: [&str; 3] = ["leaf", "intermediate", "root"];

pub(super) struct Row {
    pub(super) name: String,
    /// When a client presents the chain.
    pub(super) of_client: Outcome,
    /// When a server that is dialled presents it.
    pub(super) of_server: Outcome,
    /// How that server is dialled.
    pub(super) host: &'static str,
    pub(super) presented: Vec<Vec<u8>>,
    /// Signs the handshake.
    pub(super) key: Key,
    /// The row's share of `ca_file`. No two rows have a name in common.
    pub(super) trusted: Vec<Vec<u8>>,
}

impl Row {
    pub(super) fn expects(&mut self, outcome: Outcome) {
        (self.of_client, self.of_server) = (outcome, outcome);
    }
}

/// A leaf, an intermediate and a root that would be admitted.
pub(super) struct Chain {
    pub(super) leaf: Draft,
    pub(super) middle: Draft,
    pub(super) root: Draft,
    number: usize,
}

/// What is presented, and what is trusted.
pub(super) type Files = (Vec<Vec<u8>>, Vec<Vec<u8>>);

impl Chain {
    pub(super) fn new(number: usize) -> Self {
        Self {
            leaf: Draft::leaf(&format!("leaf {number}")),
            middle: Draft::authority(&format!("intermediate {number}")),
            root: Draft::authority(&format!("root {number}")),
            number,
        }
    }

    /// The certificate at an index of [`LEVELS`].
    pub(super) fn at(&mut self, level: usize) -> &mut Draft {
        [&mut self.leaf, &mut self.middle, &mut self.root].into_iter().nth(level).unwrap()
    }

    pub(super) fn another_authority(&self, name: &str) -> Draft {
        Draft::authority(&format!("{name} {}", self.number))
    }

    /// The leaf, the intermediate and the root.
    pub(super) fn signed(&self) -> [Vec<u8>; 3] {
        let Self { leaf, middle, root, .. } = self;
        [leaf.signed_by(middle), middle.signed_by(root), root.self_signed()]
    }
}

#[derive(Default)]
pub(super) struct Table(pub(super) Vec<Row>);

impl Table {
    /// Adds a row in which `files` chooses what is presented and trusted.
    pub(super) fn custom(
        &mut self,
        name: &str,
        outcome: Outcome,
        files: impl FnOnce(&mut Chain) -> Files,
    ) -> &mut Row {
        let mut chain = Chain::new(self.0.len());
        let (presented, trusted) = files(&mut chain);
        self.0.push(Row {
            name: name.into(),
            of_client: outcome,
            of_server: outcome,
            host: "127.0.0.1",
            presented,
            key: chain.leaf.key,
            trusted,
        });
        self.0.last_mut().unwrap()
    }

    /// Adds a row for the usual chain after a `change`.
    pub(super) fn row(
        &mut self,
        name: &str,
        outcome: Outcome,
        change: impl FnOnce(&mut Chain),
    ) -> &mut Row {
        self.custom(name, outcome, |chain| {
            change(chain);
            let [leaf, middle, root] = chain.signed();
            (vec![leaf, middle], vec![root])
        })
    }

    /// Adds a row for each of the [`LEVELS`], with the `change` made there.
    pub(super) fn at_each_level(
        &mut self,
        name: &str,
        outcomes: [Outcome; 3],
        change: impl Fn(&mut Draft),
    ) -> &mut [Row] {
        for (level, outcome) in outcomes.into_iter().enumerate() {
            self.row(&format!("{name}, in the {}", LEVELS[level]), outcome, |it| {
                change(it.at(level))
            });
        }
        self.0.last_chunk_mut::<3>().unwrap()
    }
}
