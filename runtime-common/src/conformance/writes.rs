//! Checks of writing, waiting to write, and closing.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use futures_lite::future;
use nats_core::CloseReason;

use super::Check;
use super::harness::{Harness, OwnWaker, Reply, context, eventually};
use super::pair::{MAX_PIECE, MAX_UNREAD, Pair, QUIET, peer_read_error, verify_input};
use crate::connection_handle::MAX_SLICES;

pub(super) const CHECKS: &[Check] = &[
    Check {
        name: "try_write",
        rule: "Any thread may call `try_write`: before the first poll, while a read waits, and \
               after the end of the input.",
        advice: "Write to the file descriptor directly, and share no lock or state with a waiting \
                 read.",
        run: try_write,
    },
    Check {
        name: "would_block",
        rule: "`try_write` fails with `WouldBlock` when the peer does not read.",
        advice: "Limit the socket's buffer, or the server cannot detect a slow consumer.",
        run: would_block,
    },
    Check {
        name: "poll_writable",
        rule: "After `WouldBlock` on any thread, `poll_writable` waits until the socket has room \
               or has failed. It may be ready spuriously, but not always, and never misses that.",
        advice: "Register the waker and then look at the socket's state, since the room may have \
                 appeared before the call. Clear the readiness after a `WouldBlock`.",
        run: poll_writable,
    },
    Check {
        name: "partial_writes",
        rule: "`try_write` takes a prefix of its slices, and returns exactly its length.",
        advice: "Return the count of the system call, which may end inside any slice. Take no \
                 bytes in a call that returns `WouldBlock`.",
        run: partial_writes,
    },
    Check {
        name: "separate_wakers",
        rule: "`poll_read` and `poll_writable` each wake the waker that they were last given.",
        advice: "Store one waker for each direction.",
        run: separate_wakers,
    },
    Check {
        name: "nodelay",
        rule: "`poll_accept` and `connect` return sockets with `TCP_NODELAY` set.",
        advice: "Call `set_nodelay(true)` on each new socket, and do not delay small writes.",
        run: nodelay,
    },
    Check {
        name: "shutdown_write",
        rule: "`shutdown_write` and `close` end the stream after the bytes already accepted, and \
               the socket can still read.",
        advice: "Use `Shutdown::Write`. A socket that buffers must put that off until its buffer \
                 is written.",
        run: shutdown_write,
    },
    Check {
        name: "socket_drop",
        rule: "Dropping a socket, on any thread, closes it after the flushed bytes.",
        advice: "On drop, cancel the operations and tasks that hold the file descriptor, on the \
                 thread that owns them. Do not set `SO_LINGER` to zero.",
        run: socket_drop,
    },
];

/// The most times in a row that `poll_writable` may be ready on a full socket.
const MAX_SPURIOUS: usize = 100;

/// Verifies that the peer receives all that was accepted.
fn deliver(pair: &mut Pair) -> io::Result<()> {
    let received = pair.start_receiving(Some(pair.written))?;
    pair.flush()?;
    Pair::verify_received(pair.written, received)
}

fn try_write(harness: &Harness) -> io::Result<()> {
    let mut pair = Pair::open(harness)?;
    pair.write(10)?;
    // The first read stays in flight while the task waits for other things, as in the driver.
    drop(pair.task.start("`poll_read`", pair.read(1, 512))?);
    pair.write(10).map_err(context("during a read"))?;
    let read = pair.task.start("`poll_read` during a write", pair.read(1, 512))?;
    pair.try_write(&[10]).map_err(context("during a read"))?;
    pair.peer.shutdown(Shutdown::Write)?;
    verify_input(&read.wait()??, &[])?;
    pair.write(10).map_err(context("after the end of the input"))?;
    deliver(&mut pair)
}

fn would_block(harness: &Harness) -> io::Result<()> {
    let mut pair = Pair::open(harness)?;
    pair.fill()?;
    ensure!(pair.written < MAX_UNREAD, "{} bytes were accepted, and none was read", pair.written);
    Ok(())
}

fn partial_writes(harness: &Harness) -> io::Result<()> {
    let mut pair = Pair::open(harness)?;
    let lens: Vec<_> = [1, 9001, 17, 300].into_iter().cycle().take(MAX_SLICES).collect();
    pair.retry(|pair| pair.try_write(&lens))?;
    while pair.written < MAX_UNREAD && pair.try_write(&lens)? {}
    let end = pair.written + MAX_PIECE;
    let received = pair.start_receiving(Some(end))?;
    let mut write_rest = || {
        while pair.written + lens.iter().sum::<usize>() <= end {
            pair.retry(|pair| pair.try_write(&lens))?;
        }
        pair.write(end - pair.written)
    };
    let wrote = write_rest();
    // The peer stops reading at the first wrong byte, so its error explains one of the writer.
    Pair::verify_received(end, received).and(wrote)
}

/// Fills the socket, and returns a `poll_writable` that waits.
fn wait_while_full(pair: &mut Pair) -> io::Result<Reply<io::Result<()>>> {
    pair.fill()?;
    for _ in 0..MAX_SPURIOUS {
        let writable = pair.task.start("`poll_writable`", pair.writable())?;
        if writable.was_pending {
            return Ok(writable);
        }
        while pair.written < MAX_UNREAD && pair.try_write(&[MAX_PIECE])? {}
    }
    Err(io::Error::other(format!(
        "`poll_writable` was ready {MAX_SPURIOUS} times on a full socket"
    )))
}

fn poll_writable(harness: &Harness) -> io::Result<()> {
    let mut pair = Pair::open(harness)?;
    let writable = wait_while_full(&mut pair)?;
    let received = pair.start_receiving(Some(pair.written))?;
    writable.wait().map_err(context("after the peer began to read"))??;
    pair.flush()?;
    Pair::verify_received(pair.written, received)?;

    let mut pair = Pair::open(harness)?;
    pair.fill()?;
    let received = pair.start_receiving(Some(pair.written))?;
    thread::sleep(QUIET);
    pair.task.run("a `poll_writable` that began after the peer had read", pair.writable())??;
    pair.flush()?;
    Pair::verify_received(pair.written, received)?;

    let mut pair = Pair::open(harness)?;
    let writable = wait_while_full(&mut pair)?;
    pair.reset()?;
    writable.wait().map(drop).map_err(context("after a reset"))
}

/// In each direction: polls it, then polls the other with a new waker, and then makes only the
/// first ready.
fn separate_wakers(harness: &Harness) -> io::Result<()> {
    fn beside<T: Send, F: Future + Send>(
        first: impl Future<Output = T> + Send,
        second: F,
    ) -> impl Future<Output = T> + Send {
        let own = || Arc::new(OwnWaker::default());
        future::or(
            own().run(first),
            own().run(async move {
                second.await;
                future::pending().await
            }),
        )
    }

    let mut pair = Pair::open(harness)?;
    drop(wait_while_full(&mut pair)?);
    let read = beside(pair.read(1, 512), pair.writable());
    let read = pair.task.start("`poll_read` before a `poll_writable`", read)?;
    let sent = pair.send(1)?;
    verify_input(&read.wait()??, sent)?;

    drop(wait_while_full(&mut pair)?);
    let writable = beside(pair.writable(), pair.read(1, 512));
    let writable = pair.task.start("`poll_writable` before a `poll_read`", writable)?;
    let received = pair.start_receiving(Some(pair.written))?;
    writable.wait()??;
    pair.flush()?;
    Pair::verify_received(pair.written, received)
}

/// Without `TCP_NODELAY`, the second of two small writes waits until the first is acknowledged,
/// which the peer puts off for at least 40 ms. One fast round proves that the option is set.
fn nodelay(harness: &Harness) -> io::Result<()> {
    let mut pair = Pair::open(harness)?;
    if pair.peer.local_addr()?.as_socket().is_none() {
        return Ok(());
    }
    let mut fastest = Duration::MAX;
    for _ in 0..100 {
        pair.send_and_read(1, 512)?;
        #[cfg(target_os = "linux")]
        pair.peer.set_tcp_quickack(false)?;
        let start = Instant::now();
        pair.write(1)?;
        pair.write(1)?;
        pair.peer.read_exact(&mut [0; 2]).map_err(peer_read_error)?;
        fastest = fastest.min(start.elapsed());
        if fastest < Duration::from_millis(25) {
            return Ok(());
        }
    }
    Err(io::Error::other(format!("two small writes took at least {fastest:?}, 100 times")))
}

fn shutdown_write(harness: &Harness) -> io::Result<()> {
    for with_reason in [false, true] {
        let mut pair = Pair::open(harness)?;
        pair.fill()?;
        let socket = pair.socket.clone();
        pair.task.run("ending the stream", async move {
            match with_reason {
                false => socket.shutdown_write(),
                true => socket.close(CloseReason::ServerShutdown),
            }
        })?;
        let received = pair.start_receiving(None)?;
        // A layer may need flushes to make progress. If they fail, the peer misses bytes.
        _ = pair.flush();
        Pair::verify_received(pair.written, received)?;
        pair.send_and_read(10, 512).map_err(context("after the end of the output"))?;
    }
    Ok(())
}

fn socket_drop(harness: &Harness) -> io::Result<()> {
    for in_task in [true, false] {
        let mut pair = Pair::open(harness)?;
        pair.write(1000)?;
        drop(pair.task.start("`poll_read`", pair.read(1, 512))?);
        // Once the task has run this step, it has dropped the read and its handle to the socket.
        pair.task.run("a task", async {})?;
        let received = pair.start_receiving(None)?;
        let Pair { socket, task, mut peer, written, .. } = pair;
        match in_task {
            true => task.run("dropping a socket", async move { drop(socket) })?,
            false => drop(socket),
        }
        Pair::verify_received(written, received).map_err(context("after a drop"))?;
        eventually("the peer's writes to fail after a drop", || Ok(peer.write(&[0]).is_err()))?;
    }
    Ok(())
}
