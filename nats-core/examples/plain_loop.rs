//! A NATS server with JetStream from one thread and a poll loop, with no async runtime.
//!
//! `cargo run -p nats-core --features jetstream --example plain_loop [ADDRESS]`

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::io::{self, ErrorKind, Read, Write};
use std::mem;
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use nats_core::config::Options;
use nats_core::disk::MemoryDisk;
use nats_core::{CloseReason, ConnectionId, Event, Outcome, Server, Task, Time};

const LISTENER: Token = Token(0);

fn main() -> Result<(), Box<dyn Error>> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:4222".into());
    let driver = Driver::bind(address.parse()?)?;
    println!("listening on nats://{}", driver.listener.local_addr()?);
    Ok(driver.run()?)
}

struct Driver {
    server: Server,
    /// Implement `Disk` on files for streams that outlive the process.
    disk: MemoryDisk,
    poll: Poll,
    listener: TcpListener,
    clients: BTreeMap<Token, (ConnectionId, TcpStream)>,
    /// Sockets that may have more input. mio is edge-triggered, so it does not report them again.
    readable: BTreeSet<Token>,
    /// The start time on the monotonic clock and as a date. The system clock alone could go back.
    epoch: (Instant, Time),
}

impl Driver {
    fn bind(address: SocketAddr) -> Result<Self, Box<dyn Error>> {
        let poll = Poll::new()?;
        let mut listener = TcpListener::bind(address)?;
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;

        let mut options = Options::default();
        options.host = address.ip().to_string();
        options.port = listener.local_addr()?.port();
        options.jetstream.enabled = true;
        let mut seed = [0; 32];
        getrandom::getrandom(&mut seed).map_err(|error| error.to_string())?;
        let epoch = (Instant::now(), Time::UNIX_EPOCH + SystemTime::UNIX_EPOCH.elapsed()?);
        let disk = MemoryDisk::new(1 << 30);
        let server = Server::with_disk(options, seed, &disk, epoch.1)?;
        Ok(Self {
            server,
            disk,
            poll,
            listener,
            clients: BTreeMap::new(),
            readable: BTreeSet::new(),
            epoch,
        })
    }

    fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(256);
        let mut buffer = vec![0; 64 << 10];
        loop {
            let timeout = self.timeout();
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            for token in events.iter().map(|event| event.token()) {
                if token == LISTENER {
                    self.accept()?;
                } else {
                    self.readable.insert(token);
                    self.write(token);
                }
            }
            // One read per socket, so that no client starves.
            for token in mem::take(&mut self.readable) {
                self.read(token, &mut buffer);
            }
            self.server.handle_timeout(self.now());
            self.run_jobs();
            while let Some(id) = self.server.poll_ready() {
                self.write(token_of(id));
                // A write may end a connection, and its disconnect event may be stored in a stream.
                self.run_jobs();
            }
            while let Some(event) = self.server.poll_event() {
                if let Event::Log { level, line, .. } = event {
                    eprintln!("{level:?}: {line}");
                }
            }
        }
    }

    fn now(&self) -> Time {
        self.epoch.1 + self.epoch.0.elapsed()
    }

    /// Runs the jobs inline. With bcrypt hashes or a real disk, run them on other threads instead.
    fn run_jobs(&mut self) {
        while let Some(job) = self.server.poll_job() {
            let outcome = match job.task {
                Task::Compute(computation) => computation.run(),
                _ => Outcome::Failed("this loop only computes".into()),
            };
            self.server.handle_outcome(job.id, outcome, self.now());
        }
        while let Some(job) = self.server.poll_disk_job() {
            self.server.handle_disk_outcome(job.run(&self.disk), self.now());
        }
    }

    /// How long to wait for the sockets.
    fn timeout(&self) -> Option<Duration> {
        let mut readable = self.readable.iter().filter_map(|token| self.clients.get(token));
        if !readable.any(|(id, _)| self.server.wants_input(*id)) {
            self.server.poll_timeout().map(|due| due - self.now())
        } else if self.server.is_congested() {
            Some(Server::MAX_PAUSE)
        } else {
            Some(Duration::ZERO)
        }
    }

    /// Accepts until the listener would block or fails. After a failure, the next incoming
    /// connection triggers another attempt.
    fn accept(&mut self) -> io::Result<()> {
        while let Ok((mut socket, address)) = self.listener.accept() {
            let id = self.server.accept(Some(address), self.now());
            let interest = Interest::READABLE | Interest::WRITABLE;
            self.poll.registry().register(&mut socket, token_of(id), interest)?;
            // This fails only if the client has disconnected, which the first read detects.
            let _ = socket.set_nodelay(true);
            self.clients.insert(token_of(id), (id, socket));
        }
        Ok(())
    }

    fn read(&mut self, token: Token, buffer: &mut [u8]) {
        let now = self.now();
        let Some((id, socket)) = self.clients.get_mut(&token) else { return };
        if !self.server.wants_input(*id) {
            self.readable.insert(token);
            return;
        }
        match socket.read(buffer) {
            Ok(0) => self.server.handle_close(*id, CloseReason::ClientClosed, now),
            Ok(len) => {
                self.server.handle_input(*id, &buffer[..len], now);
                self.readable.insert(token);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(_) => self.server.handle_close(*id, CloseReason::ReadError, now),
        }
    }

    fn write(&mut self, token: Token) {
        let now = self.now();
        let Some((id, socket)) = self.clients.get_mut(&token) else { return };
        self.server.write_with(*id, now, |bytes| match socket.write(bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Some(0),
            written => written.ok(),
        });
        if !self.server.is_open(*id) {
            self.clients.remove(&token);
        }
    }
}

/// Client ids start at 1, so no client has the listener's token.
fn token_of(id: ConnectionId) -> Token {
    Token(id.cid() as usize)
}

#[test]
fn routes_more_than_the_socket_buffers_hold_and_closes_on_bad_input() {
    use std::io::{BufRead, BufReader};

    let driver = Driver::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = driver.listener.local_addr().unwrap();
    std::thread::spawn(|| driver.run());
    let session = |input: &str| {
        let mut socket = std::net::TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let input = format!("CONNECT {{\"verbose\":false}}\r\n{input}");
        socket.write_all(input.as_bytes()).unwrap();
        BufReader::new(socket).lines().map(Result::unwrap).skip(1)
    };

    let mut subscriber = session("SUB big 1\r\nPING\r\n");
    assert_eq!(subscriber.next().unwrap(), "PONG");
    let payload = "x".repeat(1_000_000);
    let publisher = session(&(format!("PUB big 1000000\r\n{payload}\r\n").repeat(16) + "?"));
    assert_eq!(publisher.collect::<Vec<_>>(), ["-ERR 'Unknown Protocol Operation'"]);
    assert!(subscriber.take(32).eq(["MSG big 1 1000000", &payload].repeat(16)));
}
