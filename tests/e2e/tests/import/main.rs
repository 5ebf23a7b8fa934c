//! Starting natsd on the store directory of nats-server.
//!
//! Most tests have the Go server write the store, and are run by `-- --ignored`. The others use
//! `fixtures/nats-server`, which nats-server 2.15.1 has written.

mod cluster;
mod damage;
mod description;
mod features;
mod generated;
mod restarts;
mod workload;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use natsd_e2e::saved_store::fixture;
use natsd_e2e::{Launch, Target};
use tempfile::TempDir;

/// A server of `target` on the store directory `dir`. `settings` go into the `jetstream` block.
fn launch_on(target: Target, dir: &Path, settings: &str) -> Launch {
    configure(target.launch(), dir, settings)
}

fn configure(launch: Launch, dir: &Path, settings: &str) -> Launch {
    launch.config(format!(
        "jetstream {{ store_dir: {dir:?}\n{settings}\n}}
        accounts {{
            A {{ jetstream: enabled, users: [{{user: a, password: p}}] }}
            B {{ jetstream: enabled, users: [{{user: b, password: p}}] }}
        }}
        no_auth_user: a"
    ))
}

/// The contents of each file under `folder`, by its relative path.
fn read_tree(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            files.extend(
                read_tree(&entry.path()).into_iter().map(|(it, bytes)| (name.join(it), bytes)),
            );
        } else {
            files.insert(name, fs::read(entry.path()).unwrap());
        }
    }
    files
}

fn copy_tree(from: &Path, to: &Path) {
    for (name, bytes) in read_tree(from) {
        fs::create_dir_all(to.join(&name).parent().unwrap()).unwrap();
        fs::write(to.join(name), bytes).unwrap();
    }
}

fn copy_of(folder: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    copy_tree(folder, copy.path());
    copy
}

/// A store directory whose account `A` has the stream `ORDERS`. Its messages 1 to 20 have the
/// payloads `order 01` and so on, and 5 is deleted. The consumer `billing` has had 1 to 4, and 3 is
/// pending.
fn fixture_store() -> TempDir {
    copy_of(&fixture("nats-server"))
}

/// The files of nats-server in a store directory.
fn go_files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = read_tree(&dir.join("jetstream"));
    files.retain(|path, _| path != "lock" && !path.starts_with("_natsd_"));
    files
}

/// The folder of natsd's files in a store directory that nats-server has used.
fn natsd_folder(dir: &Path) -> PathBuf {
    dir.join("jetstream/_natsd_")
}

#[track_caller]
fn assert_nothing_is_written(dir: &Path) {
    assert_eq!(read_tree(&natsd_folder(dir)).len(), 0);
}
