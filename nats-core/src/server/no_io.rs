//! Rejects options that the IO-free [`Server`](super::Server) cannot support.

use crate::config::{ConfigError, LeafRemote, Options, Resolver};

/// Returns an error for the first setting that needs a runtime.
pub(super) fn check_needs_no_io(options: &Options) -> Result<(), ConfigError> {
    let Options { cluster, gateway, leafnodes, .. } = options;
    let remote_has = |has: fn(&LeafRemote) -> bool| leafnodes.remotes.iter().any(has);
    let ports = [
        ("cluster.port", cluster.port),
        ("gateway.port", gateway.port),
        ("leafnodes.port", leafnodes.port),
    ];
    if let Some((key, _)) = ports.into_iter().find(|(_, port)| *port == Some(0)) {
        return Err(ConfigError::new("must be the port that the caller listens on").within(key));
    }
    let needs = [
        ("http_port", options.monitoring.port().is_some()),
        ("cluster.tls", cluster.tls.is_some()),
        ("gateway.tls", gateway.tls.is_some()),
        ("gateway.gateways.tls", gateway.remotes.iter().any(|it| it.tls.is_some())),
        ("leafnodes.tls", leafnodes.tls.is_some()),
        ("leafnodes.remotes.tls", remote_has(|it| it.tls.is_some())),
        ("leafnodes.remotes.credentials", remote_has(|it| it.credentials.is_some())),
        (
            "leafnodes.remotes.url",
            remote_has(|it| it.urls.iter().any(|url| url.is_secure() || url.is_websocket())),
        ),
        ("resolver", matches!(options.trust.resolver, Some(Resolver::Url(_)))),
        ("leafnodes.remotes.proxy", remote_has(|it| it.proxy.is_some())),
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
            ("http_port", "-1"),
            ("cluster.port", "{ port: -1 }"),
            ("cluster.tls", "{ port: 1, tls { cert_file: c, key_file: k } }"),
            ("gateway.port", "{ name: A, port: -1 }"),
            ("gateway.tls", "{ name: A, port: 1, tls { cert_file: c, key_file: k } }"),
            (
                "gateway.gateways.tls",
                "{ name: A, port: 1, gateways: [{ name: B, url: 'nats://h:1', tls {} }] }",
            ),
            ("leafnodes.port", "{ port: -1 }"),
            ("leafnodes.tls", "{ port: 1, tls { cert_file: c, key_file: k } }"),
            ("leafnodes.remotes.tls", "{ remotes: [{ url: 'nats://h', tls { ca_file: c } }] }"),
            ("leafnodes.remotes.credentials", "{ remotes: [{ url: 'nats://h', credentials: c }] }"),
            ("leafnodes.remotes.url", "{ remotes: [{ url: 'ws://h' }] }"),
            ("leafnodes.remotes.url", "{ remotes: [{ url: 'tls://h' }] }"),
            ("resolver", "'URL(http://h)'"),
            (
                "leafnodes.remotes.proxy",
                "{ remotes: [{ url: 'nats://h', proxy { url: 'http://p' } }] }",
            ),
            ("websocket", "{ port: -1, no_tls: true }"),
            ("tls", "{ cert_file: c, key_file: k }"),
            ("proxy_protocol", "true"),
            ("unix_socket", "s"),
        ] {
            let block = key.split('.').next().unwrap();
            let options: Options = format!("{block}: {value}").parse().unwrap();
            let error = Server::new(options.clone(), [1; 32], NOW).unwrap_err();
            assert!(error.to_string().starts_with(&format!("{key}: ")), "{error}");
            let mut running = Server::new(Options::default(), [1; 32], NOW).unwrap();
            assert_eq!(running.reload(&options, NOW), Err(error));
        }
    }
}
