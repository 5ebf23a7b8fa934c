//! OpenSSL as the responder and as the client.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use natsd_e2e::Target;
use natsd_e2e::pki::{Authority, TLS_FILES};

use super::responder::{Answer, Responder};
use super::with_files;

/// Runs `openssl` in `dir`, and returns its output.
fn openssl(dir: &Path, arguments: &str, input: &[u8]) -> Vec<u8> {
    let mut command = Command::new("openssl");
    command.args(arguments.split_whitespace()).current_dir(dir);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap().stdout
}

#[test]
#[ignore = "needs openssl and nats-server"]
fn openssl_gets_a_staple_resumes_and_is_refused_once_revoked() {
    let (authority, responder) = (Authority::default(), Responder::start());
    let dir = tempfile::tempdir().unwrap();
    let write = |name, text: &str| fs::write(dir.path().join(name), text).unwrap();
    let identity = authority.issue(&responder.params(2));
    write("client.pem", &(identity.cert + &identity.key));
    write("ca.pem", &(authority.pem() + &authority.key().serialize_pem()));
    let path = dir.path().to_owned();
    let sign = Answer::Program(Arc::new(move |request| {
        let arguments = "ocsp -index index -CA ca.pem -rsigner ca.pem -ndays 1 -reqin - -respout -";
        openssl(&path, arguments, request)
    }));
    responder.set(1, sign.clone());
    responder.set(2, sign);
    let set_client_status = |status, date| {
        let server = "V\t491231000000Z\t\t01\tunknown\t/CN=1\n";
        write("index", &format!("{server}{status}\t491231000000Z\t{date}\t02\tunknown\t/CN=2\n"));
    };
    let config = format!(
        "ocsp {{ mode: always }}, ocsp_cache: false, authorization {{}}
         tls {{ {TLS_FILES}, handshake_first: true, verify: true, ocsp_peer {{ verify: true, ca_timeout: 60 }} }}"
    );
    for (target, version) in
        [Target::Tokio, Target::Reference].into_iter().flat_map(|it| [(it, 2), (it, 3)])
    {
        set_client_status("V", "");
        let own = authority.issue(&responder.params(1));
        let server = with_files(target.config(&config), &authority, &own).start();
        let connect = |session: &str| {
            let arguments = format!(
                "s_client -connect {} -tls1_{version} -status -ign_eof -CAfile ca.pem -cert client.pem {session}",
                server.address()
            );
            // The unknown operation makes the server close the connection.
            String::from_utf8(openssl(dir.path(), &arguments, b"CONNECT {}\r\nPING\r\nEND\r\n"))
                .unwrap()
        };
        let first = connect("-sess_out session");
        assert!(first.contains("Cert Status: good") && first.contains("INFO {"), "{first}");
        let second = connect("-sess_in session");
        assert!(second.contains("Reused, TLS") && second.contains("INFO {"), "{second}");
        set_client_status("R", "200101000000Z,keyCompromise");
        assert!(!connect("-sess_in session").contains("INFO {"));
        server.wait_for_log("client not OCSP valid");
    }
}
