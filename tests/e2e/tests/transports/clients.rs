//! The official clients, each over every transport that it has.

use std::path::Path;
use std::process::Command;

use natsd_e2e::Target;
use natsd_e2e::pki::{Authority, Identity, TLS_FILES, named};

use crate::websocket;

natsd_e2e::on_every_server!(rust_client_connects);

/// Makes the tests of a script, which only `-- --ignored` runs.
macro_rules! needing {
    ($($name:ident: $reason:literal),+) => {
        $(mod $name {
            natsd_e2e::target_tests!($name: #[ignore = $reason] tokio Tokio,
                #[ignore = $reason] smol Smol, #[ignore = $reason] async_std AsyncStd);
        })+
    };
}

needing!(
    python_client_connects: "needs Python and tests/clients/setup.sh",
    node_client_connects: "needs Node and tests/clients/setup.sh",
    browser_connects: "needs Chromium, Node and tests/clients/setup.sh"
);

/// What a server is set up for. The scripts are told its name.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Way {
    Tcp,
    Tls,
    TlsFirst,
    TlsVerify,
    Ws,
    Wss,
}

/// Starts a server for each of `ways`, and calls `connect` with its URL and its directory.
fn for_each(target: Target, ways: &[Way], connect: impl Fn(Way, &str, &Path)) {
    let authority = Authority::default();
    let Identity { cert, key } = authority.issue(&named("client", &[]));
    let tls = |keys| format!("tls {{ {TLS_FILES}, timeout: 600\n{keys} }}");
    let ws = |keys| {
        websocket::config(&format!("compression: true, origin: 'http://localhost'\n{keys}"), "")
    };
    for &way in ways {
        let (scheme, config) = match way {
            Way::Tcp => ("nats", "debug: true".into()),
            Way::Tls => ("tls", tls("")),
            Way::TlsFirst => ("tls", tls("handshake_first: true")),
            Way::TlsVerify => ("tls", tls("verify: true")),
            Way::Ws => ("ws", ws(String::new())),
            Way::Wss => ("wss", ws(tls(""))),
        };
        let launch = authority.equip(target.config(config));
        let server = launch.file("client.pem", &cert).file("client.key", &key).start();
        let address = match way {
            Way::Ws | Way::Wss => websocket::address(&server),
            _ => server.address(),
        };
        connect(way, &format!("{scheme}://{address}"), &server.path(""));
    }
}

fn run_script(target: Target, program: &str, script: &str, ways: &[Way]) {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../clients").join(script);
    for_each(target, ways, |way, url, dir| {
        let mut command = Command::new(program);
        command.arg(&script).args([url, &format!("{way:?}")]).current_dir(dir);
        let output = command.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && output.stdout == b"ok\n", "{way:?}: {errors}");
    });
}

const ALL: &[Way] = &[Way::Tcp, Way::Tls, Way::TlsFirst, Way::TlsVerify, Way::Ws, Way::Wss];

fn python_client_connects(target: Target) {
    run_script(target, "python3", "transports.py", ALL);
}

fn node_client_connects(target: Target) {
    run_script(
        target,
        "node",
        "transports.js",
        &[Way::Tcp, Way::Tls, Way::TlsFirst, Way::TlsVerify],
    );
}

fn browser_connects(target: Target) {
    run_script(target, "node", "websocket-browser.js", &[Way::Ws, Way::Wss]);
}

fn rust_client_connects(target: Target) {
    for_each(target, ALL, |way, url, dir| {
        let mut options = async_nats::ConnectOptions::new().connection_timeout(natsd_e2e::PATIENCE);
        if !matches!(way, Way::Tcp | Way::Ws) {
            options = options
                .add_root_certificates(dir.join("ca.pem"))
                .add_client_certificate(dir.join("client.pem"), dir.join("client.key"));
        }
        if way == Way::TlsFirst {
            options = options.tls_first();
        }
        natsd_e2e::block_on(async {
            let client = options.connect(url).await.unwrap();
            let mut messages = client.subscribe("echo").await.unwrap();
            let payload = "0123456789".repeat(50_000);
            client.publish("echo", payload.clone().into()).await.unwrap();
            let message = futures_lite::StreamExt::next(&mut messages).await.unwrap();
            assert!(message.payload == payload, "{way:?}");
        });
    });
}
