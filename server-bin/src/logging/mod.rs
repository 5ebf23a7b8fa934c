//! The process's log. A dedicated thread writes the lines, so that a slow disk or an unread stderr
//! stalls no connection.

mod file;
mod line;
mod sink;
mod syslog;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{io, thread};

use log::{LevelFilter, Metadata, Record};

use self::line::{Line, Severity};
pub(crate) use self::sink::Sink;
pub(crate) use self::syslog::SyslogAddress;

/// The log target of an error that ends the process.
pub(crate) const FATAL: &str = "natsd::fatal";

/// The most bytes of queued lines. Further lines are dropped and counted.
const MAX_QUEUED_BYTES: usize = 16 << 20;

/// How long to wait at exit for queued lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUED_BYTES: AtomicUsize = AtomicUsize::new(0);
static DROPPED_LINES: AtomicUsize = AtomicUsize::new(0);

enum Entry {
    Line(Line),
    Switch(Box<Sink>),
    Flush(Sender<()>),
}

/// A handle to the running log. Dropping the handle flushes the queued lines.
pub(crate) struct Log(Queue);

/// The sending end of the log thread's queue.
#[derive(Clone)]
struct Queue(Sender<Entry>);

impl Log {
    /// Sends the `log` crate's lines to `sink`.
    pub(crate) fn start(sink: Sink) -> io::Result<Self> {
        let (sender, entries) = mpsc::channel();
        thread::Builder::new().name("log".into()).spawn(move || write_entries(entries, sink))?;
        let queue = Queue(sender);
        log::set_boxed_logger(Box::new(queue.clone())).map_err(io::Error::other)?;
        // The core emits debug and trace lines only if the options enable them, so no filter is
        // needed.
        log::set_max_level(LevelFilter::Trace);
        Ok(Self(queue))
    }

    /// Sends all later lines to `sink`.
    pub(crate) fn switch_to(&self, sink: Sink) {
        self.0.send(Entry::Switch(Box::new(sink)));
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        log::logger().flush();
    }
}

impl Queue {
    fn send(&self, entry: Entry) {
        // The send cannot fail, because the log thread runs until the process exits.
        let _ = self.0.send(entry);
    }
}

impl log::Log for Queue {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("natsd")
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        if QUEUED_BYTES.load(Relaxed) >= MAX_QUEUED_BYTES {
            DROPPED_LINES.fetch_add(1, Relaxed);
            return;
        }
        let line = Line::new(Severity::from_record(record), record.args().to_string());
        QUEUED_BYTES.fetch_add(line.size(), Relaxed);
        self.send(Entry::Line(line));
    }

    fn flush(&self) {
        let (done, flushed) = mpsc::channel();
        self.send(Entry::Flush(done));
        let _ = flushed.recv_timeout(FLUSH_TIMEOUT);
    }
}

fn write_entries(entries: Receiver<Entry>, mut sink: Sink) {
    for entry in entries {
        match entry {
            Entry::Line(line) => {
                sink.write(&line);
                QUEUED_BYTES.fetch_sub(line.size(), Relaxed);
            }
            Entry::Switch(next) => sink = *next,
            Entry::Flush(done) => drop(done.send(())),
        }
        if let dropped @ 1.. = DROPPED_LINES.swap(0, Relaxed) {
            sink.write(&Line::new(Severity::Warn, format!("{dropped} log lines were dropped")));
        }
    }
}
