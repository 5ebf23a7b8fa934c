//! Certificate chain validation: a table of chains, tested on each listener and each kind of
//! outbound connection. The result does not depend on the runtime, so natsd runs only on tokio.

mod cert_spec;
mod der;
mod identities;
mod key;
mod name_constraints;
mod openssl;
mod rows;
mod table;

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, LazyLock};

use natsd_e2e::pki::rustls::sign::{CertifiedKey, SingleCertAndKey};
use natsd_e2e::pki::rustls::version::{TLS12, TLS13};
use natsd_e2e::pki::rustls::{self, ServerConfig, ServerConnection, SupportedProtocolVersion};
use natsd_e2e::pki::{Authority, TLS_FILES, TlsStream, tls_connect};
use natsd_e2e::{
    Client, Process, Target, WAIT_TIMEOUT, eventually, free_port, on_both_servers, websocket,
};

use self::key::Key;
use self::table::{Outcome, Row, Table};
use crate::keys::pem;

on_both_servers!(
    listeners_validate_client_certificate_chains,
    routes_and_leaf_remotes_validate_server_certificate_chains
);

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let mut table = Table::default();
    rows::add_all(&mut table);
    name_constraints::add_all(&mut table);
    table
});

/// How many rows one server dials, to limit the number of open sockets.
const DIALS_AT_ONCE: usize = 40;

fn listeners_validate_client_certificate_chains(target: Target) {
    let (rows, authority) = (Vec::from_iter(&TABLE.0), Authority::default());
    let [websocket, route, leaf] = [(); 3].map(|()| free_port());
    let tls = format!("tls {{ {TLS_FILES}, verify: true }}");
    let config = format!(
        "{tls}
         websocket {{ listen: '127.0.0.1:{websocket}', handshake_timeout: '30s', {tls} }}
         cluster {{ name: c, listen: '127.0.0.1:{route}', {tls} }}
         leafnodes {{ listen: '127.0.0.1:{leaf}', {tls} }}"
    );
    let server =
        authority.with_tls_files(target.config(config)).file("ca.pem", trusted(&rows)).start();
    let upgrade = websocket::request("");
    let mut report = Report::new(target);
    let listeners = [
        ("client", server.address().port(), true, &TLS13, "PING\r\n"),
        ("client, TLS 1.2", server.address().port(), true, &TLS12, "PING\r\n"),
        ("WebSocket", websocket, false, &TLS13, &*upgrade),
        ("route", route, false, &TLS13, ""),
        ("leaf", leaf, true, &TLS13, "PING\r\n"),
    ];
    for (at, (listener, port, sends_info_first, version, request)) in
        listeners.into_iter().enumerate()
    {
        // To save time, the first listener is tested with every row, and the others split the rows
        // between them.
        let step = if at == 0 { 1 } else { listeners.len() - 1 };
        for row in rows.iter().skip(at.saturating_sub(1)).step_by(step) {
            let mut plain = Client::dial(([127, 0, 0, 1], port).into());
            if sends_info_first {
                plain.info();
            }
            let own_port = plain.stream().local_addr().unwrap().port();
            let stream =
                present(plain.into_stream(), &authority, version, &row.presented, &row.key);
            let is_accepted = stream.is_ok_and(|mut stream| {
                stream.write_all(request.as_bytes()).is_ok() && stream.read_exact(&mut [0]).is_ok()
            });
            report.record((listener, own_port), row, row.as_client, is_accepted);
        }
        report.check_log(&server);
    }
    report.assert_clean();
}

fn routes_and_leaf_remotes_validate_server_certificate_chains(target: Target) {
    let mut report = Report::new(target);
    // A route's certificate may match the host of any configured route, so each host gets separate
    // servers.
    for host in ["127.0.0.1", "localhost"] {
        let rows = Vec::from_iter(TABLE.0.iter().filter(|row| row.host == host));
        rows.chunks(DIALS_AT_ONCE).for_each(|rows| dial(target, host, rows, &mut report));
    }
    report.assert_clean();
}

/// Starts a server that dials each of `rows`, as a route with TLS 1.3 and as a hub with TLS 1.2.
fn dial(target: Target, host: &str, rows: &[&Row], report: &mut Report) {
    let bind = || Vec::from_iter(rows.iter().map(|_| TcpListener::bind("127.0.0.1:0").unwrap()));
    let (routes, hubs) = (bind(), bind());
    let url = |it: &TcpListener| format!("'nats://{host}:{}'", it.local_addr().unwrap().port());
    let remote =
        |it| format!("{{ url: {}, tls {{ ca_file: ca.pem, handshake_first: true }} }}", url(it));
    let config = format!(
        "cluster {{ name: c, listen: '127.0.0.1:{}', routes: [{}], tls {{ {TLS_FILES} }} }}
         leafnodes {{ remotes: [{}] }}",
        free_port(),
        Vec::from_iter(routes.iter().map(url)).join(", "),
        Vec::from_iter(hubs.iter().map(remote)).join(", "),
    );
    let launch = Authority::default().with_tls_files(target.config(config));
    let server = launch.file("ca.pem", trusted(rows)).start();
    for (at, row) in rows.iter().enumerate() {
        // In TLS 1.2 a server's key must be on a curve that its client offers for key exchange.
        let older = if row.key.is_p521() { &TLS13 } else { &TLS12 };
        for (kind, listener, version) in [("route", &routes[at], &TLS13), ("hub", &hubs[at], older)]
        {
            let is_accepted = serve(listener, version, row);
            let port = listener.local_addr().unwrap().port();
            report.record((kind, port), row, row.as_server, is_accepted);
        }
    }
    report.check_log(&server);
}

/// Accepts one connection, presents the chain of `row`, and returns whether the handshake
/// succeeded.
fn serve(listener: &TcpListener, version: &'static SupportedProtocolVersion, row: &Row) -> bool {
    listener.set_nonblocking(true).unwrap();
    let mut accepted = None;
    eventually("the server dials", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let (mut stream, _) = accepted.unwrap();
    stream.set_nonblocking(false).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[version])
        .unwrap()
        .with_no_client_auth()
        .with_cert_resolver(resolver(&row.presented, &row.key));
    let outcome = ServerConnection::new(Arc::new(config)).unwrap().complete_io(&mut stream);
    assert!(!outcome.as_ref().is_err_and(|it| it.kind() == ErrorKind::WouldBlock), "{}", row.name);
    outcome.is_ok()
}

/// Runs a client TLS handshake that presents `chain`, without validating it first.
fn present(
    stream: TcpStream,
    server_authority: &Authority,
    version: &'static SupportedProtocolVersion,
    chain: &[Vec<u8>],
    key: &Key,
) -> std::io::Result<TlsStream<TcpStream>> {
    let mut config = server_authority.client_with(&[version], None);
    config.client_auth_cert_resolver = resolver(chain, key);
    tls_connect(stream, config, "localhost")
}

fn resolver(chain: &[Vec<u8>], key: &Key) -> Arc<SingleCertAndKey> {
    let chain = chain.iter().cloned().map(Into::into).collect();
    Arc::new(CertifiedKey::new(chain, key.for_handshakes()).into())
}

fn to_pem<'a>(certificates: impl IntoIterator<Item = &'a Vec<u8>>) -> String {
    certificates.into_iter().map(|der| pem("CERTIFICATE", der.clone())).collect()
}

fn trusted(rows: &[&Row]) -> String {
    let never_empty = Authority::default().pem();
    never_empty + &to_pem(rows.iter().flat_map(|row| &row.trusted))
}

/// Collects the rows with an unexpected outcome, so that one run reports them all.
struct Report {
    target: Target,
    failures: Vec<String>,
    /// For each rejected peer: its port, the cause that the log must contain, and the row's label.
    causes: Vec<(u16, &'static str, String)>,
}

impl Report {
    fn new(target: Target) -> Self {
        Self { target, failures: Vec::new(), causes: Vec::new() }
    }

    fn record(
        &mut self,
        (kind, port): (&str, u16),
        row: &Row,
        expected: Outcome,
        is_accepted: bool,
    ) {
        let is_reference = self.target == Target::Reference;
        let cause = match expected {
            Outcome::Accepted => None,
            Outcome::RejectedByNatsd(_) if is_reference => None,
            Outcome::Rejected(cause) | Outcome::RejectedByNatsd(cause) => Some(cause),
        };
        let label = format!("{kind}: {}", row.name);
        if is_accepted != cause.is_none() {
            self.failures
                .push(format!("{label}: {}", if is_accepted { "accepted" } else { "rejected" }));
        } else if let Some(cause) = cause.filter(|_| !is_reference) {
            self.causes.push((port, cause, label));
        }
    }

    fn check_log(&mut self, server: &Process) {
        let lines_for_port = |log: &str, port: u16| -> String {
            let peer = format!(":{port} - ");
            log.lines().filter(|line| line.contains(&peer) && line.contains("handshake")).collect()
        };
        let mut log = server.log();
        for (port, cause, label) in self.causes.drain(..) {
            if !lines_for_port(&log, port).contains(cause) {
                eventually(&format!("the log names {label}"), || {
                    log = server.log();
                    !lines_for_port(&log, port).is_empty()
                });
            }
            let lines = lines_for_port(&log, port);
            self.failures.extend((!lines.contains(cause)).then(|| format!("{label}: {lines}")));
        }
    }

    fn assert_clean(&self) {
        assert!(
            self.failures.is_empty(),
            "{} are wrong:\n{}",
            self.failures.len(),
            self.failures.join("\n")
        );
    }
}
