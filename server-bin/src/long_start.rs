//! Lets SIGINT and SIGTERM end a start that takes long: one that imports or converts a store, or
//! waits for an OCSP responder.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{io, process, thread};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// A start that ends within this time after the signal is followed by an ordinary shutdown.
const GRACE: Duration = Duration::from_secs(1);

/// Runs `start`, and exits the process if a signal asks for that meanwhile. No client is connected
/// yet, and a store can be cut off at any point.
pub(crate) fn exit_on_signal<T>(start: impl FnOnce() -> T) -> io::Result<T> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let (handle, (running, ended)) = (signals.handle(), mpsc::channel::<()>());
    let watcher = thread::Builder::new().spawn(move || {
        if signals.forever().next().is_some()
            && ended.recv_timeout(GRACE) == Err(RecvTimeoutError::Timeout)
        {
            log::info!("A signal has interrupted the start");
            log::info!("Server Exiting..");
            log::logger().flush();
            process::exit(0);
        }
    })?;
    let result = start();
    drop(running);
    handle.close();
    let _ = watcher.join();
    Ok(result)
}
