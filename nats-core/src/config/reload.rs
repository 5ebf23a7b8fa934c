//! Configuration reload: which settings may change while a server runs.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use super::{ConfigError, Options, WebSocket};

/// A checked change of a running server's settings, for
/// `ServerState::reload`.
#[derive(Debug, Clone)]
pub struct Reload {
    pub(crate) options: Options,
    /// One log entry per changed setting, with its new value if that may be logged.
    pub(crate) changes: Vec<String>,
}

impl Reload {
    /// Plans the change from `before` to `after`. Fails if `after` is invalid, or changes a setting
    /// that needs a restart.
    ///
    /// `running` is `before` with the values that were resolved at start, such as a free port's
    /// number.
    pub fn plan(running: &Options, before: &Options, after: &Options) -> Result<Self, ConfigError> {
        after.validate()?;
        let mut reload = Self { options: running.clone(), changes: Vec::new() };
        let mut accounted_for = before.clone();
        for setting in SETTINGS.iter().filter(|setting| (setting.differs)(before, after)) {
            let Some(Live { copy, show }) = setting.live else {
                return Err(ConfigError::new(NEEDS_RESTART).within(setting.key));
            };
            copy(&mut reload.options, after);
            copy(&mut accounted_for, after);
            reload.changes.push(match show {
                Some(show) => format!("{} = {}", setting.key, show(after)),
                None => setting.key.into(),
            });
        }
        if accounted_for != *after {
            return Err(ConfigError::new(format!("a setting that differs {NEEDS_RESTART}")));
        }
        Ok(reload)
    }

    /// The options after the reload.
    pub fn options(&self) -> &Options {
        &self.options
    }
}

const NEEDS_RESTART: &str = "cannot change without a restart";

struct Setting {
    key: &'static str,
    differs: fn(&Options, &Options) -> bool,
    live: Option<Live>,
}

#[derive(Clone, Copy)]
struct Live {
    copy: fn(&mut Options, &Options),
    show: Option<fn(&Options) -> String>,
}

/// A setting that needs a restart, given as a field path or as an expression.
macro_rules! fixed {
    ($key:literal, |$options:ident| $part:expr) => {
        Setting {
            key: $key,
            differs: |a, b| {
                ({ let $options = a; $part }) != ({ let $options = b; $part })
            },
            live: None,
        }
    };
    ($key:literal, $($field:ident).+) => {
        fixed!($key, |options| &options.$($field).+)
    };
}

/// A reloadable setting whose value is not logged, because it is secret or large.
macro_rules! live_unlogged {
    ($key:literal, $($field:ident).+) => {
        live_unlogged!($key, $($field).+, None)
    };
    ($key:literal, $($field:ident).+, $show:expr) => {
        Setting {
            live: Some(Live {
                copy: |to, from| to.$($field).+.clone_from(&from.$($field).+),
                show: $show,
            }),
            ..fixed!($key, $($field).+)
        }
    };
}

/// A reloadable setting whose new value is logged.
macro_rules! live {
    ($key:literal, $($field:ident).+) => {
        live_unlogged!($key, $($field).+, Some(|options| options.$($field).+.show()))
    };
}

/// Every setting. A change to a setting that is missing here is refused, with an error that cannot
/// name the key.
const SETTINGS: &[Setting] = &[
    fixed!("host", host),
    fixed!("port", port),
    fixed!("server_name", server_name),
    fixed!("no_header_support", headers),
    live!("client_advertise", client_advertise),
    live!("max_payload", max_payload),
    live!("max_control_line", max_control_line),
    live!("max_connections", max_connections),
    live!("max_subscriptions", max_subscriptions),
    live!("max_subscription_tokens", max_subscription_tokens),
    live!("max_pending", max_pending),
    live!("write_deadline", write_deadline),
    live!("ping_interval", ping_interval),
    live!("ping_max", ping_max),
    live_unlogged!("tls", tls),
    live!("allow_non_tls", allow_non_tls),
    live!("proxy_protocol", proxy_protocol),
    fixed!("unix_socket", unix_socket),
    fixed!("unix_socket_mode", unix_socket_mode),
    fixed!("websocket.listen", |options| options.websocket.as_ref().map(WebSocket::endpoint)),
    Setting {
        live: Some(Live { copy: copy_websocket, show: None }),
        ..fixed!("websocket", websocket)
    },
    live_unlogged!("authorization", authorization),
    live_unlogged!("accounts", accounts),
    live_unlogged!("mappings", mappings),
    live!("no_auth_user", no_auth_user),
    fixed!("system_account", system_account),
    fixed!("no_system_account", no_system_account),
    fixed!("operator", trust.operators),
    fixed!("trusted_keys", trust.keys),
    fixed!("resolver", trust.resolver),
    live_unlogged!("resolver_preload", trust.preload),
    live_unlogged!("resolver_pinned_accounts", trust.pinned_accounts),
    live_unlogged!("default_sentinel", trust.default_sentinel),
    fixed!("jetstream", jetstream.enabled),
    fixed!("jetstream.store_dir", jetstream.store_dir),
    fixed!("jetstream.domain", jetstream.domain),
    fixed!("feature_flags.js_ack_fc_v2", jetstream.ack_subjects_v2),
    live!("jetstream.max_memory_store", jetstream.max_memory),
    live!("jetstream.max_file_store", jetstream.max_storage),
    live!("jetstream.sync_interval", jetstream.sync_interval),
    live!("jetstream.strict", jetstream.strict),
    live!("jetstream.limits.max_ack_pending", jetstream.max_ack_pending),
    live!("jetstream.limits.max_request_batch", jetstream.max_request_batch),
    live!("jetstream.limits.default_max_consumers", jetstream.default_max_consumers),
    live!("jetstream.limits.max_ha_assets", jetstream.max_ha_assets),
    live!("jetstream.limits.duplicate_window", jetstream.max_duplicate_window),
    live!("jetstream.limits.batch.max_msgs", jetstream.max_batch_messages),
    live!("jetstream.limits.batch.max_inflight_total", jetstream.max_batches),
    live!("jetstream.limits.batch.max_inflight_per_stream", jetstream.max_batches_per_stream),
    live!("jetstream.limits.batch.timeout", jetstream.batch_timeout),
    fixed!("cluster.name", cluster.name),
    fixed!("cluster.host", cluster.host),
    fixed!("cluster.port", cluster.port),
    live!("cluster.advertise", cluster.advertise),
    live!("cluster.no_advertise", cluster.no_advertise),
    live_unlogged!("cluster.routes", cluster.routes),
    live_unlogged!("cluster.authorization.user", cluster.user),
    live_unlogged!("cluster.authorization.password", cluster.password),
    live!("cluster.authorization.timeout", cluster.auth_timeout),
    live_unlogged!("cluster.tls", cluster.tls),
    live_unlogged!("cluster.permissions", cluster.permissions),
    live!("cluster.connect_retries", cluster.connect_retries),
    live!("cluster.connect_backoff", cluster.connect_backoff),
    live!("cluster.ping_interval", cluster.ping_interval),
    live!("cluster.ping_max", cluster.ping_max),
    live!("cluster.write_deadline", cluster.write_deadline),
    fixed!("leafnodes.host", leafnodes.host),
    fixed!("leafnodes.port", leafnodes.port),
    fixed!("leafnodes.isolate", leafnodes.isolate),
    live!("leafnodes.advertise", leafnodes.advertise),
    live!("leafnodes.no_advertise", leafnodes.no_advertise),
    live_unlogged!("leafnodes.tls", leafnodes.tls),
    live_unlogged!("leafnodes.authorization", leafnodes.authorization),
    live!("leafnodes.min_version", leafnodes.min_version),
    live_unlogged!("leafnodes.remotes", leafnodes.remotes),
    live!("leafnodes.reconnect", leafnodes.reconnect_interval),
    live!("leafnodes.dial_timeout", leafnodes.dial_timeout),
    live!("leafnodes.write_deadline", leafnodes.write_deadline),
    fixed!("default_js_domain", default_js_domain),
    live!("connect_error_reports", connect_error_reports),
    live!("reconnect_error_reports", reconnect_error_reports),
    fixed!("http", monitoring.host),
    fixed!("http_port", monitoring.http_port),
    fixed!("https_port", monitoring.https_port),
    fixed!("http_base_path", monitoring.base_path),
    live_unlogged!("http_user", monitoring.user),
    live_unlogged!("http_password", monitoring.password),
    live_unlogged!("server_tags", monitoring.tags),
    live_unlogged!("server_metadata", monitoring.metadata),
    live!("max_closed_clients", monitoring.max_closed_clients),
    live!("lame_duck_duration", lame_duck_duration),
    live!("lame_duck_grace_period", lame_duck_grace_period),
    live!("debug", debug),
    live!("trace", trace),
    live!("trace_verbose", trace_verbose),
    live!("trace_headers", trace_headers),
    live!("max_traced_msg_len", max_traced_msg_len),
    live!("pid_file", process.pid_file),
    live!("ports_file_dir", process.ports_file_dir),
    live!("log_file", process.log.file),
    live!("log_size_limit", process.log.size_limit),
    live!("log_max_num", process.log.max_files),
    live!("remote_syslog", process.log.remote_syslog),
    live!("syslog", process.log.syslog),
    live_unlogged!("log_format", process.log.format),
    live!("logtime", process.log.time),
    live!("logtime_utc", process.log.utc),
];

/// Copies the WebSocket settings except the port, which may have been picked at start.
fn copy_websocket(to: &mut Options, from: &Options) {
    if let (Some(to), Some(from)) = (&mut to.websocket, &from.websocket) {
        *to = WebSocket { port: to.port, ..from.clone() };
    }
}

/// Formats a value for the log.
trait Show {
    fn show(&self) -> String;
}

macro_rules! show_as_displayed {
    ($($kind:ty),+) => {
        $(impl Show for $kind {
            fn show(&self) -> String {
                self.to_string()
            }
        })+
    };
}

show_as_displayed!(bool, u32, u64, usize, String);

impl Show for Duration {
    fn show(&self) -> String {
        format!("{self:?}")
    }
}

impl<T: Show> Show for Option<T> {
    fn show(&self) -> String {
        self.as_ref().map_or("none".into(), T::show)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::testing::assert_fails;

    fn plan(before: &str, after: &str) -> Result<Reload, ConfigError> {
        let before: Options = before.parse()?;
        Reload::plan(&Options { port: 50_000, ..before.clone() }, &before, &after.parse()?)
    }

    #[test]
    fn reload_keeps_the_port_picked_at_start() {
        let reload = plan("port: -1", "port: -1, ping_max: 7").unwrap();
        assert_eq!((reload.options.port, reload.options.ping_max), (50_000, 7));
    }

    #[test]
    fn changes_are_listed_without_secrets() {
        let reload = plan("max_subs: 1", "ping_interval: 5s, authorization { token: hunter2 }");
        let listed = ["max_subscriptions = none", "ping_interval = 5s", "authorization"];
        assert_eq!(reload.unwrap().changes, listed);
    }

    #[test]
    fn fixed_or_invalid_setting_is_refused_by_name() {
        assert_fails(plan("port: 1", "port: 2, debug: true"), "port: cannot change");
        assert_fails(plan("port: 1", "port: 1, max_pending: 10"), "higher than max_pending");
    }
}
