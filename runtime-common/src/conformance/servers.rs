//! Checks that run real servers on the runtime.

use std::io;

use futures_lite::future::block_on;

use super::Check;
use super::client::{Client, Received};
use super::harness::{CHECK_LIMIT, Harness, Reply, eventually, on_thread};
use super::pair::MAX_PIECE;
use crate::{Options, Server};

const ADVICE: &str = "Each method passed its own check, so look for a race between threads, or a \
                      limit on tasks, timers or operations in flight. The server's log, which \
                      goes to the `log` crate, may name the cause.";

pub(super) const CHECKS: &[Check] = &[
    Check {
        name: "large_messages",
        rule: "A server delivers messages of 1 MiB to several subscribers.",
        advice: ADVICE,
        run: large_messages,
    },
    Check {
        name: "slow_reader",
        rule: "A subscriber that does not read delays no other client, and later receives all \
               its messages.",
        advice: ADVICE,
        run: slow_reader,
    },
    Check {
        name: "shutdown",
        rule: "`Server::shutdown` delivers the queued messages, closes the connections, and \
               returns.",
        advice: ADVICE,
        run: shutdown,
    },
    Check {
        name: "route",
        rule: "Two servers form a cluster, and messages cross the route in both directions.",
        advice: ADVICE,
        run: route,
    },
    #[cfg(feature = "monitoring")]
    Check {
        name: "monitoring",
        rule: "The monitoring port answers requests.",
        advice: ADVICE,
        run: monitoring,
    },
    #[cfg(feature = "jetstream")]
    Check {
        name: "jetstream",
        rule: "JetStream acknowledges messages, and has them after a restart.",
        advice: ADVICE,
        run: jetstream,
    },
];

/// The number and size of messages that are more than the kernel's buffers hold.
const BACKLOG: (usize, usize) = (200, 40_000);

/// Starts a server on a free loopback port, with `config` for the other settings.
fn start(harness: &Harness, config: &str, change: impl FnOnce(&mut Options)) -> io::Result<Server> {
    let mut options: Options =
        format!("listen: '127.0.0.1:-1'\n{config}").parse().map_err(io::Error::other)?;
    (options.loopback_only, options.write_deadline) = (true, CHECK_LIMIT);
    change(&mut options);
    Server::start(harness.runtime.clone(), options).map_err(io::Error::other)
}

fn begin_shutdown(server: Server) -> io::Result<Reply<io::Result<()>>> {
    on_thread("`Server::shutdown`", move || {
        block_on(server.shutdown());
        block_on(server.stopped()).map_err(io::Error::other)
    })
}

/// Runs `test`, and shuts the server down. If the server has failed, its error is returned.
fn serve(server: Server, test: impl FnOnce(&Server) -> io::Result<()>) -> io::Result<()> {
    let outcome = test(&server);
    match begin_shutdown(server)?.wait() {
        Ok(stopped) => stopped.and(outcome),
        Err(stuck) => outcome.and(Err(stuck)),
    }
}

fn large_messages(harness: &Harness) -> io::Result<()> {
    serve(start(harness, "", |_| {})?, |server| {
        let subscribers = (0..3).map(|_| Client::connect(server, &["data"]));
        let subscribers = subscribers.collect::<io::Result<Vec<_>>>()?;
        Client::connect(server, &[])?.publish_series(3, MAX_PIECE)?;
        subscribers.into_iter().try_for_each(|mut client| client.receive_series(3, MAX_PIECE))
    })
}

fn slow_reader(harness: &Harness) -> io::Result<()> {
    serve(start(harness, "", |_| {})?, |server| {
        let (count, len) = BACKLOG;
        let mut slow = Client::connect(server, &["data"])?;
        let mut fast = Client::connect(server, &["data"])?;
        let fast = on_thread("the fast subscriber", move || fast.receive_series(count, len))?;
        Client::connect(server, &[])?.publish_series(count, len)?;
        fast.wait()??;
        slow.receive_series(count, len)
    })
}

fn shutdown(harness: &Harness) -> io::Result<()> {
    let (server, (count, len)) = (start(harness, "", |_| {})?, BACKLOG);
    let mut subscriber = Client::connect(&server, &["data"])?;
    let mut publisher = Client::connect(&server, &[])?;
    publisher.publish_series(count, len)?;
    let stopped = begin_shutdown(server)?;
    // The end of the publisher's stream shows that the shutdown has begun.
    ensure!(publisher.receive()? == Received::End, "the publisher's connection stayed open");
    subscriber.receive_series(count, len)?;
    ensure!(subscriber.receive()? == Received::End, "the subscriber's connection stayed open");
    drop((publisher, subscriber));
    stopped.wait()?
}

fn route(harness: &Harness) -> io::Result<()> {
    let member = |routes: &str| {
        let config =
            format!("cluster {{ name: check, listen: '127.0.0.1:-1', routes: [{routes}] }}");
        start(harness, &config, |_| {})
    };
    let cross = |from: &Server, to: &Server| {
        let mut subscriber = Client::connect(to, &["data", "probe"])?;
        let mut publisher = Client::connect(from, &[])?;
        eventually("a message to cross the route", || {
            publisher.publish("probe", b"")?;
            Ok(subscriber.ping()? > 0)
        })?;
        publisher.publish_series(2, MAX_PIECE)?;
        subscriber.receive_series(2, MAX_PIECE)
    };
    serve(member("")?, |first| {
        let url = first.cluster_url().expect("the options have a cluster port");
        serve(member(&format!("'{url}'"))?, |second| {
            cross(first, second).and_then(|()| cross(second, first))
        })
    })
}

#[cfg(feature = "monitoring")]
fn monitoring(harness: &Harness) -> io::Result<()> {
    use std::io::Write;
    use std::net::TcpStream;

    use super::harness::LIMIT;

    serve(start(harness, "http: '127.0.0.1:-1'", |_| {})?, |server| {
        let url = server.monitoring_url().expect("the options have a monitoring port");
        // A thread-per-core executor gives each of these connections to another thread.
        for _ in 0..3 {
            let mut stream = TcpStream::connect(url.trim_start_matches("http://"))?;
            stream.set_read_timeout(Some(LIMIT))?;
            stream.write_all(b"GET /healthz HTTP/1.0\r\nHost: localhost\r\n\r\n")?;
            let response = io::read_to_string(stream).map_err(super::pair::peer_read_error)?;
            ensure!(response.contains(" 200 "), "the response to /healthz was {response:?}");
        }
        Ok(())
    })
}

#[cfg(feature = "jetstream")]
fn jetstream(harness: &Harness) -> io::Result<()> {
    fn request(client: &mut Client, subject: &str, body: &str, expected: &str) -> io::Result<()> {
        client.publish(&format!("{subject} reply"), body.as_bytes())?;
        let response = client.next_on("reply")?;
        let response = String::from_utf8_lossy(&response);
        ensure!(response.contains(expected), "the response on {subject} was {response}");
        Ok(())
    }

    let store_dir = harness.folder.to_string_lossy().into_owned();
    let start = || {
        start(harness, "jetstream: enabled", |it| it.jetstream.store_dir = Some(store_dir.clone()))
    };
    serve(start()?, |server| {
        let mut client = Client::connect(server, &["reply"])?;
        let stream = r#"{"name":"S","subjects":["data"],"storage":"file"}"#;
        request(&mut client, "$JS.API.STREAM.CREATE.S", stream, r#""created""#)?;
        (1..=3).try_for_each(|seq| request(&mut client, "data", "abc", &format!(r#""seq":{seq}"#)))
    })?;
    serve(start()?, |server| {
        let mut client = Client::connect(server, &["reply"])?;
        // `YWJj` is `abc` in base64.
        request(&mut client, "$JS.API.STREAM.MSG.GET.S", r#"{"seq":3}"#, r#""data":"YWJj""#)
    })
}
