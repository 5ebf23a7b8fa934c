//! The pid file and the ports file, which scripts use to find a running server.

use std::path::{Path, PathBuf};
use std::{fs, io, process};

use nats_runtime_common::Server;
use serde::Serialize;

#[derive(Debug, thiserror::Error)]
#[error("Could not write {what} {path:?}: {source}")]
pub(crate) struct FileError {
    what: &'static str,
    path: PathBuf,
    source: io::Error,
}

/// Writes the pid file. As in `nats-server`, the file is not removed at exit.
pub(crate) fn write_pid_file(path: &str) -> Result<(), FileError> {
    let written = fs::write(path, process::id().to_string());
    written.map_err(|source| FileError { what: "pidfile", path: path.into(), source })
}

/// A file with the URLs of a server's listeners. The file is removed on drop.
pub(crate) struct PortsFile(PathBuf);

#[derive(Serialize)]
struct Ports {
    nats: [String; 1],
    #[serde(skip_serializing_if = "Vec::is_empty")]
    monitoring: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    cluster: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    gateway: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    websocket: Vec<String>,
}

impl Ports {
    fn from_server(server: &Server) -> Self {
        let scheme = if server.info().tls_required { "tls" } else { "nats" };
        let options = server.options();
        let listed = |url: Option<String>, has_tls: bool| {
            Vec::from_iter(
                url.map(|url| if has_tls { url.replacen("nats", "tls", 1) } else { url }),
            )
        };
        Self {
            nats: [server.url().replacen("nats", scheme, 1)],
            monitoring: Vec::from_iter(server.monitoring_url()),
            cluster: listed(server.cluster_url(), options.cluster.tls.is_some()),
            gateway: listed(server.gateway_url(), options.gateway.tls.is_some()),
            websocket: Vec::from_iter(server.websocket_url()),
        }
    }
}

impl PortsFile {
    pub(crate) fn write(folder: &str, server: &Server) -> Result<Self, FileError> {
        let json = serde_json::to_vec(&Ports::from_server(server))
            .expect("lists of strings are valid JSON");
        let name = format!("{}_{}.ports", crate::program_name(), process::id());
        let path = Path::new(folder).join(name);
        // Write and rename, so that a script that polls for the file never reads a partial one.
        let temp_path = path.with_extension("tmp");
        match fs::write(&temp_path, json).and_then(|()| fs::rename(&temp_path, &path)) {
            Ok(()) => Ok(Self(path)),
            Err(source) => Err(FileError { what: "ports file", path, source }),
        }
    }
}

impl Drop for PortsFile {
    fn drop(&mut self) {
        // The file or its directory may have been removed already.
        let _ = fs::remove_file(&self.0);
    }
}
