//! Checks of `poll_read`, and that a busy task does not keep it waiting.

use std::future::poll_fn;
use std::io;
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;
use std::time::Duration;

use super::Check;
use super::harness::{Harness, context};
use super::pair::{MAX_PIECE, Pair, verify_input};
use super::tasks::more_than_threads;

pub(super) const CHECKS: &[Check] = &[
    Check {
        name: "read",
        rule: "`poll_read` returns every byte in order, into a buffer of any size. Without input \
               it returns `Pending`, and wakes its task when input arrives.",
        advice: "Make the socket non-blocking, and register the waker before returning `Pending`. \
                 Keep what does not fit, and do not wait for readiness after a full buffer.",
        run: read,
    },
    Check {
        name: "read_buffer",
        rule: "`poll_read` does not use the buffer after it has returned `Pending`.",
        advice: "Read into a buffer that the socket owns, and copy from it in the call that \
                 returns `Ready`.",
        run: read_buffer,
    },
    Check {
        name: "end_of_stream",
        rule: "After the peer's last byte, every `poll_read` returns zero. A reset ends a waiting \
               read too.",
        advice: "Count a hang-up or an error as readable, and stay readable afterwards.",
        run: end_of_stream,
    },
    Check {
        name: "reschedule",
        rule: "After `reschedule`, the task is polled again, and sockets and timers are served in \
               between.",
        advice: "Wake the task. If a task that wakes itself keeps the executor from its reactor, \
                 use the executor's own way to yield.",
        run: reschedule,
    },
];

fn read(harness: &Harness) -> io::Result<()> {
    let mut pair = Pair::open(harness)?;
    // Input that arrives before the first poll.
    let sent = pair.send(10)?;
    verify_input(&pair.task.run("`poll_read`", pair.read(10, 512))??, sent)?;
    for (len, size) in [(1, 512), (100, 7), (1024, 512), (513, 512), (MAX_PIECE, 256 << 10)] {
        pair.send_and_read(len, size)?;
    }
    // Input that arrives while the task is going to sleep.
    for _ in 0..50 {
        let sent = pair.send(3)?;
        verify_input(&pair.task.run("`poll_read`", pair.read(3, 512))??, sent)?;
    }
    Ok(())
}

fn read_buffer(harness: &Harness) -> io::Result<()> {
    const LEN: usize = 100;
    const OTHER_DATA: [u8; LEN] = [0xff; LEN];
    let mut pair = Pair::open(harness)?;
    let socket = pair.socket.clone();
    // Each poll gets a new buffer, and earlier ones are overwritten, as another connection would.
    let (mut input, mut returned) = (Vec::new(), Vec::new());
    let read = poll_fn(move |cx| {
        while input.len() < LEN {
            let mut buffer = Box::new(OTHER_DATA);
            let Poll::Ready(read) = socket.poll_read(cx, &mut *buffer) else {
                *buffer = OTHER_DATA;
                // Leaked, because a faulty adapter may write to the buffer at any later time.
                returned.push(&*Box::leak(buffer));
                return Poll::Pending;
            };
            match read? {
                0 => break,
                len => input.extend_from_slice(&buffer[..len]),
            }
        }
        let is_untouched = returned.iter().all(|buffer| **buffer == OTHER_DATA);
        Poll::Ready(io::Result::Ok((std::mem::take(&mut input), is_untouched)))
    });
    let read = pair.task.start("`poll_read`", read)?;
    let sent = pair.send(LEN)?;
    let (input, is_untouched) = read.wait()??;
    ensure!(is_untouched, "a buffer was written to after `poll_read` had returned `Pending`");
    verify_input(&input, sent)
}

fn end_of_stream(harness: &Harness) -> io::Result<()> {
    const WHAT: &str = "`poll_read` at the end of the stream";
    for is_waiting in [false, true] {
        let mut pair = Pair::open(harness)?;
        let start = |pair: &Pair| pair.task.start(WHAT, pair.read(11, 512));
        let waiting = is_waiting.then(|| start(&pair)).transpose()?;
        // The last bytes and the end of the stream may cause only one event.
        let sent = pair.send(10)?;
        pair.peer.shutdown(Shutdown::Write)?;
        let read = waiting.map_or_else(|| start(&pair), Ok)?;
        verify_input(&read.wait()?.map_err(context(WHAT))?, sent)?;
        verify_input(&start(&pair)?.wait()?.map_err(context(WHAT))?, &[])?;
    }
    let mut pair = Pair::open(harness)?;
    let read = pair.task.start("`poll_read` after a reset", pair.read(1, 512))?;
    pair.reset()?;
    verify_input(&read.wait()?.unwrap_or_default(), &[])
}

fn reschedule(harness: &Harness) -> io::Result<()> {
    /// Ends the busy tasks, also when the check fails.
    struct Stop(Arc<AtomicBool>);

    impl Drop for Stop {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }

    let (mut pair, stop) = (Pair::open(harness)?, Stop(Arc::default()));
    let mut busy = Vec::new();
    for _ in 0..more_than_threads() {
        let (runtime, is_stopped) = (harness.runtime.clone(), stop.0.clone());
        let work = poll_fn(move |cx| {
            if is_stopped.load(SeqCst) {
                return Poll::Ready(());
            }
            runtime.reschedule(cx);
            Poll::Pending
        });
        busy.push(harness.task(pair.socket.thread()).start("a task that reschedules", work)?);
    }
    let sleep = harness.runtime.sleep_until(harness.runtime.now() + Duration::from_millis(1));
    pair.task.run("a sleep beside busy tasks", sleep)?;
    pair.send_and_read(1, 512).map_err(context("beside busy tasks"))?;
    drop(stop);
    busy.into_iter().try_for_each(|reply| reply.wait())
}
