//! Rejects options that the IO-free [`Server`](crate::Server) cannot support.

use super::{ConfigError, Options};

impl Options {
    /// Returns an error for the first setting that needs a runtime.
    pub(crate) fn check_needs_no_io(&self) -> Result<(), ConfigError> {
        let has_leaves = self.leafnodes.port.is_some() || !self.leafnodes.remotes.is_empty();
        let needs = [
            ("jetstream", self.jetstream.enabled),
            ("http_port", self.monitoring.port().is_some()),
            ("cluster", self.cluster.port.is_some()),
            ("leafnodes", has_leaves),
            ("websocket", self.websocket.is_some()),
            ("tls", self.tls.is_some()),
            ("proxy_protocol", self.proxy_protocol),
            ("unix_socket", self.unix_socket.is_some()),
        ];
        match needs.into_iter().find(|(_, is_set)| *is_set) {
            Some((key, _)) => Err(ConfigError::new("needs a server on a runtime").within(key)),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::format;
    use alloc::string::ToString;

    use super::*;
    use crate::{Server, Time};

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
            let refusal = Server::new(options.clone(), [1; 32], NOW).unwrap_err();
            assert!(refusal.to_string().starts_with(&format!("{key}: ")), "{refusal}");
            let mut running = Server::new(Options::default(), [1; 32], NOW).unwrap();
            assert_eq!(running.reload(&options, NOW), Err(refusal));
        }
    }
}
