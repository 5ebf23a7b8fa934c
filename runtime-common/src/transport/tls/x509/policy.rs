//! Certificate policies (RFC 5280, section 6.1).
//!
//! natsd asks for no policy in particular, so a path fails only if one of its own certificates
//! requires an explicit policy and none holds throughout. The last level of the RFC's tree of
//! policies is enough to tell that, so the tree, which can grow exponentially, is not built.

use std::collections::HashSet;

use super::Certificate;
use super::der::{Fields, INTEGER, OID, SEQUENCE, primitive};

/// 2.5.29.32.0
const ANY_POLICY: &[u8] = b"\x55\x1d\x20\x00";

/// What the four extensions about policies say. Each limit is a number of further certificates.
#[derive(Debug, Default)]
pub(super) struct Policies {
    listed: Vec<Vec<u8>>,
    /// A policy of the issuer, and one of the subject that is as good.
    mappings: Vec<(Vec<u8>, Vec<u8>)>,
    require_explicit: Option<u64>,
    inhibit_mapping: Option<u64>,
    inhibit_any: Option<u64>,
}

impl Policies {
    pub(super) fn read_list(&mut self, value: &[u8]) -> Option<()> {
        let policy = |list: &mut Fields<'_>| Some(list.nested(SEQUENCE)?.value(OID)?.to_vec());
        self.listed = Fields::of_sequence(value)?.each(policy)?;
        (self.listed.iter().collect::<HashSet<_>>().len() == self.listed.len()).then_some(())
    }

    pub(super) fn read_mappings(&mut self, value: &[u8]) -> Option<()> {
        self.mappings = Fields::of_sequence(value)?.each(|list| {
            let mut pair = list.nested(SEQUENCE)?;
            Some((pair.value(OID)?.into(), pair.value(OID)?.into()))
        })?;
        Some(())
    }

    pub(super) fn read_limits(&mut self, value: &[u8]) -> Option<()> {
        let mut fields = Fields::of_sequence(value)?;
        self.require_explicit = fields.count(primitive(0))?;
        self.inhibit_mapping = fields.count(primitive(1))?;
        Some(())
    }

    pub(super) fn read_any_limit(&mut self, value: &[u8]) -> Option<()> {
        self.inhibit_any = Some(Fields(value).count(INTEGER)??);
        Some(())
    }

    /// Which policies hold for this certificate, when its issuer `expects` those.
    fn valid<'a>(&'a self, expects: &HashSet<&'a [u8]>, any_counts: bool) -> HashSet<&'a [u8]> {
        let listed = self.listed.iter().map(Vec::as_slice);
        let inherits = any_counts && listed.clone().any(|it| it == ANY_POLICY);
        let is_expected = |it: &&[u8]| expects.contains(it) || expects.contains(ANY_POLICY);
        let own = listed.filter(|it| *it != ANY_POLICY).filter(is_expected);
        own.chain(expects.iter().copied().filter(|_| inherits)).collect()
    }

    /// Which policies this issuer expects of the next certificate, when those are `valid` for it.
    fn expected<'a>(&'a self, valid: &HashSet<&'a [u8]>, may_map: bool) -> HashSet<&'a [u8]> {
        let mapped: HashSet<_> = self.mappings.iter().map(|(from, _)| &from[..]).collect();
        let holds = |from: &[u8]| may_map && (valid.contains(from) || valid.contains(ANY_POLICY));
        let targets = self.mappings.iter().filter(|(from, _)| holds(from)).map(|(_, to)| &to[..]);
        valid.difference(&mapped).copied().chain(targets).collect()
    }
}

/// `path` starts with the peer's certificate. As in the RFC and in Go, the root has no say.
pub(super) fn holds_along(path: &[&Certificate]) -> bool {
    let [own, intermediates @ .., _root] = path else { return true };
    let mut expects = HashSet::from([ANY_POLICY]);
    let [mut until_explicit, mut until_no_mapping, mut until_no_any] = [u64::MAX; 3];
    for issuer in intermediates.iter().rev() {
        let policies = &issuer.extensions.policies;
        if policies.mappings.iter().any(|(from, to)| from == ANY_POLICY || to == ANY_POLICY) {
            return false;
        }
        let is_self_issued = issuer.subject.encoded == issuer.issuer.encoded;
        let valid = policies.valid(&expects, until_no_any > 0 || is_self_issued);
        expects = policies.expected(&valid, until_no_mapping > 0);
        for (left, limit) in [
            (&mut until_explicit, policies.require_explicit),
            (&mut until_no_mapping, policies.inhibit_mapping),
            (&mut until_no_any, policies.inhibit_any),
        ] {
            *left = left.saturating_sub((!is_self_issued).into()).min(limit.unwrap_or(u64::MAX));
        }
    }
    let policies = &own.extensions.policies;
    let needs_one = until_explicit <= 1 || policies.require_explicit == Some(0);
    !needs_one || !policies.valid(&expects, until_no_any > 0).is_empty()
}
