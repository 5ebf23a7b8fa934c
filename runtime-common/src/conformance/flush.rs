//! Checks that `try_flush` succeeds only when the operating system has every accepted byte.
//!
//! Waiting for the bytes to arrive would prove nothing, since a background task delivers them a
//! moment later. Each check therefore makes it impossible for the operating system to take them.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;
use std::{fs, thread};

use super::Check;
use super::harness::{Harness, on_thread};
use super::pair::{LOOPBACK, MAX_PIECE, MAX_UNREAD, Pair, pattern};

const RULE: &str = "`try_flush` returns `Ok` only when the operating system has every byte that \
                    `try_write` accepted. Otherwise the last messages are lost at shutdown.";
const ADVICE: &str = "A socket that buffers writes must override `try_flush`. Return `WouldBlock` \
                      until the buffer is empty and no write is in flight, and then wake the task \
                      in `poll_writable`. Return the error of a write that failed. A socket that \
                      does not buffer must return the system call's own result from `try_write`.";

pub(super) const CHECKS: &[Check] = &[
    Check { name: "try_flush", rule: RULE, advice: ADVICE, run: after_reset },
    Check {
        name: "try_write_blocks",
        rule: "`try_write` and `try_flush` never block, and need no task context.",
        advice: "Make the socket non-blocking, and return `WouldBlock`. Do not look for the \
                 executor's thread-local state, and do not wait for one of its tasks.",
        run: never_blocks,
    },
    Check { name: "try_flush", rule: RULE, advice: ADVICE, run: when_full },
];

/// Catches a socket that buffers every write: a connection that was reset takes no bytes.
fn after_reset(harness: &Harness) -> io::Result<()> {
    // The reset may need a moment to arrive.
    for delay in [1, 50, 1000] {
        let mut pair = Pair::open(harness)?;
        pair.reset()?;
        thread::sleep(Duration::from_millis(delay));
        // Any other failure, such as a panic or a missed wake-up, is left to the later checks.
        let write = on_thread("a write", move || pair.write(1))?;
        if !matches!(write.wait(), Ok(Ok(()))) {
            return Ok(());
        }
    }
    Err(io::Error::other(
        "`try_write` and `try_flush` both succeeded a second after the peer reset the connection",
    ))
}

fn never_blocks(harness: &Harness) -> io::Result<()> {
    let mut pair = Pair::open(harness)?;
    let socket = pair.socket.clone();
    let writes =
        on_thread("writing from outside the executor to a peer that reads nothing", move || {
            let slices = [io::IoSlice::new(pattern(0, MAX_PIECE))];
            for _ in 0..MAX_UNREAD / MAX_PIECE {
                _ = (socket.try_write(&slices), socket.try_flush());
            }
        })?;
    writes.wait()?;
    pair.reset()
}

/// Catches also a socket that buffers only what the operating system refuses, by comparing the
/// accepted bytes with those in the kernel's queues. Only Linux reports them.
fn when_full(harness: &Harness) -> io::Result<()> {
    if !kernel_reports_queues()? {
        return Ok(());
    }
    let mut pair = Pair::open(harness)?;
    for _ in 0..3 {
        pair.fill()?;
        // Bytes that the peer has not acknowledged are in both queues. Its own data acknowledges
        // them.
        pair.send_and_read(1, 512)?;
        if pair.try_flush()?
            && let Some(queued) = queued_for(&pair.peer, pair.written)?
        {
            ensure!(
                queued >= pair.written,
                "`try_flush` succeeded while the operating system had only {queued} of the {} \
                 accepted bytes",
                pair.written
            );
        }
    }
    Ok(())
}

/// Whether [`queued_for`] finds all that was written to a plain socket. Sandboxes that imitate
/// Linux report empty queues.
fn kernel_reports_queues() -> io::Result<bool> {
    if !cfg!(target_os = "linux") {
        return Ok(false);
    }
    let listener = TcpListener::bind(LOOPBACK)?;
    let peer = TcpStream::connect(listener.local_addr()?)?;
    let (mut socket, _) = listener.accept()?;
    socket.set_nonblocking(true)?;
    let mut written = 0;
    while let Ok(len @ 1..) = socket.write(pattern(0, MAX_PIECE)) {
        written += len;
    }
    Ok(queued_for(&peer.into(), written)?.is_some_and(|queued| queued >= written))
}

/// The bytes that are on their way to `peer`, or wait there to be read, of which there are at most
/// `written`. The sender's queue is read first, so a byte that moves is not missed.
fn queued_for(peer: &socket2::Socket, written: usize) -> io::Result<Option<usize>> {
    let unsent = match (peer.peer_addr()?.as_socket(), peer.local_addr()?.as_socket()) {
        // A row can be missed while other sockets come and go.
        (Some(from), Some(to)) => (0..3).find_map(|_| send_queue(from.port(), to.port())),
        // A Unix socket writes straight to its peer's queue.
        _ => Some(0),
    };
    let mut buffer = Vec::<u8>::with_capacity(written);
    let unread = peer.peek(buffer.spare_capacity_mut())?;
    Ok(unsent.map(|unsent| unsent + unread))
}

/// The length of the send queue of the established loopback connection between two ports.
fn send_queue(from: u16, to: u16) -> Option<usize> {
    let host = u32::from_ne_bytes([127, 0, 0, 1]);
    let row = format!(" {host:08X}:{from:04X} {host:08X}:{to:04X} 01 ");
    let table = fs::read_to_string("/proc/self/net/tcp").ok()?;
    let (length, _) = table.split_once(&row)?.1.split_once(':')?;
    usize::from_str_radix(length, 16).ok()
}
