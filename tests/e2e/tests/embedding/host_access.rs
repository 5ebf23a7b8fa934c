//! A runtime that replaces the machine's files, names and figures.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nats_runtime_smol::Smol;
use nats_runtime_tokio::config::{LeafRemote, Store, Tls};
use nats_runtime_tokio::runtime::{
    BoxFuture, Directory, Disk, Listener, MemoryDisk, ProcessLimits, ProcessUsage, Socket, TimeZone,
};
use nats_runtime_tokio::{Runtime, Tokio};
use natsd_e2e::jwt::{Operator, credentials_file, user_jwt};
use natsd_e2e::{Api, Client, Options, Server, Target, WAIT_TIMEOUT, block_on, rust_client};
use nkeys::KeyPair;
use serde_json::json;

use crate::{report, with_jetstream};

/// Has sockets, timers and tasks from smol, and nothing else of the machine.
#[derive(Debug, Clone, Default)]
struct Mock {
    files: Files,
    disk: Option<MemoryDisk>,
    lookups: Arc<AtomicUsize>,
    /// Name lookups wait while this is locked.
    dns: Arc<Mutex<()>>,
}

#[derive(Debug, Clone, Default)]
struct Files(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

impl Directory for Files {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().unwrap().keys().cloned().collect())
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        self.0.lock().unwrap().get(name).cloned().ok_or(ErrorKind::NotFound.into())
    }

    fn write(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        self.0.lock().unwrap().insert(name.into(), contents.into());
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.write(to, &self.read(from)?)?;
        self.remove(from)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().unwrap().remove(name).map(drop).ok_or(ErrorKind::NotFound.into())
    }
}

impl Runtime for Mock {
    fn spawn(&self, task: BoxFuture<()>) {
        Smol::global().spawn(task);
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        Smol::global().spawn_blocking(job);
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        Smol::global().sleep_until(deadline)
    }

    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        Smol::global().listen(address)
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>> {
        Smol::global().connect(address)
    }

    fn resolve(&self, _: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        self.lookups.fetch_add(1, SeqCst);
        drop(self.dns.lock());
        Ok(vec![(Ipv4Addr::LOCALHOST, port).into()])
    }

    fn open_disk(&self, _: &Path) -> io::Result<Box<dyn Disk>> {
        Ok(Box::new(self.disk.clone().ok_or(io::Error::other("there is no disk"))?))
    }

    fn temporary_folder(&self) -> io::Result<Box<dyn AsRef<Path> + Send + Sync>> {
        Ok(Box::new("mock"))
    }

    fn open_directory(&self, _: &Path) -> io::Result<Box<dyn Directory>> {
        Ok(Box::new(self.files.clone()))
    }

    fn read_file(&self, path: &Path) -> io::Result<Vec<u8>> {
        self.files.read(path.to_str().unwrap())
    }

    fn time_zone(&self, name: Option<&str>) -> io::Result<TimeZone> {
        match name {
            Some("Mock/Zone") => TimeZone::from_posix("MCK-3"),
            _ => Err(ErrorKind::NotFound.into()),
        }
    }

    fn process_limits(&self) -> ProcessLimits {
        let mut limits = ProcessLimits::default();
        (limits.memory, limits.cores) = (Some(4 << 30), 77.try_into().unwrap());
        limits
    }

    fn process_usage(&self) -> ProcessUsage {
        let mut usage = ProcessUsage::default();
        (usage.memory, usage.cpu_time) = (1234, Duration::from_secs(5));
        usage
    }
}

#[test]
fn runtime_is_chosen_at_run_time() {
    block_on(async {
        let runtimes: [Box<dyn Runtime>; 2] =
            [Box::new(Tokio::current()), Box::new(Smol::global())];
        for runtime in runtimes {
            let server = Server::start(runtime, Options::isolated()).unwrap();
            rust_client::connect(server.url()).await.flush().await.unwrap();
        }
    });
}

#[tokio::test]
async fn disk_time_zones_and_figures_come_from_the_runtime() {
    let mock: Arc<dyn Runtime> =
        Arc::new(Mock { disk: Some(MemoryDisk::new(400 << 20)), ..Mock::default() });
    let server = Server::start(mock, with_jetstream()).unwrap();
    let varz = report(&server, "/varz").await;
    assert_eq!([&varz["mem"], &varz["cores"]], [1234, 77]);
    let config = &varz["jetstream"]["config"];
    assert_eq!([&config["max_memory"], &config["max_storage"]], [3_u64 << 30, 300 << 20]);
    assert_eq!(config["store_dir"], "mock/jetstream");

    let mut client = Client::connect(server.address());
    client.ok(
        "STREAM.CREATE.S",
        json!({"name": "S", "subjects": ["S.*"], "allow_msg_schedules": true}),
    );
    let jetstream = rust_client::jetstream(server.url(), None).await;
    for (zone, is_known) in [("Mock/Zone", true), ("Asia/Tokyo", false)] {
        let mut headers = async_nats::HeaderMap::new();
        headers.insert("Nats-Schedule", "0 0 12 * * *");
        headers.insert("Nats-Schedule-Target", "S.target");
        headers.insert("Nats-Schedule-Time-Zone", zone);
        let ack =
            jetstream.publish_with_headers("S.daily", headers, "".into()).await.unwrap().await;
        assert_eq!(ack.is_ok(), is_known, "{zone}: {ack:?}");
    }
}

#[test]
fn store_in_memory_opens_no_disk() {
    let mut options = with_jetstream();
    let error = Server::start(Mock::default(), options.clone()).unwrap_err();
    assert_eq!(error.to_string(), "Can't start JetStream: there is no disk");
    options.jetstream.store = Store::Memory { capacity: Store::MIN_CAPACITY };
    let server = Server::start(Mock::default(), options).unwrap();
    Client::connect(server.address()).ok("STREAM.CREATE.S", json!({"name": "S"}));
}

#[tokio::test]
async fn names_and_certificates_come_from_the_runtime() {
    let mock = Mock::default();
    let certified = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    mock.files.write("cert", certified.cert.pem().as_bytes()).unwrap();
    mock.files.write("key", certified.signing_key.serialize_pem().as_bytes()).unwrap();
    let mut options = Options::isolated();
    (options.leafnodes.host, options.leafnodes.port) = ("hub.invalid".into(), Some(0));
    let tls = options.leafnodes.tls.insert(Tls::new("cert", "key"));
    tls.timeout = WAIT_TIMEOUT;
    let hub = Server::start(mock.clone(), options).unwrap();

    let url = hub.leafnode_url().unwrap().replace("127.0.0.1", "localhost");
    let mut remote = LeafRemote::new([url.parse().unwrap()]);
    remote.tls.insert(Tls::default()).ca_file = Some("cert".into());
    let mut options = Options::isolated();
    options.leafnodes.remotes.push(remote);
    Server::start(mock, options).unwrap().ready(WAIT_TIMEOUT).await.unwrap();
}

#[tokio::test]
async fn resolver_directory_comes_from_the_runtime() {
    let (mock, operator, account) = (Mock::default(), Operator::new(), KeyPair::new_account());
    let (key, jwt) = (account.public_key(), operator.account(&account, json!({})));
    mock.files.write(&format!("{key}.jwt"), jwt.as_bytes()).unwrap();
    let options = Target::options(&operator.config("{ type: full, dir: mock-jwts }", &[]));
    let server = Server::start(mock.clone(), options).unwrap();

    let user = KeyPair::new_user();
    let creds = credentials_file(&user_jwt(&account, &user.public_key(), json!({})), &user);
    let login = async_nats::ConnectOptions::with_credentials(&creds).unwrap();
    rust_client::connect_with(login, server.url()).await.unwrap();
    assert_eq!(mock.files.read("natsd-format").unwrap(), b"1");
    assert!(!Path::new("mock-jwts").exists());
}

#[test]
fn logins_hold_few_threads_while_dns_does_not_answer_the_url_resolver() {
    let (mock, operator) = (Mock::default(), Operator::new());
    let account_server = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = account_server.local_addr().unwrap().port();
    let config = format!("operator: {}\nresolver: URL(http://name.invalid:{port})", operator.jwt);
    let server = Server::start(mock.clone(), Target::options(&config)).unwrap();
    // The check at the start, and the fetch of the system account, in either order.
    let _requests = [(); 2].map(|()| {
        let (mut socket, _) = account_server.accept().unwrap();
        socket.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").unwrap();
        socket
    });
    Client::dial(server.address()).info();

    let (_stalled, before) = (mock.dns.lock().unwrap(), mock.lookups.load(SeqCst));
    let clients = Vec::from_iter((0..50).map(|_| {
        let user = KeyPair::new_user().public_key();
        let jwt = user_jwt(&KeyPair::new_account(), &user, json!({}));
        let mut client = Client::dial(server.address());
        client.info();
        client.send(format!("CONNECT {}\r\n", json!({"jwt": jwt})));
        client
    }));
    clients.into_iter().for_each(|mut client| client.expect_error("Authorization Violation"));
    let lookups = mock.lookups.load(SeqCst) - before;
    assert!((1..=32).contains(&lookups), "{lookups}");
}
