//! `verify_and_map`: mapping a client certificate to a user.

use std::net::TcpStream;

use async_nats::ConnectOptions;
use natsd_e2e::pki::rcgen::{CertificateParams, DistinguishedName, DnType, SanType};
use natsd_e2e::pki::{Authority, Identity, TLS_FILES, TlsStream, cert_params, tls_connect};
use natsd_e2e::{Client, Process, Target, on_every_server};
use nkeys::KeyPair;
use serde_json::json;

use crate::callout::CalloutService;
use crate::{Login, expect_auth_violation, expect_publish_permissions, round_trip};

on_every_server!(
    email_dns_uri_and_subject_each_map_to_a_user,
    partially_matching_certificate_names_are_rejected,
    official_client_authenticates_with_certificate,
    callout_request_includes_client_certificate,
);

/// Each user may publish only to a subject of its own.
const USERS: &str = r#"
    {user: "ann@example.com", permissions: {publish: email}}
    {user: "app.example.com", permissions: {publish: dns}}
    {user: "spiffe://example.com/app", permissions: {publish: uri}}
    {user: "CN=bob, O=Shop", permissions: {publish: subject}}
    {user: 'CN=di,O=Mill\, Inc', permissions: {publish: summary}}
    {user: "O=Mill,CN=cy", permissions: {publish: [reordered, echo]}}"#;

fn start(target: Target) -> (Process, Authority) {
    let authority = Authority::default();
    let config = format!(
        "tls {{ {TLS_FILES}, verify_and_map: true }}, authorization {{  users: [{USERS}\n] }}"
    );
    (authority.with_tls_files(target.config(config)).start(), authority)
}

fn with_subject(parts: &[(DnType, &str)]) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    parts.iter().for_each(|(kind, value)| params.distinguished_name.push(kind.clone(), *value));
    params
}

fn with_cn_and_org(name: &str, organization: &str) -> CertificateParams {
    with_subject(&[(DnType::OrganizationName, organization), (DnType::CommonName, name)])
}

fn with_email(mut params: CertificateParams) -> CertificateParams {
    params
        .distinguished_name
        .push(DnType::from_oid(&[1, 2, 840, 113_549, 1, 9, 1]), "x@example.com");
    params
}

fn with_san(name: SanType) -> CertificateParams {
    let mut params = with_cn_and_org("bob", "Shop");
    params.subject_alt_names.push(name);
    params
}

fn send_connect(
    server: &Process,
    authority: &Authority,
    identity: &Identity,
    login: &Login,
) -> Client<TlsStream<TcpStream>> {
    let mut plain = server.dial();
    let connect = login.connect_line(&plain.info());
    let stream = tls_connect(plain.into_stream(), authority.client(Some(identity)), "localhost");
    let mut client = Client::from_stream(stream.unwrap());
    client.send(connect);
    client
}

fn email_dns_uri_and_subject_each_map_to_a_user(target: Target) {
    let (server, authority) = start(target);
    for (params, allowed) in [
        (with_san(SanType::Rfc822Name("ann@example.com".try_into().unwrap())), "email"),
        (cert_params("app", &["other.example.com", "app.example.com"]), "dns"),
        (with_san(SanType::URI("spiffe://example.com/app".try_into().unwrap())), "uri"),
        (with_cn_and_org("bob", "Shop"), "subject"),
        (with_email(with_cn_and_org("di", "Mill, Inc")), "summary"),
        (with_cn_and_org("cy", "Mill"), "reordered"),
    ] {
        let mut client =
            send_connect(&server, &authority, &authority.issue(&params), &Login::new(json!({})));
        expect_publish_permissions(&mut client, allowed, "other");
    }
}

fn partially_matching_certificate_names_are_rejected(target: Target) {
    let (server, authority) = start(target);
    let only_name = |name| with_subject(&[(DnType::CommonName, name)]);
    for params in [
        with_cn_and_org("bob", "Mill"),
        with_email(with_cn_and_org("bob", "Shop")),
        only_name("bob"),
        only_name("bob, O=Shop"),
        only_name("ann@example.com"),
    ] {
        let login = Login::password("ann@example.com", "");
        expect_auth_violation(&mut send_connect(
            &server,
            &authority,
            &authority.issue(&params),
            &login,
        ));
    }
}

async fn official_client_authenticates_with_certificate(target: Target) {
    let (server, authority) = start(target);
    let tls = authority.client(Some(&authority.issue(&with_cn_and_org("cy", "Mill"))));
    round_trip(&server, ConnectOptions::new().tls_client_config(tls)).await;
}

fn callout_request_includes_client_certificate(target: Target) {
    let (authority, issuer) = (Authority::default(), KeyPair::new_account());
    let config = format!(
        "tls {{ {TLS_FILES}, verify: true }}
         authorization {{  users: [{{user: auth}}], auth_callout {{ issuer: {}, auth_users: [auth] }} }}",
        issuer.public_key()
    );
    let server = authority.with_tls_files(target.config(config)).start();
    let identity = authority.issue(&with_cn_and_org("bob", "Shop"));
    let mut service = CalloutService::new(
        send_connect(&server, &authority, &identity, &Login::password("auth", "")),
        issuer,
    );
    let _waiting = send_connect(&server, &authority, &identity, &Login::new(json!({})));
    let tls = service.request().claims["nats"]["client_tls"].take();
    assert_eq!(
        (&tls["version"], &tls["verified_chains"][0][0]),
        (&json!("1.3"), &json!(identity.cert))
    );
}
