//! Checks of how sockets are made, and of the threads that serve them.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use futures_lite::future;
use socket2::{Domain, Type};

use super::Check;
use super::harness::{Harness, LIMIT, context, eventually};
use super::pair::{LOOPBACK, Pair, connect, start_accept};
use super::tasks::more_than_threads;
use crate::runtime::Listener;

pub(super) const CHECKS: &[Check] = &[
    Check {
        name: "listen",
        rule: "`listen` may be called outside the executor. It binds before it returns, and \
               returns errors unchanged.",
        advice: "Call `runtime::bind` in `listen` itself, and return its error with `?`.",
        run: listen,
    },
    Check {
        name: "accept",
        rule: "`poll_accept` returns each connection with the peer's address, and wakes its task \
               when one arrives.",
        advice: "Register the waker before returning `Pending`, and wait for readiness only after \
                 `accept` has returned `WouldBlock`.",
        run: accept,
    },
    Check {
        name: "listener_drop",
        rule: "Dropping a listener frees its port, also while its connections are open.",
        advice: "Create the socket with `runtime::bind`, and cancel a waiting accept on drop.",
        run: listener_drop,
    },
    Check {
        name: "connect",
        rule: "`connect` returns once the connection is established, or returns the error \
               unchanged.",
        advice: "Wait until the socket is writable, and then return its `take_error`.",
        run: refused_connect,
    },
    Check {
        name: "spawn_on",
        rule: "`Socket::thread` does not change, and `spawn_on` keeps a task on the thread that it \
               names.",
        advice: "Override `Runtime::spawn_on` together with `Socket::thread`, or neither.",
        run: spawn_on,
    },
];

fn listen(harness: &Harness) -> io::Result<()> {
    let listener = harness.runtime.listen(LOOPBACK).map_err(context("`listen` on a free port"))?;
    let address = listener.local_addr().map_err(context("`local_addr`"))?;
    ensure!(
        address.ip() == LOOPBACK.ip() && address.port() != 0,
        "`local_addr` of a listener on {LOOPBACK} is {address}"
    );
    let taken = TcpListener::bind(LOOPBACK)?;
    let outcome = harness.runtime.listen(taken.local_addr()?);
    expect_error("`listen` on a port in use", outcome, ErrorKind::AddrInUse)
}

fn expect_error<T>(call: &str, outcome: io::Result<T>, expected: ErrorKind) -> io::Result<()> {
    let kind = outcome.map(drop).map_err(|error| error.kind());
    ensure!(kind == Err(expected), "{call} returned {kind:?} instead of Err({expected:?})");
    Ok(())
}

fn accept(harness: &Harness) -> io::Result<()> {
    let listener: Arc<dyn Listener> = harness.runtime.listen(LOOPBACK)?.into();
    let (task, address) = (harness.task(None), listener.local_addr()?);
    // Several connections that arrive together may cause only one event.
    for count in [1, 5, 1] {
        let mut waiting = Some(start_accept(&task, &listener)?);
        let peers = (0..count).map(|_| TcpStream::connect_timeout(&address, LIMIT));
        let peers = peers.collect::<io::Result<Vec<_>>>()?;
        let mut addresses =
            peers.iter().map(TcpStream::local_addr).collect::<io::Result<HashSet<_>>>()?;
        while !addresses.is_empty() {
            let reply = waiting.take().map_or_else(|| start_accept(&task, &listener), Ok)?;
            let (_, from) = reply.wait()?.map_err(context("`poll_accept`"))?;
            ensure!(
                addresses.remove(&from),
                "`poll_accept` returned {from}, not one of {addresses:?}"
            );
        }
    }
    Ok(())
}

fn listener_drop(harness: &Harness) -> io::Result<()> {
    let listener: Arc<dyn Listener> = harness.runtime.listen(LOOPBACK)?.into();
    let (task, address) = (harness.task(None), listener.local_addr()?);
    let _peer = TcpStream::connect_timeout(&address, LIMIT)?;
    let _socket = start_accept(&task, &listener)?.wait()??;
    drop(start_accept(&task, &listener)?);
    task.run("dropping a listener", async move { drop(listener) })?;
    eventually("the port to be free", || Ok(harness.runtime.listen(address).is_ok()))
}

fn refused_connect(harness: &Harness) -> io::Result<()> {
    // The port of a connected client refuses connections, and no other program can take it.
    let listener = TcpListener::bind(LOOPBACK)?;
    let client = socket2::Socket::new(Domain::IPV4, Type::STREAM, None)?;
    client.bind(&LOOPBACK.into())?;
    client.connect_timeout(&listener.local_addr()?.into(), LIMIT)?;
    let client = TcpStream::from(client);
    connect(harness, listener.local_addr()?)?.map_err(context("`connect` to an open port"))?;
    let outcome = connect(harness, client.local_addr()?)?;
    expect_error("`connect` to a closed port", outcome, ErrorKind::ConnectionRefused)
}

fn spawn_on(harness: &Harness) -> io::Result<()> {
    for _ in 0..3 {
        let pair = Pair::open(harness)?;
        let Some(index) = pair.socket.thread() else {
            continue;
        };
        let tasks: Vec<_> = (0..more_than_threads()).map(|_| harness.task(Some(index))).collect();
        let mut replies = Vec::new();
        for task in &tasks {
            replies.push(task.start("a task from `spawn_on`", async {
                let first = thread::current().id();
                future::yield_now().await;
                // While this thread is busy, an executor that moves tasks uses another.
                thread::sleep(Duration::from_millis(5));
                [first, thread::current().id()]
            })?);
        }
        let mut threads = HashSet::new();
        for reply in replies {
            threads.extend(reply.wait()?);
        }
        ensure!(
            threads.len() == 1,
            "the tasks for thread {index} ran on {} threads",
            threads.len()
        );
        let later = pair.socket.thread();
        ensure!(later == Some(index), "a socket's thread changed from {index} to {later:?}");
    }
    Ok(())
}
