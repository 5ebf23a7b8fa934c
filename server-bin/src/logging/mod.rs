//! The process's log. A thread of its own writes it, so that a slow disk or an unread stderr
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

/// How many bytes of lines may wait. Past that they are dropped, and counted.
const MAX_WAITING: usize = 16 << 20;

/// How long the last lines get at exit.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static WAITING: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicUsize = AtomicUsize::new(0);

enum Entry {
    Line(Line),
    Switch(Box<Sink>),
    Flush(Sender<()>),
}

/// The running log. Dropping it waits for the last lines.
pub(crate) struct Log(Queue);

/// The way to the writing thread.
#[derive(Clone)]
struct Queue(Sender<Entry>);

impl Log {
    /// Sends the `log` crate's lines to `sink`.
    pub(crate) fn start(sink: Sink) -> io::Result<Self> {
        let (sender, entries) = mpsc::channel();
        thread::Builder::new().name("log".into()).spawn(move || write_entries(entries, sink))?;
        let queue = Queue(sender);
        log::set_boxed_logger(Box::new(queue.clone())).map_err(io::Error::other)?;
        // The core makes debug and trace lines only if the options ask for them.
        log::set_max_level(LevelFilter::Trace);
        Ok(Self(queue))
    }

    /// Sends the lines after this moment to `sink`.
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
        // The writing thread lasts as long as the process.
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
        if WAITING.load(Relaxed) >= MAX_WAITING {
            DROPPED.fetch_add(1, Relaxed);
            return;
        }
        let line = Line::new(Severity::of(record), record.args().to_string());
        WAITING.fetch_add(line.size(), Relaxed);
        self.send(Entry::Line(line));
    }

    fn flush(&self) {
        let (done, flushed) = mpsc::channel();
        self.send(Entry::Flush(done));
        let _ = flushed.recv_timeout(FLUSH_PATIENCE);
    }
}

fn write_entries(entries: Receiver<Entry>, mut sink: Sink) {
    for entry in entries {
        match entry {
            Entry::Line(line) => {
                sink.write(&line);
                WAITING.fetch_sub(line.size(), Relaxed);
            }
            Entry::Switch(next) => sink = *next,
            Entry::Flush(done) => drop(done.send(())),
        }
        if let dropped @ 1.. = DROPPED.swap(0, Relaxed) {
            sink.write(&Line::new(Severity::Warn, format!("{dropped} log lines were dropped")));
        }
    }
}
