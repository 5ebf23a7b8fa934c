//! Rejects options that the IO-free [`Server`](super::Server) cannot support.

use crate::config::{ConfigError, Options};

/// Returns an error for the first setting that needs a runtime.
pub(super) fn check_needs_no_io(options: &Options) -> Result<(), ConfigError> {
    let has_leaves = options.leafnodes.port.is_some() || !options.leafnodes.remotes.is_empty();
    let needs = [
        ("jetstream", options.jetstream.enabled),
        ("http_port", options.monitoring.port().is_some()),
        ("cluster", options.cluster.port.is_some()),
        ("leafnodes", has_leaves),
        ("websocket", options.websocket.is_some()),
        ("tls", options.tls.is_some()),
        ("proxy_protocol", options.proxy_protocol),
        ("unix_socket", options.unix_socket.is_some()),
    ];
    match needs.into_iter().find(|(_, is_set)| *is_set) {
        Some((key, _)) => Err(ConfigError::new("needs a server on a runtime").within(key)),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use alloc::format;
    use alloc::string::ToString;

    use super::*;
    use crate::server::Server;
    use crate::types::Time;

    const NOW: Time = Time::UNIX_EPOCH;

    #[test]
    fn settings_that_need_io_are_refused_by_name() {
        for (key, value) in [
            ("jetstream", "enabled"),
            ("http_port", "-1"),
            ("cluster", "{ port: -1 }"),
            ("leafnodes", "{ port: -1 }"),
            ("websocket", "{ port: -1, no_tls: true }"),
            ("tls", "{ cert_file: c, key_file: k }"),
            ("proxy_protocol", "true"),
            ("unix_socket", "s"),
        ] {
            let options: Options = format!("{key}: {value}").parse().unwrap();
            let error = Server::new(options.clone(), [1; 32], NOW).unwrap_err();
            assert!(error.to_string().starts_with(&format!("{key}: ")), "{error}");
            let mut running = Server::new(Options::default(), [1; 32], NOW).unwrap();
            assert_eq!(running.reload(&options, NOW), Err(error));
        }
    }
}
