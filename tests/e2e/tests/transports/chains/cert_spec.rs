//! Builds certificates with arbitrary contents, including ones that `rcgen` cannot produce.

use std::net::IpAddr;

use super::der::{TRUE, bits, integer, oid, sequence, tagged};
use super::key::{Hash, Key, Kind};

pub(super) const COMMON_NAME: &str = "2.5.4.3";
pub(super) const ORGANIZATION: &str = "2.5.4.10";
/// The one attribute here whose value is a BIT STRING.
pub(super) const UNIQUE_ID: &str = "2.5.4.45";

pub(super) const KEY_USAGE: &str = "2.5.29.15";
pub(super) const ALTERNATIVE_NAMES: &str = "2.5.29.17";
pub(super) const BASIC_CONSTRAINTS: &str = "2.5.29.19";
pub(super) const NAME_CONSTRAINTS: &str = "2.5.29.30";

/// The contents of an unsigned certificate.
#[derive(Clone)]
pub(super) struct CertSpec {
    pub(super) version: u64,
    pub(super) serial: Vec<u8>,
    /// The subject's attributes, as OIDs and values.
    pub(super) subject: Vec<(&'static str, String)>,
    /// notBefore and notAfter, as UTCTime or GeneralizedTime digits. Without an offset, UTC is
    /// assumed.
    pub(super) validity: [&'static str; 2],
    pub(super) key: Key,
    /// The hash with which the issuer signs this certificate.
    pub(super) hash: Hash,
    /// Each extension's OID, critical flag and value.
    pub(super) extensions: Vec<(&'static str, bool, Vec<u8>)>,
}

impl CertSpec {
    /// An end-entity certificate for localhost, usable by a client or a server.
    pub(super) fn leaf(name: &str) -> Self {
        let mut spec = Self::bare(name);
        spec.names(&["DNS:localhost", "IP:127.0.0.1"]);
        spec
    }

    pub(super) fn authority(name: &str) -> Self {
        let mut spec = Self::bare(name);
        spec.make_authority(None);
        spec
    }

    fn bare(name: &str) -> Self {
        Self {
            version: 3,
            serial: vec![1],
            subject: vec![(COMMON_NAME, name.into())],
            validity: ["990101000000", "20990101000000"],
            key: Key::new(Kind::P256),
            hash: Hash::Sha256,
            extensions: Vec::new(),
        }
    }

    pub(super) fn set(&mut self, extension: &'static str, is_critical: bool, value: Vec<u8>) {
        self.remove(extension);
        self.extensions.push((extension, is_critical, value));
    }

    pub(super) fn remove(&mut self, extension: &str) {
        self.extensions.retain(|(other, ..)| *other != extension);
    }

    pub(super) fn make_authority(&mut self, path_length: Option<u64>) {
        let fields = [TRUE.into()].into_iter().chain(path_length.map(integer));
        self.set(BASIC_CONSTRAINTS, true, sequence(fields));
    }

    pub(super) fn deny_authority(&mut self) {
        self.set(BASIC_CONSTRAINTS, true, sequence([]));
    }

    pub(super) fn make_version_1(&mut self) {
        (self.version, self.extensions) = (1, Vec::new());
    }

    pub(super) fn expire(&mut self) {
        self.validity[1] = "010101000000";
    }

    /// Sets the subject alternative names, each in the syntax of [`general_name`].
    pub(super) fn names(&mut self, names: &[impl AsRef<str>]) {
        self.set(ALTERNATIVE_NAMES, false, sequence(names.iter().map(general_name)));
    }

    pub(super) fn set_name_constraints(
        &mut self,
        is_critical: bool,
        permitted: &[&str],
        excluded: &[&str],
    ) {
        let lists = [(0xa0, permitted), (0xa1, excluded)].into_iter();
        let lists = lists.filter(|(_, names)| !names.is_empty()).map(|(tag, names)| {
            tagged(tag, Vec::from_iter(names.iter().flat_map(|it| sequence([general_name(it)]))))
        });
        self.set(NAME_CONSTRAINTS, is_critical, sequence(lists));
    }

    pub(super) fn signed_by(&self, issuer: &Self) -> Vec<u8> {
        let algorithm = issuer.key.algorithm_with(self.hash);
        let time = |text: &str| {
            let digits = text.bytes().take_while(u8::is_ascii_digit).count();
            let zone = if digits == text.len() { "Z" } else { "" };
            tagged(if digits <= 12 { 0x17 } else { 0x18 }, format!("{text}{zone}"))
        };
        let extensions = self.extensions.iter().map(|(kind, is_critical, value)| {
            sequence([oid(kind), if *is_critical { TRUE.into() } else { vec![] }, tagged(4, value)])
        });
        let body = sequence([
            if self.version == 1 { vec![] } else { tagged(0xa0, integer(self.version - 1)) },
            tagged(2, &self.serial),
            algorithm.clone(),
            name(&issuer.subject),
            sequence(self.validity.map(time)),
            name(&self.subject),
            self.key.info(),
            if self.extensions.is_empty() { vec![] } else { tagged(0xa3, sequence(extensions)) },
        ]);
        let signature = bits(&issuer.key.signature(self.hash, &body));
        sequence([body, algorithm, signature])
    }

    pub(super) fn self_signed(&self) -> Vec<u8> {
        self.signed_by(self)
    }
}

fn name(attributes: &[(&str, String)]) -> Vec<u8> {
    let part = |(kind, value): &(&str, String)| {
        let value = if *kind == UNIQUE_ID { bits(value.as_bytes()) } else { tagged(12, value) };
        tagged(0x31, sequence([oid(kind), value]))
    };
    sequence(attributes.iter().map(part))
}

/// Encodes a GeneralName from OpenSSL's syntax, such as `DNS:a.test` or `IP:10.0.0.0/255.0.0.0`.
fn general_name(text: impl AsRef<str>) -> Vec<u8> {
    let octets = |address: &str| match address.parse().unwrap() {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    match text.as_ref().split_once(':').unwrap() {
        ("email", address) => tagged(0x81, address),
        ("DNS", host) => tagged(0x82, host),
        ("O", organization) => tagged(0xa4, name(&[(ORGANIZATION, organization.into())])),
        ("URI", uri) => tagged(0x86, uri),
        ("IP", addresses) => tagged(0x87, Vec::from_iter(addresses.split('/').flat_map(octets))),
        ("RID", dotted) => tagged(0x88, &oid(dotted)[2..]),
        (kind, _) => panic!("unknown GeneralName kind {kind}"),
    }
}
