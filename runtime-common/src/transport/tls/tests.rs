use std::io;

use futures_lite::future::{block_on, zip};
use nats_core::config::Tls;
use nats_core::parts::{NameAttribute, TlsSession};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, DnValue, GeneralSubtree, IsCa,
    KeyPair, KeyUsagePurpose, NameConstraints, SanType,
};

use super::acceptor;
use super::client::Connector;
use super::config::{ServerConfigs, TlsFiles};
use super::x509::{Certificate, Pool, Role, verified_paths};
use crate::MemoryStream;
use crate::host::file_system::read_file;
use crate::runtime::Socket;
use crate::transport::ClientAuth;
use crate::transport::testing::assert_transfers_bytes;

type HandshakeResult = io::Result<(Box<dyn Socket>, TlsSession)>;

/// Runs a handshake in which both sides present and trust the same certificate.
fn handshake(host: &str) -> (HandshakeResult, HandshakeResult) {
    let mut params = CertificateParams::new(["nats.test".into()]).unwrap();
    params.subject_alt_names.push(SanType::Rfc822Name("app@nats.test".try_into().unwrap()));
    params.subject_alt_names.push(SanType::URI("spiffe://nats.test/app".try_into().unwrap()));
    params.distinguished_name.push(DnType::CommonName, "app,O=other");
    params
        .distinguished_name
        .push(DnType::OrganizationName, DnValue::BmpString("Ä".try_into().unwrap()));
    let key = KeyPair::generate().unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, params.self_signed(&key).unwrap().pem() + &key.serialize_pem()).unwrap();
    let path = file.path().to_str().unwrap();
    let mut options = Tls::new(path, path);
    (options.ca_file, options.verify) = (Some(path.into()), true);

    let (client, server) = MemoryStream::pair();
    let files = TlsFiles::read(&options, &read_file).unwrap();
    let configs = ServerConfigs::new(&options, None, &files).unwrap();
    block_on(zip(
        Connector::load(&options, &[host.into()], &read_file).unwrap().handshake(Box::new(client)),
        acceptor::handshake(&configs, Box::new(server), ClientAuth::AsConfigured),
    ))
}

#[test]
fn data_is_intact_for_any_read_size() {
    let (client, server) = handshake("nats.test");
    assert_transfers_bytes(&*client.unwrap().0, &*server.unwrap().0);
}

#[test]
fn client_rejects_a_certificate_for_another_host() {
    let error = handshake("other.test").0.err().unwrap();
    assert!(error.to_string().contains("not valid for name"), "{error}");
}

#[test]
fn session_reports_the_peer_subject_and_alternative_names() {
    let (_, session) = handshake("nats.test").1.unwrap();
    let [certificate] = &session.peer_certificates[..] else { panic!("one certificate") };
    let name = |oid: &str, value: &str| [NameAttribute { oid: oid.into(), value: value.into() }];
    assert_eq!(certificate.subject, [name("2.5.4.3", "app,O=other"), name("2.5.4.10", "Ä")]);
    assert_eq!(certificate.dns_names, ["nats.test"]);
    assert_eq!(certificate.emails, ["app@nats.test"]);
    assert_eq!(certificate.uris, ["spiffe://nats.test/app"]);
}

#[test]
fn corrupted_or_truncated_certificate_is_rejected() {
    let (root_key, key) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    let mut params = CertificateParams::new(["nats.test".into(), "10.0.0.1".into()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(1));
    params.key_usages.push(KeyUsagePurpose::KeyCertSign);
    let permitted_subtrees = vec![GeneralSubtree::DnsName("nats.test".into())];
    params.name_constraints =
        Some(NameConstraints { permitted_subtrees, excluded_subtrees: vec![] });
    let root = CertifiedIssuer::self_signed(params.clone(), root_key).unwrap();
    let (end_entity, roots) = (params.signed_by(&key, &root).unwrap(), Pool::new([root.der()]));
    let is_trusted = |der: &[u8]| {
        Certificate::parse(der).is_ok_and(|end_entity| {
            verified_paths(&end_entity, &Pool::default(), &roots, Role::Client, 1 << 30).is_ok()
        })
    };
    assert!(is_trusted(end_entity.der()));
    for at in 0..end_entity.der().len() {
        assert!(!is_trusted(&end_entity.der()[..at]));
        for flipped in [0x01, 0x80] {
            let mut changed = end_entity.der().to_vec();
            changed[at] ^= flipped;
            assert!(!is_trusted(&changed), "byte {at}");
        }
    }
}
