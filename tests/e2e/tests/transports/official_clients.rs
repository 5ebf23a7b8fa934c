//! The official clients, each over every transport that it supports.

use std::path::Path;
use std::process::Command;

use natsd_e2e::Target;
use natsd_e2e::pki::{Authority, Identity, TLS_FILES, cert_params};

use crate::websocket;

natsd_e2e::on_every_server!(rust_client_connects);

/// Generates the tests for a client script. They run only with `-- --ignored`.
macro_rules! script_tests {
    ($($name:ident: $reason:literal),+) => {
        $(mod $name {
            natsd_e2e::target_tests!($name: #[ignore = $reason] tokio Tokio,
                #[ignore = $reason] smol Smol, #[ignore = $reason] async_std AsyncStd);
        })+
    };
}

script_tests!(
    python_client_connects: "needs Python and tests/client-scripts/setup.sh",
    node_client_connects: "needs Node and tests/client-scripts/setup.sh",
    browser_connects: "needs Chromium, Node and tests/client-scripts/setup.sh"
);

/// The transport that a server is configured for. The variant's name is passed to the scripts.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Transport {
    Tcp,
    Tls,
    TlsFirst,
    TlsVerify,
    Ws,
    Wss,
}

/// Starts a server for each of `transports`, and calls `connect` with its URL and its directory.
fn for_each_transport(
    target: Target,
    transports: &[Transport],
    connect: impl Fn(Transport, &str, &Path),
) {
    let authority = Authority::default();
    let Identity { cert, key } = authority.issue(&cert_params("client", &[]));
    let tls = |keys| format!("tls {{ {TLS_FILES}, timeout: 600\n{keys} }}");
    let ws = |keys| {
        websocket::config(&format!("compression: true, origin: 'http://localhost'\n{keys}"), "")
    };
    for &transport in transports {
        let (scheme, config) = match transport {
            Transport::Tcp => ("nats", "debug: true".into()),
            Transport::Tls => ("tls", tls("")),
            Transport::TlsFirst => ("tls", tls("handshake_first: true")),
            Transport::TlsVerify => ("tls", tls("verify: true")),
            Transport::Ws => ("ws", ws(String::new())),
            Transport::Wss => ("wss", ws(tls(""))),
        };
        let launch = authority.with_tls_files(target.config(config));
        let server = launch.file("client.pem", &cert).file("client.key", &key).start();
        let address = match transport {
            Transport::Ws | Transport::Wss => websocket::address(&server),
            _ => server.address(),
        };
        connect(transport, &format!("{scheme}://{address}"), &server.path(""));
    }
}

fn run_script(target: Target, program: &str, script: &str, transports: &[Transport]) {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../client-scripts").join(script);
    for_each_transport(target, transports, |transport, url, dir| {
        let mut command = Command::new(program);
        command.arg(&script).args([url, &format!("{transport:?}")]).current_dir(dir);
        let output = command.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && output.stdout == b"ok\n", "{transport:?}: {errors}");
    });
}

const ALL: &[Transport] = &[
    Transport::Tcp,
    Transport::Tls,
    Transport::TlsFirst,
    Transport::TlsVerify,
    Transport::Ws,
    Transport::Wss,
];

fn python_client_connects(target: Target) {
    run_script(target, "python3", "transports.py", ALL);
}

fn node_client_connects(target: Target) {
    run_script(
        target,
        "node",
        "transports.js",
        &[Transport::Tcp, Transport::Tls, Transport::TlsFirst, Transport::TlsVerify],
    );
}

fn browser_connects(target: Target) {
    run_script(target, "node", "websocket-browser.js", &[Transport::Ws, Transport::Wss]);
}

fn rust_client_connects(target: Target) {
    for_each_transport(target, ALL, |transport, url, dir| {
        let mut options =
            async_nats::ConnectOptions::new().connection_timeout(natsd_e2e::WAIT_TIMEOUT);
        if !matches!(transport, Transport::Tcp | Transport::Ws) {
            options = options
                .add_root_certificates(dir.join("ca.pem"))
                .add_client_certificate(dir.join("client.pem"), dir.join("client.key"));
        }
        if transport == Transport::TlsFirst {
            options = options.tls_first();
        }
        natsd_e2e::block_on(async {
            let client = options.connect(url).await.unwrap();
            let mut messages = client.subscribe("echo").await.unwrap();
            let payload = "0123456789".repeat(50_000);
            client.publish("echo", payload.clone().into()).await.unwrap();
            let message = futures_lite::StreamExt::next(&mut messages).await.unwrap();
            assert!(message.payload == payload, "{transport:?}");
        });
    });
}
