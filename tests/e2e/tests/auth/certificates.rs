//! `verify_and_map`: the client's certificate names its user.

use std::net::TcpStream;

use async_nats::ConnectOptions;
use natsd_e2e::pki::rcgen::{CertificateParams, DistinguishedName, DnType, SanType};
use natsd_e2e::pki::{Authority, Identity, TLS_FILES, TlsStream, named, secure};
use natsd_e2e::{Client, Process, Target, on_every_server};
use nkeys::KeyPair;
use serde_json::json;

use crate::callout::Service;
use crate::{Login, expect_publish_rights, expect_violation, round_trip};

on_every_server!(
    each_kind_of_name_maps_to_its_user,
    lookalike_names_map_to_nobody,
    official_client_logs_in_by_certificate,
    callout_is_shown_the_certificate,
);

/// Each user may publish only to a subject of its own.
const USERS: &str = r#"
    {user: "ann@example.com", permissions: {publish: email}}
    {user: "app.example.com", permissions: {publish: dns}}
    {user: "spiffe://example.com/app", permissions: {publish: uri}}
    {user: "CN=bob, O=Shop", permissions: {publish: subject}}
    {user: 'CN=di,O=Mill\, Inc', permissions: {publish: summary}}
    {user: "O=Mill,CN=cy", permissions: {publish: [reordered, echo]}}"#;

fn serve(target: Target) -> (Process, Authority) {
    let authority = Authority::default();
    let config = format!(
        "tls {{ {TLS_FILES}, verify_and_map: true }}, authorization {{  users: [{USERS}\n] }}"
    );
    (authority.equip(target.config(config)).start(), authority)
}

fn with_subject(parts: &[(DnType, &str)]) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    parts.iter().for_each(|(kind, value)| params.distinguished_name.push(kind.clone(), *value));
    params
}

fn person(name: &str, organization: &str) -> CertificateParams {
    with_subject(&[(DnType::OrganizationName, organization), (DnType::CommonName, name)])
}

fn with_email(mut params: CertificateParams) -> CertificateParams {
    params
        .distinguished_name
        .push(DnType::from_oid(&[1, 2, 840, 113_549, 1, 9, 1]), "x@example.com");
    params
}

fn with_alternative(name: SanType) -> CertificateParams {
    let mut params = person("bob", "Shop");
    params.subject_alt_names.push(name);
    params
}

fn attempt(
    server: &Process,
    authority: &Authority,
    identity: &Identity,
    login: &Login,
) -> Client<TlsStream<TcpStream>> {
    let mut plain = server.dial();
    let connect = login.connect(&plain.info());
    let stream = secure(plain.into_stream(), authority.client(Some(identity)), "localhost");
    let mut client = Client::over(stream.unwrap());
    client.send(connect);
    client
}

fn each_kind_of_name_maps_to_its_user(target: Target) {
    let (server, authority) = serve(target);
    for (params, own) in [
        (with_alternative(SanType::Rfc822Name("ann@example.com".try_into().unwrap())), "email"),
        (named("app", &["other.example.com", "app.example.com"]), "dns"),
        (with_alternative(SanType::URI("spiffe://example.com/app".try_into().unwrap())), "uri"),
        (person("bob", "Shop"), "subject"),
        (with_email(person("di", "Mill, Inc")), "summary"),
        (person("cy", "Mill"), "reordered"),
    ] {
        let mut client =
            attempt(&server, &authority, &authority.issue(&params), &Login::of(json!({})));
        expect_publish_rights(&mut client, own, "other");
    }
}

fn lookalike_names_map_to_nobody(target: Target) {
    let (server, authority) = serve(target);
    let only_name = |name| with_subject(&[(DnType::CommonName, name)]);
    for params in [
        person("bob", "Mill"),
        with_email(person("bob", "Shop")),
        only_name("bob"),
        only_name("bob, O=Shop"),
        only_name("ann@example.com"),
    ] {
        let login = Login::password("ann@example.com", "");
        expect_violation(&mut attempt(&server, &authority, &authority.issue(&params), &login));
    }
}

async fn official_client_logs_in_by_certificate(target: Target) {
    let (server, authority) = serve(target);
    let tls = authority.client(Some(&authority.issue(&person("cy", "Mill"))));
    round_trip(&server, ConnectOptions::new().tls_client_config(tls)).await;
}

fn callout_is_shown_the_certificate(target: Target) {
    let (authority, issuer) = (Authority::default(), KeyPair::new_account());
    let config = format!(
        "tls {{ {TLS_FILES}, verify: true }}
         authorization {{  users: [{{user: auth}}], auth_callout {{ issuer: {}, auth_users: [auth] }} }}",
        issuer.public_key()
    );
    let server = authority.equip(target.config(config)).start();
    let identity = authority.issue(&person("bob", "Shop"));
    let mut service =
        Service::new(attempt(&server, &authority, &identity, &Login::password("auth", "")), issuer);
    let _waiting = attempt(&server, &authority, &identity, &Login::of(json!({})));
    let tls = service.request().claims["nats"]["client_tls"].take();
    assert_eq!(
        (&tls["version"], &tls["verified_chains"][0][0]),
        (&json!("1.3"), &json!(identity.cert))
    );
}
