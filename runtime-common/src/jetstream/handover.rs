//! Lets a starting server close the store of a dropped server in the same process.
//!
//! Dropping a server does not block, so its task closes the store later. That task cannot run while
//! a start on the executor's only thread waits for the store's lock.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::worker::Worker;
use crate::tasks::Tasks;

/// The persistent stores that servers of this process have open.
static OPEN_STORES: Mutex<Vec<Entry>> = Mutex::new(Vec::new());

#[derive(Clone)]
struct Entry {
    folder: PathBuf,
    tasks: Arc<Tasks>,
    worker: Weak<Worker>,
}

pub(super) fn register(folder: PathBuf, tasks: Arc<Tasks>, worker: Weak<Worker>) {
    let mut open = OPEN_STORES.lock();
    open.retain(|entry| entry.worker.strong_count() > 0);
    open.push(Entry { folder, tasks, worker });
}

/// Closes, on this thread, the store of each stopping server whose folder satisfies `is_wanted`.
pub(crate) fn close_stopping_store(is_wanted: impl Fn(&Path) -> bool) {
    let is_stopping = |entry: &&Entry| entry.tasks.is_stopping();
    let stopping: Vec<_> = OPEN_STORES.lock().iter().filter(is_stopping).cloned().collect();
    let wanted = stopping.iter().filter(|entry| is_wanted(&entry.folder));
    wanted.filter_map(|entry| entry.worker.upgrade()).for_each(|worker| worker.close_store());
}
