//! The Unix socket listener.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::task::Context;

use nats_core::parts::TransportKind;
use socket2::{Domain, SockAddr, Type};

use crate::shared::Shared;
use crate::{StartError, accept, connection};

/// Accepts clients on the `unix_socket` path, if that option is set.
pub(super) fn listen(shared: &Arc<Shared>) -> Result<(), StartError> {
    let (Some(path), mode) =
        shared.with_options(|it| (it.unix_socket.clone(), it.unix_socket_mode))
    else {
        return Ok(());
    };
    let bound = bind(&path, mode)
        .and_then(|(listener, file)| Ok((shared.runtime.listen_unix(listener)?, file)));
    let (listener, file) = bound.map_err(|error| StartError::Transport {
        key: "unix_socket",
        cause: format!("cannot listen on {path:?}: {error}"),
    })?;
    log::info!(target: "natsd", "Listening for local clients on unix://{}", file.path.display());
    let poll_accept = move |cx: &mut Context<'_>| {
        let _removed_with_the_listener = &file;
        listener.poll_accept(cx)
    };
    accept::spawn_polling(shared, poll_accept, |shared, socket| {
        connection::serve(shared, socket, None, TransportKind::Unix.into());
    });
    Ok(())
}

fn bind(path: &str, mode: Option<u32>) -> io::Result<(UnixListener, SocketFile)> {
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
    Ok((socket.into(), file))
}

fn new_socket() -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Whether `path` is a socket file that nothing listens on, as a killed server leaves behind.
fn is_stale_socket(path: &str, address: &SockAddr) -> io::Result<bool> {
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
