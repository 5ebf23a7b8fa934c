//! Checks of name look-ups and of the disk.

use std::io;

use super::Check;
use super::harness::{Harness, context};

pub(super) const CHECKS: &[Check] = &[
    Check {
        name: "resolve",
        rule: "`resolve` works outside the executor, and returns the host's addresses with the \
               given port.",
        advice: "Keep the default `resolve`, or block until the look-up is done.",
        run: resolve,
    },
    #[cfg(feature = "jetstream")]
    Check {
        name: "open_disk",
        rule: "`open_disk` works outside the executor. Its disk keeps the contract of `Disk`, and \
               has the same files when the folder is opened again.",
        advice: "Keep the default `open_disk`, or correct the method of `Disk` that is named here.",
        run: disk::open_disk,
    },
];

fn resolve(harness: &Harness) -> io::Result<()> {
    let found = harness.runtime.resolve("localhost", 4222).map_err(context("`resolve`"))?;
    ensure!(
        !found.is_empty() && found.iter().all(|it| it.ip().is_loopback() && it.port() == 4222),
        "localhost with port 4222 resolved to {found:?}"
    );
    Ok(())
}

#[cfg(feature = "jetstream")]
mod disk {
    use nats_core::disk::{Disk, DiskError, FileName};

    use super::*;

    fn failed(method: &str) -> impl Fn(DiskError) -> io::Error {
        move |error| io::Error::other(format!("`{method}`: {error}"))
    }

    /// Verifies that `file` is the only file, and has `expected` in it.
    fn verify(disk: &dyn Disk, file: FileName, expected: &[u8], after: &str) -> io::Result<()> {
        let files = disk.list().map_err(failed("list"))?;
        ensure!(files == [file], "after {after}, `list` returned {files:?} instead of {file}");
        let size = disk.size(file).map_err(failed("size"))?;
        ensure!(size == expected.len() as u64, "after {after}, `size` returned {size}");
        for offset in [0, expected.len() / 2, expected.len()] {
            let mut buffer = vec![0xff; expected.len() + 1];
            let len = disk.read(file, offset as u64, &mut buffer).map_err(failed("read"))?;
            let (read, expected) = (buffer.get(..len), &expected[offset..]);
            ensure!(
                read == Some(expected),
                "after {after}, `read` gave {read:?}, not {expected:?}"
            );
        }
        Ok(())
    }

    pub(super) fn open_disk(harness: &Harness) -> io::Result<()> {
        let folder = harness.folder.join("missing/store");
        let open = || harness.runtime.open_disk(&folder).map_err(context("`open_disk`"));
        let [file, other] = ["1.log", "2.log"].map(|it| FileName::parse(it).expect("a log's name"));
        let disk = open()?;
        disk.create(file).map_err(failed("create"))?;
        disk.write(file, 0, b"old data").map_err(failed("write"))?;
        disk.create(file).map_err(failed("create"))?;
        verify(&*disk, file, b"", "`create` over a file")?;
        disk.write(file, 0, b"abcd").map_err(failed("write"))?;
        disk.write(file, 2, b"XYZ").map_err(failed("write"))?;
        verify(&*disk, file, b"abXYZ", "two calls to `write`")?;
        disk.allocate(file, 5, 8).map_err(failed("allocate"))?;
        let contents = b"abXYZ\0\0\0";
        verify(&*disk, file, contents, "`allocate`")?;
        disk.sync(file).map_err(failed("sync"))?;
        disk.create(other).map_err(failed("create"))?;
        disk.rename(file, other).map_err(failed("rename"))?;
        verify(&*disk, other, contents, "`rename` over a file")?;
        disk.create(file).map_err(failed("create"))?;
        disk.remove(file).map_err(failed("remove"))?;
        let size = disk.size(file);
        ensure!(size == Err(DiskError::Missing(file)), "`size` of a removed file is {size:?}");
        disk.sync_folder().map_err(failed("sync_folder"))?;
        drop(disk);
        verify(&*open()?, other, contents, "opening the folder again")
    }
}
