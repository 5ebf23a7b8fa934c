//! A mock of the HTTP server behind a URL resolver.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::thread;

use natsd_e2e::jwt::{Operator, claims_of};
use natsd_e2e::pki::{Authority, Identity, localhost};
use nkeys::KeyPair;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::json;

/// Serves `/accounts/KEY`, and `/accounts/` with an empty body.
pub(crate) struct AccountServer {
    pub(crate) address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// By path. A request for `None` is never answered.
    bodies: BTreeMap<String, Option<String>>,
    requests: Vec<String>,
}

fn path(key: &str) -> String {
    format!("/accounts/{key}")
}

impl AccountServer {
    /// A server that has the operator's system account.
    pub(crate) fn start(operator: &Operator) -> Self {
        let server = Self::empty(None);
        server.add(&operator.account(&operator.system, json!({})));
        server
    }

    /// A server with no account, which speaks TLS if there is an `authority` for its certificate.
    pub(crate) fn empty(authority: Option<&Authority>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        server.set("", Some(""));
        let (state, tls) = (server.state.clone(), authority.map(tls_config));
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (state, tls) = (state.clone(), tls.clone());
                thread::spawn(move || match tls.map(|it| ServerConnection::new(it).unwrap()) {
                    Some(session) => serve(StreamOwned::new(session, socket), &state),
                    None => serve(socket, &state),
                });
            }
        });
        server
    }

    pub(crate) fn add(&self, jwt: &str) {
        self.set(claims_of(jwt)["sub"].as_str().unwrap(), Some(jwt));
    }

    /// Sets the body of the response for `key`. With `None`, a request is never answered.
    pub(crate) fn set(&self, key: &str, body: Option<&str>) {
        self.state.lock().unwrap().bodies.insert(path(key), body.map(String::from));
    }

    pub(crate) fn requests_for(&self, account: &KeyPair) -> usize {
        let path = path(&account.public_key());
        self.state.lock().unwrap().requests.iter().filter(|it| **it == path).count()
    }

    /// The configuration of a server that trusts `operator`, and fetches accounts from here.
    pub(crate) fn config(&self, operator: &Operator) -> String {
        let Self { address, .. } = self;
        format!(
            "operator: {}\nauthorization {{}}\nresolver: URL(http://{address}/accounts)\n",
            operator.jwt
        )
    }
}

fn tls_config(authority: &Authority) -> Arc<ServerConfig> {
    let Identity { cert, key } = authority.issue(&localhost());
    let cert = CertificateDer::from_pem_slice(cert.as_bytes()).unwrap();
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
    let provider = authority.client(None).crypto_provider().clone();
    let builder =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    Arc::new(builder.unwrap().with_no_client_auth().with_single_cert(vec![cert], key).unwrap())
}

fn serve(stream: impl Read + Write, state: &Mutex<State>) -> Option<()> {
    let mut stream = BufReader::new(stream);
    let head =
        Vec::from_iter((&mut stream).lines().map_while(|it| it.ok().filter(|it| !it.is_empty())));
    let path = head.first()?.split(' ').nth(1)?;
    let found = {
        let mut state = state.lock().unwrap();
        state.requests.push(path.into());
        state.bodies.get(path).cloned()
    };
    let (status, body) = match found {
        Some(Some(body)) => ("200 OK", body),
        Some(None) => return stream.read(&mut [0]).ok().map(drop),
        None => ("404 Not Found", String::new()),
    };
    let head = format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}", body.len());
    stream.get_mut().write_all(format!("{head}\r\n\r\n{body}").as_bytes()).ok()?;
    stream.get_mut().flush().ok()
}
