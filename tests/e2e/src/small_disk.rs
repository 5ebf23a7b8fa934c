//! A small tmpfs, in a mount namespace that ends with the test.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

/// An empty file system of 128 MiB. It needs Linux and `unshare`.
#[derive(Debug)]
pub struct SmallDisk {
    /// The process that keeps the namespace alive until its input is closed.
    holder: Child,
    path: PathBuf,
    _mount_point: TempDir,
}

impl SmallDisk {
    /// Mounts the file system.
    pub fn mount() -> Self {
        const CANNOT: &str = "this test needs `unshare`, and root or unprivileged user namespaces";
        let mount_point = TempDir::new().unwrap();
        let script = r#"mount -t tmpfs -o size=128m tmpfs "$0" && echo mounted && read -r _"#;
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script]).arg(mount_point.path());
        let mut holder =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect(CANNOT);
        let line = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        let path = format!("/proc/{}/root{}", holder.id(), mount_point.path().display()).into();
        let disk = Self { holder, path, _mount_point: mount_point };
        assert!(line.is_some(), "{CANNOT}");
        disk
    }

    /// Takes all free space, as another program would.
    pub fn fill(&self) {
        let mut file = File::options().create(true).append(true).open(self.path.join("other"));
        let error = std::iter::repeat_with(|| file.as_mut().unwrap().write_all(&[1; 64 << 10]))
            .find_map(Result::err);
        assert_eq!(error.unwrap().kind(), ErrorKind::StorageFull);
    }

    /// The root folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The space that is left.
    pub fn free_bytes(&self) -> u64 {
        let stats = rustix::fs::statvfs(&self.path).unwrap();
        stats.f_bavail * stats.f_frsize
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        self.holder.wait().unwrap();
    }
}
