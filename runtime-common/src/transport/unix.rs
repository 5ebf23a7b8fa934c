//! The Unix socket listener.

use std::sync::Arc;

use nats_core::parts::TransportKind;

use crate::shared::Shared;
use crate::{StartError, accept, connection};

/// Accepts clients on the `unix_socket` path, if that option is set.
pub(super) fn listen(shared: &Arc<Shared>) -> Result<(), StartError> {
    let (Some(path), mode) =
        shared.with_options(|it| (it.unix_socket.clone(), it.unix_socket_mode))
    else {
        return Ok(());
    };
    let listener =
        shared.runtime.bind_unix(path.as_ref(), mode).map_err(|error| StartError::Transport {
            key: "unix_socket",
            cause: format!("cannot listen on {path:?}: {error}"),
        })?;
    let path = std::path::absolute(&path).unwrap_or_else(|_| path.into());
    log::info!(target: &shared.log_target, "Listening for local clients on unix://{}", path.display());
    accept::spawn_polling(
        shared,
        move |cx| listener.poll_accept(cx),
        |shared, socket| {
            connection::serve(shared, socket, None, TransportKind::Unix.into());
        },
    );
    Ok(())
}
