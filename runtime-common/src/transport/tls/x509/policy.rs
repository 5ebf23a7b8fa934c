//! Certificate policies (RFC 5280, section 6.1).
//!
//! natsd requires no particular policy, so a path fails only if one of its certificates requires an
//! explicit policy and no policy is valid for the whole path. The last level of the RFC's policy
//! tree is enough to decide that, so the tree, which can grow exponentially, is not built.

use std::collections::HashSet;

use super::Certificate;
use super::der::{Fields, INTEGER, OID, SEQUENCE, primitive};

/// 2.5.29.32.0
const ANY_POLICY: &[u8] = b"\x55\x1d\x20\x00";

/// The four policy extensions. Each limit is a number of further certificates in the path.
#[derive(Debug, Default)]
pub(super) struct Policies {
    listed: Vec<Vec<u8>>,
    /// Pairs of an issuer policy and the equivalent subject policy.
    mappings: Vec<(Vec<u8>, Vec<u8>)>,
    require_explicit: Option<u64>,
    inhibit_mapping: Option<u64>,
    inhibit_any: Option<u64>,
}

impl Policies {
    pub(super) fn read_list(&mut self, value: &[u8]) -> Option<()> {
        let policy = |list: &mut Fields<'_>| Some(list.nested(SEQUENCE)?.value(OID)?.to_vec());
        self.listed = Fields::from_sequence(value)?.each(policy)?;
        (self.listed.iter().collect::<HashSet<_>>().len() == self.listed.len()).then_some(())
    }

    pub(super) fn read_mappings(&mut self, value: &[u8]) -> Option<()> {
        self.mappings = Fields::from_sequence(value)?.each(|list| {
            let mut pair = list.nested(SEQUENCE)?;
            Some((pair.value(OID)?.into(), pair.value(OID)?.into()))
        })?;
        Some(())
    }

    pub(super) fn read_limits(&mut self, value: &[u8]) -> Option<()> {
        let mut fields = Fields::from_sequence(value)?;
        self.require_explicit = fields.optional_uint(primitive(0))?;
        self.inhibit_mapping = fields.optional_uint(primitive(1))?;
        Some(())
    }

    pub(super) fn read_any_limit(&mut self, value: &[u8]) -> Option<()> {
        self.inhibit_any = Some(Fields(value).optional_uint(INTEGER)??);
        Some(())
    }

    /// The policies that are valid for this certificate, given those that its issuer `expects`.
    fn valid<'a>(
        &'a self,
        expects: &HashSet<&'a [u8]>,
        allows_any_policy: bool,
    ) -> HashSet<&'a [u8]> {
        let listed = self.listed.iter().map(Vec::as_slice);
        let inherits = allows_any_policy && listed.clone().any(|it| it == ANY_POLICY);
        let is_expected = |it: &&[u8]| expects.contains(it) || expects.contains(ANY_POLICY);
        let explicit = listed.filter(|it| *it != ANY_POLICY).filter(is_expected);
        explicit.chain(expects.iter().copied().filter(|_| inherits)).collect()
    }

    /// The policies that this issuer expects of the next certificate, given its own `valid`
    /// policies.
    fn expected<'a>(&'a self, valid: &HashSet<&'a [u8]>, may_map: bool) -> HashSet<&'a [u8]> {
        let mapped: HashSet<_> = self.mappings.iter().map(|(from, _)| &from[..]).collect();
        let is_mappable =
            |from: &[u8]| may_map && (valid.contains(from) || valid.contains(ANY_POLICY));
        let targets =
            self.mappings.iter().filter(|(from, _)| is_mappable(from)).map(|(_, to)| &to[..]);
        valid.difference(&mapped).copied().chain(targets).collect()
    }
}

/// Whether `path`, which starts with the peer's certificate, satisfies its policy constraints. As
/// in the RFC and in Go, the root's policy extensions are ignored.
pub(super) fn is_satisfied(path: &[&Certificate]) -> bool {
    let [end_entity, intermediates @ .., _root] = path else { return true };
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
    let policies = &end_entity.extensions.policies;
    let requires_policy = until_explicit <= 1 || policies.require_explicit == Some(0);
    !requires_policy || !policies.valid(&expects, until_no_any > 0).is_empty()
}
