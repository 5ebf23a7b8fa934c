//! Uses the stable API as a program that depends only on this crate would. This file must compile
//! with every release.

use std::error::Error;
use std::panic::UnwindSafe;
use std::time::Duration;

use futures_lite::FutureExt;
use futures_lite::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use futures_lite::stream::StreamExt;
use nats_runtime_tokio::config::{
    Account, AccountJetStream, ConfigError, Destination, Export, FullResolver, Import, LeafRemote,
    LeafUser, LogFormat, Mapping, Permissions, Resolver, Responses, ShareKind, Tls, TlsCertificate,
    TlsStart, TlsVersion, User, WebSocket,
};
use nats_runtime_tokio::protocol::{Connect, Info};
use nats_runtime_tokio::{
    CloseReason, ConnectionId, ConnectionReport, MemoryStream, Options, ReloadError, Server,
    StartError, Stats, Time, Tokio, Traffic,
};

const CONFIG: &str = r#"
    log_format: json
    jetstream { store_dir: data }
    tls { certs: [{ cert_file: c, key_file: k }], min_version: "1.3", handshake_first: true }
    websocket { port: 8080, no_tls: true }
    mappings { old: new }
    accounts {
        A { jetstream: enabled, exports: [{ stream: news }] }
        B {
            imports: [{ stream: { account: A, subject: news } }]
            users: [{ user: u, pass: p, permissions: { publish: x, allow_responses: true } }]
        }
    }
    leafnodes {
        authorization { users: [{ user: leaf, pass: p, account: A }] }
        remotes: [{ url: "nats://127.0.0.1:7422" }]
    }
    resolver { type: full, dir: jwts }
"#;

#[test]
fn options_set_in_code_equal_those_read_from_text() -> Result<(), ConfigError> {
    let mut options = Options::default();
    options.process.log.format = LogFormat::Json;
    options.jetstream.enabled = true;
    options.jetstream.store_dir = Some("data".into());

    let tls = options.tls.insert(Tls::default());
    tls.certificates.push(TlsCertificate::new("c", "k"));
    (tls.min_version, tls.start) = (TlsVersion::V1_3, TlsStart::First);
    let websocket = options.websocket.insert(WebSocket::default());
    (websocket.port, websocket.no_tls) = (8080, true);
    options.mappings.push(Mapping::new("old", vec![Destination::new("new", 100)]));

    let [mut exporter, mut importer] = ["A", "B"].map(Account::new);
    exporter.jetstream = Some(AccountJetStream::default());
    exporter.exports.push(Export::new(ShareKind::Stream, "news"));
    importer.imports.push(Import::new(ShareKind::Stream, "A", "news"));
    let mut user = User::with_password("u", "p");
    let permissions = user.permissions.insert(Permissions::default());
    permissions.publish.allow.push("x".into());
    permissions.responses = Some(Responses::default());
    importer.users.push(user);
    options.accounts = vec![exporter, importer];

    let leaf = LeafUser::new(User::with_password("leaf", "p"), "A");
    options.leafnodes.authorization.users.push(leaf);
    options.leafnodes.remotes.push(LeafRemote::new(["nats://127.0.0.1:7422".parse()?]));
    options.trust.resolver = Some(Resolver::Full(FullResolver::new("jwts")));

    assert_eq!(options, CONFIG.parse()?);
    Ok(())
}

#[tokio::test]
async fn connection_report_types_are_exported() -> Result<(), Box<dyn Error>> {
    let mut options = Options::ephemeral();
    options.authorization.users.push(User::with_password("ann", "secret"));
    let server = Server::start(Tokio::current(), options)?;
    let Info { auth_required, .. } = server.info();
    assert!(auth_required);

    let mut login = Connect::default();
    (login.user, login.pass, login.verbose) = ("ann".into(), "secret".into(), false);
    let mut client = BufReader::new(server.connect_in_memory());
    let input = [b"CONNECT ", &login.to_json()[..], b"\r\nPUB a 2\r\nhi\r\nPING\r\n"].concat();
    client.write_all(&input).await?;
    assert_eq!((&mut client).lines().nth(1).await.transpose()?.as_deref(), Some("PONG"));
    server.shutdown().await;

    let report: ConnectionReport = server.closed_connections().remove(0);
    let (id, received): (ConnectionId, Traffic) = (report.id, report.received);
    let (closed, reason): (Time, CloseReason) =
        report.closed.ok_or("the connection is still open")?;
    let Stats { started, .. } = server.stats();
    assert_eq!((report.user(), received.bytes, reason), ("ann", 2, CloseReason::ServerShutdown));
    assert!(id.cid() > 0 && started <= closed);
    Ok(())
}

#[tokio::test]
async fn one_embedded_server_can_be_the_leaf_of_another() -> Result<(), Box<dyn Error>> {
    let options = "listen: '127.0.0.1:-1', leafnodes { listen: '127.0.0.1:-1' }".parse()?;
    let hub = Server::start(Tokio::current(), options)?;
    let mut options = Options::ephemeral();
    let url = hub.leafnode_url().ok_or("the hub has no leaf node listener")?;
    options.leafnodes.remotes.push(LeafRemote::new([url.parse()?]));
    let leaf = Server::start(Tokio::current(), options)?;

    let (mut subscriber, mut publisher) =
        (BufReader::new(hub.connect_in_memory()), leaf.connect_in_memory());
    subscriber.write_all(b"CONNECT {\"verbose\":false}\r\nSUB a 1\r\n").await?;
    publisher.write_all(b"CONNECT {\"verbose\":false}\r\n").await?;
    let publish = async {
        for _ in 0..3000 {
            publisher.write_all(b"PUB a 0\r\n\r\n").await?;
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(None)
    };
    let received = async { subscriber.lines().nth(1).await.transpose() }.or(publish).await?;
    assert_eq!(received.as_deref(), Some("MSG a 1 0"));
    Ok(())
}

// Auto traits are part of the API, so check that the public types keep them.
const _: fn(Server) = |server| {
    fn assert_send_sync<T: Send + Sync + Unpin + 'static>() {}
    fn assert_plain_data<T: Send + Sync + Clone + UnwindSafe>() {}
    fn assert_send_future(_: impl Future + Send) {}

    assert_send_sync::<(Server, MemoryStream, StartError, ReloadError, ConnectionReport)>();
    assert_plain_data::<(Options, ConfigError, Stats, Info)>();
    assert_send_future(server.shutdown());
    assert_send_future(server.lame_duck());
};
