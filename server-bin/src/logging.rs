//! Log lines in the layout of `nats-server`, written by a thread of their own.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;
use std::{process, thread};

use log::{Level, LevelFilter, Log, Metadata, Record};

/// The log target of an error that ends the process.
pub(crate) const FATAL: &str = "natsd::fatal";

/// How many lines may wait. Past that they are dropped, since an unread stderr must not stall
/// the server.
const BACKLOG: usize = 4096;

/// How long the last lines get at exit.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static DROPPED: AtomicU64 = AtomicU64::new(0);

enum Entry {
    Line(String),
    Flush(SyncSender<()>),
}

struct Logger(SyncSender<Entry>);

/// Flushes the log when dropped.
pub(crate) struct Guard;

/// Sends the `log` crate's lines to stderr.
pub(crate) fn start() -> Guard {
    let (sender, receiver) = mpsc::sync_channel(BACKLOG);
    thread::spawn(move || write_entries(receiver));
    log::set_boxed_logger(Box::new(Logger(sender))).expect("the log is started once");
    // The core makes debug and trace lines only if the options ask for them.
    log::set_max_level(LevelFilter::Trace);
    Guard
}

fn write_entries(entries: Receiver<Entry>) {
    // A closed stderr is no reason to stop.
    let write = |line: String| drop(io::stderr().write_all(line.as_bytes()));
    for entry in entries {
        match entry {
            Entry::Line(line) => write(line),
            Entry::Flush(done) => drop(done.send(())),
        }
        if let dropped @ 1.. = DROPPED.swap(0, Relaxed) {
            write(layout("WRN", format_args!("{dropped} log lines were dropped")));
        }
    }
}

fn layout(tag: &str, text: std::fmt::Arguments<'_>) -> String {
    let now = jiff::Zoned::now();
    format!("[{}] {} [{tag}] {text}\n", process::id(), now.strftime("%Y/%m/%d %H:%M:%S%.6f"))
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("natsd")
    }

    fn log(&self, record: &Record<'_>) {
        let tag = match record.level() {
            _ if !self.enabled(record.metadata()) => return,
            _ if record.target() == FATAL => "FTL",
            Level::Error => "ERR",
            Level::Warn => "WRN",
            Level::Info => "INF",
            Level::Debug => "DBG",
            Level::Trace => "TRC",
        };
        if self.0.try_send(Entry::Line(layout(tag, *record.args()))).is_err() {
            DROPPED.fetch_add(1, Relaxed);
        }
    }

    fn flush(&self) {
        let (done, flushed) = mpsc::sync_channel(1);
        if self.0.try_send(Entry::Flush(done)).is_ok() {
            let _ = flushed.recv_timeout(FLUSH_PATIENCE);
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        log::logger().flush();
    }
}
