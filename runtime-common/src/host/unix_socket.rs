//! A Unix socket's file.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::task::{Context, Poll};

use socket2::{Domain, SockAddr, Type};

use crate::runtime::{LocalListener, Socket};

/// Listens on `path`. `register` hands the socket to the executor.
pub(crate) fn bind(
    path: &Path,
    mode: Option<u32>,
    register: impl FnOnce(UnixListener) -> io::Result<Box<dyn LocalListener>>,
) -> io::Result<Box<dyn LocalListener>> {
    let address = SockAddr::unix(path)?;
    if is_stale_socket(path, &address)? {
        fs::remove_file(path)?;
    }
    let socket = new_socket()?;
    socket.bind(&address)?;
    let file = SocketFile { path: std::path::absolute(path)?, inode: fs::metadata(path)?.ino() };
    // No client can connect before `listen`, so the mode applies to every client.
    if let Some(mode) = mode {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    socket.listen(i32::MAX)?;
    Ok(Box::new(ListenerWithFile { listener: register(socket.into())?, _file: file }))
}

fn new_socket() -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Whether `path` is a socket file that nothing listens on, as a killed server leaves behind.
fn is_stale_socket(path: &Path, address: &SockAddr) -> io::Result<bool> {
    Ok(fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && new_socket()?
            .connect(address)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused))
}

/// Removes the socket file on drop, unless another file has replaced it.
struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            // If the removal fails, the next start removes the file.
            let _ = fs::remove_file(&self.path);
        }
    }
}

struct ListenerWithFile {
    listener: Box<dyn LocalListener>,
    _file: SocketFile,
}

impl LocalListener for ListenerWithFile {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<Box<dyn Socket>>> {
        self.listener.poll_accept(cx)
    }
}
