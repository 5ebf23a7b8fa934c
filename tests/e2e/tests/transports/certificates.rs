//! Server and client TLS certificates.

use natsd_e2e::pki::rcgen::{self, KeyPair, PublicKeyData};
use natsd_e2e::pki::{Authority, Identity, cert_params, localhost, tls_connect};
use natsd_e2e::{Process, Signal, Target, eventually, on_every_runtime, on_every_server};

use crate::tls::{config, connect, start, upgrade};
use crate::{assert_closed_without_data, connect_after_info, keys};

on_every_server!(
    every_private_key_format_is_supported,
    certificate_is_chosen_by_sni,
    verify_accepts_only_unexpired_certificates_from_trusted_ca,
    pinned_certs_accepts_only_pinned_keys,
    reload_applies_new_certificate_and_keeps_connections,
);
on_every_runtime!(
    invalid_tls_files_fail_startup_without_logging_contents,
    changed_certificate_is_loaded_once_its_key_matches,
    reload_with_invalid_tls_files_keeps_old_config,
);

fn every_private_key_format_is_supported(target: Target) {
    let authority = Authority::default();
    for Identity { cert, key } in [
        keys::pkcs1(&authority),
        keys::sec1(&authority),
        keys::pkcs8(&authority, &rcgen::PKCS_ECDSA_P384_SHA384),
        keys::pkcs8(&authority, &rcgen::PKCS_ED25519),
    ] {
        // The certificate and the key may be in one file.
        let launch = target.config("tls { cert_file: both.pem, key_file: both.pem }");
        connect(&launch.file("both.pem", cert + &key).start(), &authority);
    }
}

fn certificate_is_chosen_by_sni(target: Target) {
    let authority = Authority::default();
    let hosts = ["a.test", "b.test"];
    let pairs = hosts.map(|host| format!("{{ cert_file: {host}, key_file: {host} }}")).join(",");
    let mut launch = target.config(format!("tls {{ certs: [{pairs}] }}"));
    for host in hosts {
        let Identity { cert, key } = authority.issue(&cert_params(host, &[host]));
        launch = launch.file(host, cert + &key);
    }
    let server = launch.start();
    for host in hosts {
        let mut client = server.dial();
        client.info();
        connect_after_info(
            tls_connect(client.into_stream(), authority.client(None), host).unwrap(),
        );
    }
}

fn verify_accepts_only_unexpired_certificates_from_trusted_ca(target: Target) {
    let (server, authority) = start(target, "verify: true", "");
    assert_eq!(server.dial().info()["tls_verify"], true);
    let present = |identity| upgrade(&server, authority.client(identity)).unwrap();
    let mut params = cert_params("client", &[]);
    let (good, untrusted) = (authority.issue(&params), Authority::default().issue(&params));
    params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let expired = authority.issue(&params);
    connect_after_info(present(Some(&good)));
    for identity in [None, Some(&untrusted), Some(&expired)] {
        assert_closed_without_data(present(identity));
    }
}

fn pinned_certs_accepts_only_pinned_keys(target: Target) {
    let (key, params) = (KeyPair::generate().unwrap(), cert_params("client", &[]));
    let pin = ring::digest::digest(&ring::digest::SHA256, &key.subject_public_key_info());
    let pin = data_encoding::HEXUPPER.encode(pin.as_ref());
    let (server, authority) = start(target, &format!("verify: true, pinned_certs: ['{pin}']"), "");
    let present = |identity| upgrade(&server, authority.client(Some(&identity))).unwrap();
    connect_after_info(present(Identity {
        cert: authority.certify(&params, &key),
        key: key.serialize_pem(),
    }));
    assert_closed_without_data(present(authority.issue(&params)));
    server.wait_for_log("certificate not pinned");
}

fn reload_applies_new_certificate_and_keeps_connections(target: Target) {
    let (server, old) = start(target, "", "");
    let mut client = connect(&server, &old);
    let new = Authority::default();
    let Identity { cert, key } = new.issue(&localhost());
    server.write_file("new.pem", cert + &key);
    server.reload("tls { cert_file: new.pem, key_file: new.pem }");
    connect(&server, &new);
    client.barrier();
}

fn invalid_tls_files_fail_startup_without_logging_contents(target: Target) {
    let authority = Authority::default();
    let other = authority.issue(&localhost());
    let broken = "-----BEGIN PRIVATE KEY-----\nhunter2!\n-----END PRIVATE KEY-----\n";
    for (file, contents, error) in [
        ("server.key", &*other.key, "private key does not match public key"),
        ("server.key", broken, "holds no unencrypted PKCS#1, PKCS#8 or SEC1 key"),
        ("server.pem", "hunter2", "holds no certificate"),
        ("ca.pem", "hunter2", "failed to parse root ca certificate"),
    ] {
        let log = authority
            .with_tls_files(target.config(config("", "")))
            .file(file, contents)
            .expect_startup_failure();
        assert!(log.contains(error) && !log.contains("hunter2"), "{log}");
    }
    for (keys, error) in [
        ("key_file: missing.key", "open missing.key"),
        ("key_file: ''", "missing 'key_file'"),
        ("cipher_suites: [TLS_RSA_WITH_RC4_128_SHA]", "cipher_suites: none is supported"),
        ("curve_preferences: [CurveP521]", "curve_preferences: none is supported"),
    ] {
        let log =
            authority.with_tls_files(target.config(config(keys, ""))).expect_startup_failure();
        assert!(log.contains(error), "{log}");
    }
}

fn is_trusted(server: &Process, authority: &Authority) -> bool {
    upgrade(server, authority.client(None)).is_ok()
}

fn changed_certificate_is_loaded_once_its_key_matches(target: Target) {
    let (server, old) = start(target, "", "");
    let mut client = connect(&server, &old);
    let new = Authority::default();
    let Identity { cert, key } = new.issue(&localhost());
    server.write_file("server.pem", cert);
    server.wait_for_log("private key does not match public key");
    assert!(is_trusted(&server, &old));
    server.write_file("server.key", key);
    eventually("the new certificate is served", || is_trusted(&server, &new));
    client.barrier();
}

fn reload_with_invalid_tls_files_keeps_old_config(target: Target) {
    let (server, authority) = start(target, "", "");
    server.write_config(config("cert_file: missing.pem", "allow_non_tls: true"));
    server.signal(Signal::HUP);
    server.wait_for_log("open missing.pem");
    assert_eq!(server.dial().info()["tls_required"], true);
    assert!(is_trusted(&server, &authority));
}
