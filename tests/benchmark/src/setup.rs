//! The configurations that the servers run with.

use std::net::SocketAddr;

use anyhow::Result;

use crate::client::Client;

/// A row's server configuration, and how its clients connect.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Setup {
    /// The text of a configuration file, the same for both servers. `$BENCH_PORT` is the port that
    /// clients connect to, and `$BENCH_IDENTITY` a file with a certificate and its key.
    /// `$BENCH_STORE` is an empty directory, and `$BENCH_MONITOR` the address for `http`.
    pub(crate) config: Option<&'static str>,
    /// The configuration file of a second server, which the subscribers connect to. The first
    /// server listens for the link on `$BENCH_LINK_PORT`, and the second dials `$BENCH_LINK_URL`.
    pub(crate) remote_config: Option<&'static str>,
    /// The number of servers that run `config`, and of replicas of each stream. Each server is named
    /// `$BENCH_NAME` and listens for routes on `$BENCH_LINK_PORT`. `$BENCH_ROUTES` lists them all.
    pub(crate) replicas: usize,
    pub(crate) connect: fn(SocketAddr) -> Result<Client>,
}

impl Setup {
    /// The default configuration, over TCP.
    pub(crate) const PLAIN: Self =
        Self { config: None, remote_config: None, replicas: 1, connect: Client::nats };

    /// Every client is a user with allow and deny lists, which permit all of the benchmark's
    /// subjects.
    pub(crate) const PERMISSIONS: Self = Self {
        config: Some(
            "no_auth_user: load
            authorization { users: [{user: load, password: pw, permissions: {
                publish: {allow: ['bench', 'device.>', 'orders.*', '_INBOX.>'], deny: ['device.secret.>']}
                subscribe: {allow: ['bench', 'device.>', 'orders.*', '_INBOX.>'], deny: ['device.secret.>']}
            }}] }",
        ),
        ..Self::PLAIN
    };

    pub(crate) const TLS: Self = Self {
        config: Some("tls { cert_file: $BENCH_IDENTITY, key_file: $BENCH_IDENTITY }"),
        connect: Client::tls,
        ..Self::PLAIN
    };

    pub(crate) const WEBSOCKET: Self = Self {
        config: Some("websocket { host: '127.0.0.1', port: $BENCH_PORT, no_tls: true }"),
        connect: Client::websocket,
        ..Self::PLAIN
    };

    pub(crate) const SECURE_WEBSOCKET: Self = Self {
        config: Some(
            "websocket { host: '127.0.0.1', port: $BENCH_PORT
                tls { cert_file: $BENCH_IDENTITY, key_file: $BENCH_IDENTITY } }",
        ),
        connect: Client::secure_websocket,
        ..Self::PLAIN
    };

    pub(crate) const ROUTE: Self = Self {
        config: Some("cluster { name: bench, host: '127.0.0.1', port: $BENCH_LINK_PORT }"),
        remote_config: Some(
            "cluster { name: bench, listen: '127.0.0.1:-1', routes: [$BENCH_LINK_URL] }",
        ),
        ..Self::PLAIN
    };

    /// Compression is off, because the reference server would otherwise compress leaf traffic.
    pub(crate) const LEAF: Self = Self {
        config: Some("leafnodes { host: '127.0.0.1', port: $BENCH_LINK_PORT, compression: off }"),
        remote_config: Some("leafnodes { remotes: [{ url: $BENCH_LINK_URL }] }"),
        ..Self::PLAIN
    };

    /// Two clusters of one server each. The first learns of the second when that one dials it.
    pub(crate) const GATEWAY: Self = Self {
        config: Some("gateway { name: east, host: '127.0.0.1', port: $BENCH_LINK_PORT }"),
        remote_config: Some(
            "gateway { name: west, listen: '127.0.0.1:-1'
                gateways: [{ name: east, url: $BENCH_LINK_URL }] }",
        ),
        ..Self::PLAIN
    };
}
