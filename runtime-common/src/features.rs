//! Which settings need which Cargo feature.

use nats_core::config::{Options, Resolver, ServerUrl};

use crate::StartError;

const JETSTREAM: (&str, bool) = ("jetstream", cfg!(feature = "jetstream"));
const MONITORING: (&str, bool) = ("monitoring", cfg!(feature = "monitoring"));
const REPLICATION: (&str, bool) = ("replication", cfg!(feature = "replication"));
const TLS: (&str, bool) = ("tls", cfg!(feature = "tls"));
const WEBSOCKET: (&str, bool) = ("websocket", cfg!(feature = "websocket"));

/// Returns an error for the first setting that needs a feature missing from this build.
pub fn check_features(options: &Options) -> Result<(), StartError> {
    let Options { websocket, leafnodes, monitoring, .. } = options;
    let remote_urls = || leafnodes.remotes.iter().flat_map(|remote| &remote.urls);
    let has_https_resolver = matches!(&options.trust.resolver, Some(Resolver::Url(resolver))
        if resolver.server().is_some_and(|server| server.scheme == "https"));
    let requirements = [
        ("jetstream", options.jetstream.enabled, JETSTREAM),
        ("jetstream.clustered", options.jetstream.clustered == Some(true), REPLICATION),
        ("http_port", monitoring.http_port.is_some(), MONITORING),
        ("https_port", monitoring.https_port.is_some(), MONITORING),
        ("websocket", websocket.is_some(), WEBSOCKET),
        ("leafnodes.remotes.url", remote_urls().any(ServerUrl::is_websocket), WEBSOCKET),
        ("tls", options.tls.is_some(), TLS),
        ("websocket.tls", websocket.iter().any(|it| it.tls.is_some()), TLS),
        ("resolver", has_https_resolver, TLS),
        ("resolver_tls", options.trust.resolver_tls.is_some(), TLS),
        ("cluster.tls", options.cluster.tls.is_some(), TLS),
        ("gateway.tls", options.gateway.tls.is_some(), TLS),
        ("gateway.gateways.tls", options.gateway.remotes.iter().any(|it| it.tls.is_some()), TLS),
        ("leafnodes.tls", leafnodes.tls.is_some(), TLS),
        ("leafnodes.remotes.tls", leafnodes.remotes.iter().any(|it| it.tls.is_some()), TLS),
        ("leafnodes.remotes.url", remote_urls().any(ServerUrl::is_secure), TLS),
    ];
    match requirements.into_iter().find(|&(_, is_set, (_, is_built))| is_set && !is_built) {
        Some((key, _, (feature, _))) => Err(StartError::MissingFeature { key, feature }),
        None => Ok(()),
    }
}
