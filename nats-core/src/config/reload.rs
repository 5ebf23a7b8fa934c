//! Configuration reload: which settings may change while a server runs.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use super::access::AccountChanges;
use super::{Cipher, Compression, ConfigError, Options, WebSocket, WriteTimeout};

/// A checked change of a running server's settings, for
/// `ServerState::reload`.
#[derive(Debug, Clone)]
pub struct Reload {
    pub(crate) options: Options,
    /// One log entry per changed setting, with its new value if that may be logged.
    pub(crate) changes: Vec<String>,
    pub(crate) accounts: AccountChanges,
    /// Whether no setting differs but those of single accounts, so that the clients of the other
    /// accounts are not affected.
    pub(crate) changes_only_accounts: bool,
}

impl Reload {
    /// Plans the change from `before` to `after`. Fails if `after` is invalid, or changes a setting
    /// that needs a restart.
    ///
    /// `running` is `before` with the values that were resolved at start, such as a free port's
    /// number.
    pub fn plan(running: &Options, before: &Options, after: &Options) -> Result<Self, ConfigError> {
        after.validate()?;
        let mut reload = Self {
            options: running.clone(),
            changes: Vec::new(),
            accounts: AccountChanges::default(),
            changes_only_accounts: true,
        };
        let mut accounted_for = before.clone();
        for setting in SETTINGS.iter().filter(|setting| (setting.differs)(before, after)) {
            let Some(Reloadable { copy, log_value }) = setting.reloadable else {
                return Err(ConfigError::new(NEEDS_RESTART).within(setting.key));
            };
            if before.jetstream.enabled
                && after.jetstream.enabled
                && JETSTREAM_START_SETTINGS.contains(&setting.key)
            {
                return Err(ConfigError::new(NEEDS_JETSTREAM_OFF).within(setting.key));
            }
            copy(&mut reload.options, after);
            copy(&mut accounted_for, after);
            reload.changes_only_accounts &= ACCOUNT_SETTINGS.contains(&setting.key);
            reload.changes.push(match log_value {
                Some(log_value) => format!("{} = {}", setting.key, log_value(after)),
                None => setting.key.into(),
            });
        }
        if accounted_for != *after {
            return Err(ConfigError::new(format!("a setting that differs {NEEDS_RESTART}")));
        }
        reload.options.digest.clone_from(&after.digest);
        reload.options.validate()?;
        reload.accounts = AccountChanges::between(Some(running), &reload.options);
        Ok(reload)
    }

    /// The options after the reload.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Whether the limits of the connections' queues are sure to stay as they are.
    pub fn keeps_queue_limits(&self) -> bool {
        self.changes_only_accounts
    }
}

/// The settings that consist of the settings of single accounts.
const ACCOUNT_SETTINGS: [&str; 3] = ["accounts", "mappings", "resolver_preload"];

/// The settings that JetStream reads only when it starts.
const JETSTREAM_START_SETTINGS: [&str; 9] = [
    "jetstream.store_dir",
    "jetstream.store",
    "jetstream.key",
    "jetstream.prev_key",
    "jetstream.cipher",
    "jetstream.domain",
    "jetstream.clustered",
    "jetstream.unique_tag",
    "feature_flags.js_ack_fc_v2",
];

const NEEDS_RESTART: &str = "cannot change without a restart";
const NEEDS_JETSTREAM_OFF: &str = "cannot change while JetStream runs: restart the server";

struct Setting {
    key: &'static str,
    differs: fn(&Options, &Options) -> bool,
    reloadable: Option<Reloadable>,
}

#[derive(Clone, Copy)]
struct Reloadable {
    copy: fn(&mut Options, &Options),
    log_value: Option<fn(&Options) -> String>,
}

/// A setting that needs a restart, given as a field path or as an expression.
macro_rules! fixed {
    ($key:literal, |$options:ident| $part:expr) => {
        Setting {
            key: $key,
            differs: |a, b| {
                ({ let $options = a; $part }) != ({ let $options = b; $part })
            },
            reloadable: None,
        }
    };
    ($key:literal, $($field:ident).+) => {
        fixed!($key, |options| &options.$($field).+)
    };
}

/// A reloadable setting whose value is not logged, because it is secret or large.
macro_rules! reloadable_unlogged {
    ($key:literal, $($field:ident).+) => {
        reloadable_unlogged!($key, $($field).+, None)
    };
    ($key:literal, $($field:ident).+, $log_value:expr) => {
        Setting {
            reloadable: Some(Reloadable {
                copy: |to, from| to.$($field).+.clone_from(&from.$($field).+),
                log_value: $log_value,
            }),
            ..fixed!($key, $($field).+)
        }
    };
}

/// A reloadable setting whose new value is logged.
macro_rules! reloadable {
    ($key:literal, $($field:ident).+) => {
        reloadable_unlogged!($key, $($field).+, Some(|options| options.$($field).+.log_value()))
    };
}

/// Every setting. A change to a setting that is missing here is refused, with an error that cannot
/// name the key.
const SETTINGS: &[Setting] = &[
    fixed!("host", host),
    fixed!("port", port),
    fixed!("loopback_only", loopback_only),
    fixed!("server_name", server_name),
    fixed!("no_header_support", headers),
    reloadable!("client_advertise", client_advertise),
    reloadable!("max_payload", max_payload),
    reloadable!("max_control_line", max_control_line),
    reloadable!("max_connections", max_connections),
    reloadable!("max_subscriptions", max_subscriptions),
    reloadable!("max_subscription_tokens", max_subscription_tokens),
    reloadable!("max_pending", max_pending),
    reloadable!("max_pending_total", max_pending_total),
    reloadable!("write_deadline", write_deadline),
    reloadable!("write_timeout", write_timeout),
    reloadable!("no_fast_producer_stall", no_fast_producer_stall),
    reloadable!("ping_interval", ping_interval),
    reloadable!("ping_max", ping_max),
    reloadable_unlogged!("tls", tls),
    reloadable_unlogged!("ocsp", ocsp),
    reloadable_unlogged!("ocsp_cache", ocsp_cache),
    reloadable!("allow_non_tls", allow_non_tls),
    reloadable!("proxy_protocol", proxy_protocol),
    reloadable_unlogged!("proxies", trusted_proxies),
    fixed!("unix_socket", unix_socket),
    fixed!("unix_socket_mode", unix_socket_mode),
    fixed!("websocket.listen", |options| options.websocket.as_ref().map(WebSocket::endpoint)),
    Setting {
        reloadable: Some(Reloadable { copy: copy_websocket, log_value: None }),
        ..fixed!("websocket", websocket)
    },
    reloadable_unlogged!("authorization", authorization),
    reloadable_unlogged!("accounts", accounts),
    reloadable_unlogged!("mappings", mappings),
    reloadable!("no_auth_user", no_auth_user),
    fixed!("system_account", system_account),
    fixed!("no_system_account", no_system_account),
    fixed!("operator", trust.operators),
    fixed!("trusted_keys", trust.keys),
    fixed!("resolver", |options| options.trust.resolver.as_ref().map(super::Resolver::fixed_part)),
    reloadable_unlogged!("resolver", trust.resolver),
    reloadable_unlogged!("resolver_tls", trust.resolver_tls),
    reloadable_unlogged!("resolver_preload", trust.preload),
    reloadable_unlogged!("resolver_pinned_accounts", trust.pinned_accounts),
    reloadable_unlogged!("default_sentinel", trust.default_sentinel),
    reloadable!("jetstream", jetstream.enabled),
    reloadable!("jetstream.store_dir", jetstream.store_dir),
    reloadable_unlogged!("jetstream.store", jetstream.store),
    reloadable_unlogged!("jetstream.key", jetstream.key),
    reloadable_unlogged!("jetstream.prev_key", jetstream.prev_key),
    reloadable!("jetstream.cipher", jetstream.cipher),
    reloadable!("jetstream.domain", jetstream.domain),
    reloadable!("jetstream.clustered", jetstream.clustered),
    reloadable!("jetstream.unique_tag", jetstream.unique_tag),
    reloadable_unlogged!("feature_flags", go_feature_flags),
    reloadable!("feature_flags.js_api_reply_v2", jetstream.api_replies_v2),
    reloadable!("feature_flags.js_ack_fc_v2", jetstream.ack_subjects_v2),
    reloadable!("jetstream.max_memory_store", jetstream.max_memory),
    reloadable!("jetstream.max_file_store", jetstream.max_storage),
    reloadable!("jetstream.sync_interval", jetstream.sync_interval),
    reloadable_unlogged!("jetstream.import", jetstream.import),
    reloadable!("jetstream.strict", jetstream.strict),
    reloadable!("jetstream.max_buffered_size", jetstream.max_buffered_size),
    reloadable!("jetstream.max_buffered_msgs", jetstream.max_buffered_messages),
    reloadable!("jetstream.limits.max_ack_pending", jetstream.max_ack_pending),
    reloadable!("jetstream.limits.max_request_batch", jetstream.max_request_batch),
    reloadable!("jetstream.limits.default_max_consumers", jetstream.default_max_consumers),
    reloadable!("jetstream.limits.max_ha_assets", jetstream.max_ha_assets),
    reloadable!("jetstream.limits.duplicate_window", jetstream.max_duplicate_window),
    reloadable!("jetstream.limits.batch.max_msgs", jetstream.max_batch_messages),
    reloadable!("jetstream.limits.batch.max_inflight_total", jetstream.max_batches),
    reloadable!("jetstream.limits.batch.max_inflight_per_stream", jetstream.max_batches_per_stream),
    reloadable!("jetstream.limits.batch.timeout", jetstream.batch_timeout),
    fixed!("cluster.name", cluster.name),
    fixed!("cluster.host", cluster.host),
    fixed!("cluster.port", cluster.port),
    reloadable!("cluster.advertise", cluster.advertise),
    reloadable!("cluster.no_advertise", cluster.no_advertise),
    reloadable_unlogged!("cluster.routes", cluster.routes),
    reloadable_unlogged!("cluster.authorization.user", cluster.user),
    reloadable_unlogged!("cluster.authorization.password", cluster.password),
    reloadable!("cluster.authorization.timeout", cluster.auth_timeout),
    reloadable_unlogged!("cluster.tls", cluster.tls),
    reloadable_unlogged!("cluster.permissions", cluster.permissions),
    reloadable!("cluster.connect_retries", cluster.connect_retries),
    reloadable!("cluster.connect_backoff", cluster.connect_backoff),
    reloadable!("cluster.ping_interval", cluster.ping_interval),
    reloadable!("cluster.ping_max", cluster.ping_max),
    reloadable!("cluster.write_deadline", cluster.write_deadline),
    reloadable!("cluster.write_timeout", cluster.write_timeout),
    fixed!("gateway.name", gateway.name),
    fixed!("gateway.host", gateway.host),
    fixed!("gateway.port", gateway.port),
    reloadable!("gateway.advertise", gateway.advertise),
    reloadable_unlogged!("gateway.gateways", gateway.remotes),
    reloadable!("gateway.reject_unknown_cluster", gateway.reject_unknown),
    reloadable_unlogged!("gateway.authorization.user", gateway.user),
    reloadable_unlogged!("gateway.authorization.password", gateway.password),
    reloadable!("gateway.authorization.timeout", gateway.auth_timeout),
    reloadable_unlogged!("gateway.tls", gateway.tls),
    reloadable!("gateway.connect_retries", gateway.connect_retries),
    reloadable!("gateway.connect_backoff", gateway.connect_backoff),
    reloadable!("gateway.write_deadline", gateway.write_deadline),
    reloadable!("gateway.write_timeout", gateway.write_timeout),
    fixed!("leafnodes.host", leafnodes.host),
    fixed!("leafnodes.port", leafnodes.port),
    fixed!("leafnodes.isolate", leafnodes.isolate),
    reloadable!("leafnodes.advertise", leafnodes.advertise),
    reloadable!("leafnodes.no_advertise", leafnodes.no_advertise),
    reloadable_unlogged!("leafnodes.tls", leafnodes.tls),
    reloadable_unlogged!("leafnodes.authorization", leafnodes.authorization),
    reloadable!("leafnodes.min_version", leafnodes.min_version),
    reloadable_unlogged!("leafnodes.remotes", leafnodes.remotes),
    reloadable!("leafnodes.reconnect", leafnodes.reconnect_interval),
    reloadable!("leafnodes.dial_timeout", leafnodes.dial_timeout),
    reloadable!("leafnodes.write_deadline", leafnodes.write_deadline),
    reloadable!("leafnodes.write_timeout", leafnodes.write_timeout),
    reloadable!("leafnodes.compression", leafnodes.compression),
    fixed!("default_js_domain", default_js_domain),
    reloadable!("connect_error_reports", connect_error_reports),
    reloadable!("reconnect_error_reports", reconnect_error_reports),
    fixed!("http", monitoring.host),
    fixed!("http_port", monitoring.http_port),
    fixed!("https_port", monitoring.https_port),
    fixed!("http_base_path", monitoring.base_path),
    reloadable_unlogged!("http_user", monitoring.user),
    reloadable_unlogged!("http_password", monitoring.password),
    reloadable_unlogged!("server_tags", monitoring.tags),
    reloadable_unlogged!("server_metadata", monitoring.metadata),
    reloadable!("max_closed_clients", monitoring.max_closed_clients),
    reloadable!("lame_duck_duration", lame_duck_duration),
    reloadable!("lame_duck_grace_period", lame_duck_grace_period),
    reloadable!("debug", debug),
    reloadable!("trace", trace),
    reloadable!("trace_verbose", trace_verbose),
    reloadable!("trace_headers", trace_headers),
    reloadable!("max_traced_msg_len", max_traced_msg_len),
    fixed!("named_log_target", named_log_target),
    reloadable!("pid_file", process.pid_file),
    reloadable!("ports_file_dir", process.ports_file_dir),
    reloadable!("log_file", process.log.file),
    reloadable!("log_size_limit", process.log.size_limit),
    reloadable!("log_max_num", process.log.max_files),
    reloadable!("remote_syslog", process.log.remote_syslog),
    reloadable!("syslog", process.log.syslog),
    reloadable_unlogged!("log_format", process.log.format),
    reloadable!("logtime", process.log.time),
    reloadable!("logtime_utc", process.log.utc),
];

/// Copies the WebSocket settings except the host and port, which may have been picked at start.
fn copy_websocket(to: &mut Options, from: &Options) {
    if let (Some(to), Some(from)) = (&mut to.websocket, &from.websocket) {
        *to = WebSocket { host: to.host.clone(), port: to.port, ..from.clone() };
    }
}

/// Formats a value for the log.
trait LogValue {
    fn log_value(&self) -> String;
}

macro_rules! log_value_via_display {
    ($($kind:ty),+) => {
        $(impl LogValue for $kind {
            fn log_value(&self) -> String {
                self.to_string()
            }
        })+
    };
}

log_value_via_display!(Cipher, bool, u32, u64, usize, String);

impl LogValue for Duration {
    fn log_value(&self) -> String {
        format!("{self:?}")
    }
}

impl LogValue for WriteTimeout {
    fn log_value(&self) -> String {
        self.name().into()
    }
}

impl LogValue for Compression {
    fn log_value(&self) -> String {
        self.name().into()
    }
}

impl<T: LogValue> LogValue for Option<T> {
    fn log_value(&self) -> String {
        self.as_ref().map_or("none".into(), T::log_value)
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
    fn store_settings_change_only_while_jetstream_is_turned_on_or_off() {
        let on = "jetstream { store_dir: a, key: hunter2, cipher: aes }";
        let listed = ["jetstream = true", "jetstream.store_dir = a", "jetstream.key"];
        assert_eq!(plan("", on).unwrap().changes[..3], listed);
        assert!(!plan(on, "").unwrap().options.jetstream.enabled);
        let other_key = on.replace("hunter2", "other");
        assert_fails(plan(on, &other_key), "jetstream.key: cannot change while JetStream runs");
    }

    #[test]
    fn fixed_or_invalid_setting_is_refused_by_name() {
        assert_fails(plan("port: 1", "port: 2, debug: true"), "port: cannot change");
        assert_fails(plan("port: 1", "port: 1, max_pending: 10"), "higher than max_pending");
    }
}
