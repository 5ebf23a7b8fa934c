//! The types of the certificate chain table.

use super::cert_spec::CertSpec;
use super::key::Key;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    Accepted,
    /// Rejected, with this text in natsd's log.
    Rejected(&'static str),
    /// Rejected by natsd only, with this text in its log. The Go server accepts the chain.
    RejectedByNatsd(&'static str),
}

/// The positions in the default chain.
pub(super) const LEVELS: [&str; 3] = ["leaf", "intermediate", "root"];

pub(super) struct Row {
    pub(super) name: String,
    /// The outcome when a client presents the chain.
    pub(super) as_client: Outcome,
    /// The outcome when a dialled server presents the chain.
    pub(super) as_server: Outcome,
    /// The host name or address by which that server is dialled.
    pub(super) host: &'static str,
    pub(super) presented: Vec<Vec<u8>>,
    /// The key that signs the handshake.
    pub(super) key: Key,
    /// The certificates that this row adds to `ca_file`. No two rows have a subject name in common.
    pub(super) trusted: Vec<Vec<u8>>,
}

impl Row {
    pub(super) fn set_outcome(&mut self, outcome: Outcome) {
        (self.as_client, self.as_server) = (outcome, outcome);
    }
}

/// A valid chain of a leaf, an intermediate and a root.
pub(super) struct Chain {
    pub(super) leaf: CertSpec,
    pub(super) intermediate: CertSpec,
    pub(super) root: CertSpec,
    number: usize,
}

/// The certificates that the peer presents, and the certificates that the server trusts.
pub(super) type Files = (Vec<Vec<u8>>, Vec<Vec<u8>>);

impl Chain {
    pub(super) fn new(number: usize) -> Self {
        Self {
            leaf: CertSpec::leaf(&format!("leaf {number}")),
            intermediate: CertSpec::authority(&format!("intermediate {number}")),
            root: CertSpec::authority(&format!("root {number}")),
            number,
        }
    }

    /// The certificate at an index of [`LEVELS`].
    pub(super) fn at(&mut self, level: usize) -> &mut CertSpec {
        [&mut self.leaf, &mut self.intermediate, &mut self.root].into_iter().nth(level).unwrap()
    }

    pub(super) fn another_authority(&self, name: &str) -> CertSpec {
        CertSpec::authority(&format!("{name} {}", self.number))
    }

    /// The leaf, the intermediate and the root in DER.
    pub(super) fn signed(&self) -> [Vec<u8>; 3] {
        let Self { leaf, intermediate, root, .. } = self;
        [leaf.signed_by(intermediate), intermediate.signed_by(root), root.self_signed()]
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
            as_client: outcome,
            as_server: outcome,
            host: "127.0.0.1",
            presented,
            key: chain.leaf.key,
            trusted,
        });
        self.0.last_mut().unwrap()
    }

    /// Adds a row for the default chain, modified by `change`.
    pub(super) fn row(
        &mut self,
        name: &str,
        outcome: Outcome,
        change: impl FnOnce(&mut Chain),
    ) -> &mut Row {
        self.custom(name, outcome, |chain| {
            change(chain);
            let [leaf, intermediate, root] = chain.signed();
            (vec![leaf, intermediate], vec![root])
        })
    }

    /// Adds a row for each of the [`LEVELS`], with `change` applied to that certificate.
    pub(super) fn at_each_level(
        &mut self,
        name: &str,
        outcomes: [Outcome; 3],
        change: impl Fn(&mut CertSpec),
    ) -> &mut [Row] {
        for (level, outcome) in outcomes.into_iter().enumerate() {
            self.row(&format!("{name}, in the {}", LEVELS[level]), outcome, |it| {
                change(it.at(level))
            });
        }
        self.0.last_chunk_mut::<3>().unwrap()
    }
}
