//! Malformed certificates come from unauthenticated peers, and must never cause a panic.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CidrSubnet, CustomExtension, DnType,
    DnValue, ExtendedKeyUsagePurpose, GeneralSubtree, IsCa, KeyPair, KeyUsagePurpose,
    NameConstraints, SanType,
};

use super::der::{Fields, OCTET_STRING};
use super::name_constraints::Budget;
use super::{Certificate, Pool, Role, rules, verified_paths};

const ROUNDS: usize = 5000;
const NOW: i64 = 1 << 30;

/// Xorshift, so that each run tries the same certificates.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 % bound as u64) as usize
    }

    /// A random byte, biased toward tags, boundary values and the separators in names.
    fn byte(&mut self) -> u8 {
        const SPECIAL: &[u8] = b"\0\x01\x02\x0c\x14\x18\x1e\x7f\x80\x81\x82\x86\x87\xff.*@:/\"\\ 9";
        SPECIAL.get(self.below(SPECIAL.len() + 8)).copied().unwrap_or(self.0 as u8)
    }
}

fn encode(tag: u8, value: &[u8]) -> Vec<u8> {
    let length = match u16::try_from(value.len()).unwrap().to_be_bytes() {
        [0, short @ ..0x80] => vec![short],
        [0, low] => vec![0x81, low],
        [high, low] => vec![0x82, high, low],
    };
    [&[tag], &length[..], value].concat()
}

/// Mutates one field at any depth. The enclosing lengths stay correct, so the parser reaches it.
fn mutate(bytes: &[u8], random: &mut Random) -> Vec<u8> {
    let Some(fields) = Fields(bytes).each(Fields::any).filter(|it| !it.is_empty()) else {
        return mutate_bytes(bytes, random);
    };
    // A field is chosen with a probability proportional to its length.
    let (mut offset, mut mutated) = (Some(random.below(bytes.len())), Vec::new());
    for field in fields {
        let is_chosen = offset.is_some_and(|it| it < field.encoded.len());
        offset = offset.and_then(|it| it.checked_sub(field.encoded.len()));
        let may_nest = field.tag & 0x20 != 0 || field.tag == OCTET_STRING;
        mutated.extend(match is_chosen.then(|| random.below(40)) {
            None => field.encoded.into(),
            Some(0) => Vec::new(),
            Some(1) => field.encoded.repeat(2),
            Some(2) => encode(random.byte(), field.value),
            Some(3..) if may_nest => encode(field.tag, &mutate(field.value, random)),
            Some(_) => encode(field.tag, &mutate_bytes(field.value, random)),
        });
    }
    mutated
}

fn mutate_bytes(bytes: &[u8], random: &mut Random) -> Vec<u8> {
    let (mut bytes, at) = (bytes.to_vec(), random.below(bytes.len() + 1));
    match random.below(5) {
        0 => bytes.truncate(at),
        1 => drop(bytes.drain(..at)),
        2 => bytes.insert(at, random.byte()),
        _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte = random.byte()),
    }
    bytes
}

/// Certificate parameters with every supported extension, and a key derived from `number`.
fn params_and_key(number: u8) -> (CertificateParams, KeyPair) {
    const PKCS8_ED25519: &[u8] = b"\x30\x2e\x02\x01\0\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    let mut params = CertificateParams::new(["*.a.test".into(), "10.0.0.1".into()]).unwrap();
    params.subject_alt_names.extend([
        SanType::Rfc822Name("ann@a.test".try_into().unwrap()),
        SanType::URI("spiffe://ann@a.test:1/app".try_into().unwrap()),
    ]);
    params.distinguished_name.push(DnType::CommonName, format!("level {number}"));
    let organization = DnValue::BmpString("Ä".try_into().unwrap());
    params.distinguished_name.push(DnType::OrganizationName, organization);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(1));
    params.key_usages.push(KeyUsagePurpose::KeyCertSign);
    params.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
    params.use_authority_key_identifier_extension = true;
    params.name_constraints = Some(NameConstraints {
        permitted_subtrees: vec![
            GeneralSubtree::DnsName("a.test".into()),
            GeneralSubtree::Rfc822Name("ann@a.test".into()),
            GeneralSubtree::IpAddress(CidrSubnet::from_v4_prefix([10, 0, 0, 0], 8)),
        ],
        excluded_subtrees: vec![GeneralSubtree::DnsName("x.b.test".into())],
    });
    for (extension, content) in [
        (32, &b"\x30\x0e\x30\x04\x06\x02\x2a\x03\x30\x06\x06\x04\x55\x1d\x20\0"[..]),
        (33, b"\x30\x0a\x30\x08\x06\x02\x2a\x03\x06\x02\x2a\x03"),
        (36, b"\x30\x06\x80\x01\0\x81\x01\x01"),
        (54, b"\x02\x01\x01"),
    ] {
        let oid = [2, 5, 29, extension];
        params.custom_extensions.push(CustomExtension::from_oid_content(&oid, content.into()));
    }
    (params, KeyPair::try_from([PKCS8_ED25519, &[number; 32]].concat()).unwrap())
}

#[test]
fn mutated_certificates_cause_no_panic_and_are_not_trusted() {
    let [end_entity, intermediate, root] = [0, 1, 2].map(params_and_key);
    let root = CertifiedIssuer::self_signed(root.0, root.1).unwrap();
    let intermediate = CertifiedIssuer::signed_by(intermediate.0, intermediate.1, &root).unwrap();
    let end_entity = end_entity.0.signed_by(&end_entity.1, &intermediate).unwrap();
    let originals = [end_entity.der(), intermediate.der(), root.der()]
        .map(|it| Certificate::parse(it).unwrap());
    let verify = |[end_entity, intermediate, root]: [&Certificate; 3]| {
        verified_paths(
            end_entity,
            &Pool::new([&intermediate.der]),
            &Pool::new([&root.der]),
            Role::Client,
            NOW,
        )
    };
    verify(originals.each_ref()).unwrap();

    let (mut random, mut parsed) = (Random(0x9e37_79b9_7f4a_7c15), 0);
    for round in 0..ROUNDS {
        let level = random.below(3);
        let mut der = originals[level].der.to_vec();
        for _ in 0..=random.below(3) {
            der = mutate(&der, &mut random);
        }
        let Ok(mutated) = Certificate::parse(&der) else { continue };
        parsed += 1;
        mutated.is_for_host("x.a.test");
        let mut path = originals.each_ref();
        path[level] = &mutated;
        // An authority can sign anything, so the rules are also tried without the signatures.
        let checked = rules::check_path(&path, Role::Client, NOW, &mut Budget(usize::MAX));
        assert!(checked.err().is_none_or(|it| !it.to_string().contains('\n')), "round {round}");
        assert!(!mutated.subject.text().contains('\n'), "round {round}");
        let is_forged = level < 2 && mutated.signed != originals[level].signed;
        assert!(!(verify(path).is_ok() && is_forged), "round {round}");
    }
    assert!(parsed > ROUNDS / 4, "only {parsed} could be parsed");
}
