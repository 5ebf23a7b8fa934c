//! Certificates and keys as the `openssl` program makes them, with that program as the client.

use std::fs;
use std::process::{Command, Stdio};

use natsd_e2e::pki::{Authority, TLS_FILES};
use natsd_e2e::{Process, Target};
use tempfile::TempDir;

use super::identities::assert_cluster_forms;

const EC: &str = "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:";
const RSA: &str = "genpkey -algorithm RSA -pkeyopt rsa_keygen_bits:";
const HOST: &str = "subjectAltName=DNS:localhost,IP:127.0.0.1,URI:spiffe://a.test/app";
const SPIFFE: &str = "-addext nameConstraints=critical,permitted;URI:a.test";
const PSS: &str = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:";

/// A folder with `ca.pem`, and with `own.pem` and `own.key` under it.
struct Files(TempDir);

impl Files {
    /// Takes the commands for the two keys, and further arguments for the two certificates.
    fn new([ca_key, own_key]: [&str; 2], ca: &str, own: &str) -> Self {
        let files = Self(TempDir::new().unwrap());
        fs::write(files.0.path().join("host"), HOST).unwrap();
        files.run(&format!("{ca_key} -out ca.key"));
        files.run(&format!("{own_key} -out own.key"));
        files.run(&format!("req -x509 -key ca.key -subj /CN=ca -out ca.pem {ca}"));
        files.run("req -new -key own.key -subj /O=Shop/CN=own -out own.csr");
        files.run(&format!("x509 -req -in own.csr -CA ca.pem -CAkey ca.key -out own.pem {own}"));
        files
    }

    fn openssl(&self, arguments: &str) -> Command {
        let mut command = Command::new("openssl");
        command.args(arguments.split_whitespace()).current_dir(&self.0).stdin(Stdio::null());
        command
    }

    fn run(&self, arguments: &str) {
        let output = self.openssl(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// A server with another authority's certificate, which trusts these files' clients.
    fn verifier(&self, target: Target) -> Process {
        let config = format!("tls {{ {TLS_FILES}, verify: true, handshake_first: true }}");
        Authority::default()
            .equip(target.config(config))
            .file("ca.pem", self.read("ca.pem"))
            .start()
    }

    /// Whether `server` greets `openssl s_client` when that presents `own.pem`.
    fn is_greeted(&self, server: &Process, version: &str) -> bool {
        // The unknown operation makes the server hang up, which ends the client.
        fs::write(self.0.path().join("input"), "BYE\r\n").unwrap();
        let arguments = format!(
            "s_client -quiet {version} -cipher DEFAULT@SECLEVEL=0 -cert own.pem -key own.key -connect {}",
            server.address()
        );
        let input = fs::File::open(self.0.path().join("input")).unwrap();
        self.openssl(&arguments).stdin(input).output().unwrap().stdout.starts_with(b"INFO ")
    }
}

fn usual_recipes_work(target: Target) {
    let [p256, p384, p521] = ["P-256", "P-384", "P-521"].map(|curve| format!("{EC}{curve}"));
    let (rsa, ed25519) = (format!("{RSA}2048"), "genpkey -algorithm ED25519");
    let pss = format!("{PSS}digest -sha384");
    for (keys, ca, own, conversion) in [
        ([&*rsa, &rsa], "", "", "rsa -traditional"),
        ([&rsa, &p256], "-sha1", &*pss, "ec -no_public"),
        ([&p256, &p384], SPIFFE, "-sha512", "ec -no_public"),
        ([&p384, &p521], "", "-sha512", "ec -no_public"),
        ([&p521, &p521], "", "", "pkey"),
        ([&p521, &p256], "", "-sha512", "ec -conv_form compressed"),
        ([ed25519, ed25519], "", "", "pkey"),
    ] {
        let files = Files::new(keys, ca, &format!("-extfile host {own}"));
        files.run(&format!("{conversion} -in own.key -out server.key"));
        let [chain, key, trusted] = ["own.pem", "server.key", "ca.pem"].map(|it| files.read(it));
        assert_cluster_forms(target, [&chain, &key, &trusted]);
        let launch =
            target.config(format!("tls {{ {TLS_FILES}, verify: true, handshake_first: true }}"));
        let server = launch
            .file("server.pem", chain)
            .file("server.key", key)
            .file("ca.pem", trusted)
            .start();
        for version in ["-tls1_2", "-tls1_3"] {
            assert!(files.is_greeted(&server, version), "{keys:?} {own} {version}");
        }
    }
    // Without extensions, OpenSSL before 3.2 writes version 1.
    let files = Files::new([&rsa, &p256], "", "");
    assert!(files.is_greeted(&files.verifier(target), "-tls1_3"));
    let files = Files::new([&p256, &p256], &format!("-addext {HOST}"), "");
    let (file, key) = (files.read("ca.pem"), files.read("ca.key"));
    assert_cluster_forms(target, [&file, &key, &file]);
}

fn weak_and_rare_algorithms_are_refused_by_name(target: Target) {
    let [p224, p256, koblitz] = ["P-224", "P-256", "secp256k1"].map(|curve| format!("{EC}{curve}"));
    let [small, rsa] = [1024, 2048].map(|bits| format!("{RSA}{bits}"));
    for (keys, own, cause, reference_admits) in [
        ([&*rsa, &p256], "-sha1", "signed with SHA-1", false),
        ([&rsa, &p256], "-md5", "signed with MD5", false),
        ([&p256, &p256], "-sha224", "signed with SHA-224", false),
        ([&rsa, &p256], &format!("{PSS}max"), "a salt as long as the hash", false),
        ([&koblitz, &p256], "", "a key on the curve 1.3.132.0.10", false),
        (["genpkey -algorithm ED448", &p256], "", "a key of type 1.3.101.113", false),
        ([&p224, &p256], "", "a key on the curve 1.3.132.0.33", true),
        ([&small, &p256], "", "\"CN=ca\" has an RSA key of 1024 bits", true),
        ([&p256, &small], "", "\"CN=own,O=Shop\" has an RSA key of 1024 bits", true),
    ] {
        let files = Files::new(keys, "", own);
        // The Go server does not start with a `ca_file` of which it can read nothing.
        fs::write(
            files.0.path().join("ca.pem"),
            files.read("ca.pem") + &Authority::default().pem(),
        )
        .unwrap();
        let (server, is_reference) = (files.verifier(target), target == Target::Reference);
        assert_eq!(
            files.is_greeted(&server, "-tls1_3"),
            is_reference && reference_admits,
            "{cause}"
        );
        if !is_reference {
            server.wait_for_log(cause);
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn own_key_that_cannot_sign_stops_the_start_with_its_cause() {
    let p256 = format!("{EC}P-256");
    for (key, cause) in [
        (format!("{RSA}1024"), "has an RSA key of 1024 bits"),
        (format!("{EC}secp256k1"), "has a key on the curve 1.3.132.0.10"),
        (format!("{p256} -pkeyopt ec_param_enc:explicit"), "explicit curve parameters"),
    ] {
        let files = Files::new([&p256, &key], "", "");
        let launch = Target::Tokio.config("tls { cert_file: own.pem, key_file: own.pem }");
        let log = launch.file("own.pem", files.read("own.pem") + &files.read("own.key")).refused();
        assert!(log.contains(cause), "{log}");
    }
}

macro_rules! with_openssl {
    ($($name:ident),+) => {
        $(mod $name {
            natsd_e2e::target_tests!($name: #[ignore = "needs openssl"] natsd Tokio,
                #[ignore = "needs openssl and nats-server"] reference Reference);
        })+
    };
}

with_openssl!(usual_recipes_work, weak_and_rare_algorithms_are_refused_by_name);
