use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::digest::ConfigDigest;
use super::feature_flags::GoFeatureFlags;
use super::{
    Account, Authorization, Mapping, Monitoring, Ocsp, OcspCache, Process, Store, Tls, Trust,
    WebSocket,
};

/// All settings of a server. The defaults are those of `nats-server`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// The address or host name that the client listener binds.
    pub host: String,
    /// The client port. Zero picks a free one.
    pub port: u16,
    /// Whether each listener whose host is `0.0.0.0` or `::` binds the loopback address instead. No
    /// key of a configuration file sets this.
    pub loopback_only: bool,
    /// The `host` or `host:port` to advertise in INFO, if clients reach the server at an address
    /// other than its listen address.
    pub client_advertise: Option<String>,
    /// The name given in INFO. Without one, the server's id is used.
    pub server_name: Option<String>,
    /// The largest message, headers included, in bytes.
    pub max_payload: usize,
    /// The maximum length of a control line's arguments, in bytes.
    pub max_control_line: usize,
    /// The maximum number of concurrent client connections.
    pub max_connections: usize,
    /// The maximum number of subscriptions per client.
    pub max_subscriptions: Option<usize>,
    /// The maximum number of tokens in the subject of a subscription.
    pub max_subscription_tokens: Option<usize>,
    /// The maximum bytes of pending output per client.
    pub max_pending: usize,
    /// The maximum bytes of memory for the pending output of all connections together. Beyond it,
    /// those furthest behind are closed as slow consumers.
    ///
    /// The default is 1 GiB or twice `max_pending`, whichever is more, but at most a quarter of the
    /// process's memory limit. The single-threaded server of `nats-core` knows no memory limit.
    pub max_pending_total: Option<usize>,
    /// How long a client may take to read its pending output.
    pub write_deadline: Duration,
    /// What happens to a client that misses `write_deadline`. The default is to close it.
    pub write_timeout: Option<WriteTimeout>,
    /// Whether a client's messages to a subscriber that is behind are dropped. Otherwise the client
    /// is paused.
    pub no_fast_producer_stall: bool,
    /// How long a client may be idle before it is sent a PING.
    pub ping_interval: Duration,
    /// How many PINGs may go unanswered before a client is stale.
    pub ping_max: u32,
    /// Whether messages may carry headers.
    pub headers: bool,
    /// TLS for clients, and for the HTTPS port.
    pub tls: Option<Tls>,
    /// OCSP stapling for the server's certificates.
    pub ocsp: Ocsp,
    /// The cache for [`Tls::ocsp_peer`]. Unused if no `tls` block has that.
    pub ocsp_cache: Option<OcspCache>,
    /// Whether clients may connect without TLS when `tls` is set.
    pub allow_non_tls: bool,
    /// Whether a client's address may be given by a PROXY header.
    pub proxy_protocol: bool,
    /// The public NKeys of the proxies that may vouch for a connection by signing its nonce.
    pub trusted_proxies: Vec<String>,
    /// The path of a Unix socket to listen on as well.
    pub unix_socket: Option<String>,
    /// The permission bits of the Unix socket. With `None`, the umask determines them.
    pub unix_socket_mode: Option<u32>,
    /// The WebSocket listener.
    pub websocket: Option<WebSocket>,
    /// The credentials and users of the global account.
    pub authorization: Authorization,
    /// The accounts other than the global one.
    pub accounts: Vec<Account>,
    /// The subject mappings of the global account.
    pub mappings: Vec<Mapping>,
    /// The user that a client without credentials is authenticated as.
    pub no_auth_user: Option<String>,
    /// The account for the server's events and requests. The default is `$SYS`.
    pub system_account: Option<String>,
    /// Whether to disable the default system account.
    pub no_system_account: bool,
    /// Operator mode: the trusted operators and the account resolver.
    pub trust: Trust,
    /// The HTTP monitoring listener.
    pub monitoring: Monitoring,
    /// The JetStream settings.
    pub jetstream: super::JetStream,
    /// Routes to the other servers of a cluster.
    pub cluster: super::Cluster,
    /// Gateways to other clusters.
    pub gateway: super::Gateway,
    /// Leaf node connections, inbound and outbound.
    pub leafnodes: super::Leafnodes,
    /// The default JetStream domain of each account, for requests that name no domain. With an
    /// empty domain, the requests cross leaf connections unchanged.
    pub default_js_domain: BTreeMap<String, String>,
    /// One in this many failures to dial a server is logged, if the server was never connected.
    pub connect_error_reports: u32,
    /// One in this many failures to dial a server is logged, if the server was connected before.
    pub reconnect_error_reports: u32,
    /// Whether debug lines are logged.
    pub debug: bool,
    /// Whether each protocol operation is logged.
    pub trace: bool,
    /// Whether `trace` covers the system account too.
    pub trace_verbose: bool,
    /// Whether `trace` shows only the headers of messages.
    pub trace_headers: bool,
    /// The maximum bytes of a message that `trace` shows.
    pub max_traced_msg_len: Option<usize>,
    /// Whether log lines have the target `natsd::NAME` instead of `natsd`, where `NAME` is the
    /// server's name, or else its id. No key of a configuration file sets this.
    pub named_log_target: bool,
    /// The maximum duration of lame duck mode, including its grace period.
    pub lame_duck_duration: Duration,
    /// How long lame duck mode waits before it starts to close clients.
    pub lame_duck_grace_period: Duration,
    /// The PID file, ports file and log output of the process that runs the server.
    pub process: Process,
    pub(crate) go_feature_flags: GoFeatureFlags,
    pub(crate) digest: ConfigDigest,
}

/// What happens to a connection that misses its write deadline.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteTimeout {
    /// The connection is closed as a slow consumer.
    Close,
    /// The connection gets further deadlines, until one passes in which it reads nothing.
    Retry,
}

impl WriteTimeout {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Close => "close",
            Self::Retry => "retry",
        }
    }
}

impl Options {
    /// The defaults, but with the client listener on a free loopback port.
    ///
    /// Nothing else is private. With JetStream, all such servers use one folder: a second server
    /// fails to start while the first runs, and a later one finds the streams of an earlier one.
    /// The listeners for routes, gateways, leaves and WebSocket bind every interface. For tests, prefer
    /// [`isolated`](Self::isolated).
    pub fn ephemeral() -> Self {
        Self { host: "127.0.0.1".into(), port: 0, ..Self::default() }
    }

    /// The defaults, but for a server that shares nothing with any other, for tests.
    ///
    /// The client port is a free one, and [every listener](Self::loopback_only) is on loopback.
    /// JetStream, once enabled, has a [temporary store](Store::Temporary). Log lines
    /// [name their server](Self::named_log_target).
    ///
    /// ```
    /// let mut options = nats_core::config::Options::isolated();
    /// options.jetstream.enabled = true;
    /// options.leafnodes.port = Some(0); // Zero picks a free port.
    /// ```
    pub fn isolated() -> Self {
        let mut options = Self { loopback_only: true, named_log_target: true, ..Self::ephemeral() };
        options.jetstream.store = Store::Temporary;
        options
    }

    /// How long a client has to authenticate: the configured timeout, or else its default.
    pub(crate) fn effective_auth_timeout(&self) -> Duration {
        super::tls::effective_auth_timeout(self.authorization.timeout, self.tls.as_ref())
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            host: "0.0.0.0".into(),
            port: 4222,
            loopback_only: false,
            client_advertise: None,
            server_name: None,
            max_payload: 1 << 20,
            max_control_line: 4096,
            max_connections: 1 << 16,
            max_subscriptions: None,
            max_subscription_tokens: None,
            max_pending: 64 << 20,
            max_pending_total: None,
            write_deadline: Duration::from_secs(10),
            write_timeout: None,
            no_fast_producer_stall: false,
            ping_interval: Duration::from_secs(120),
            ping_max: 2,
            headers: true,
            tls: None,
            ocsp: Ocsp::default(),
            ocsp_cache: Some(OcspCache::default()),
            allow_non_tls: false,
            proxy_protocol: false,
            trusted_proxies: Vec::new(),
            unix_socket: None,
            unix_socket_mode: None,
            websocket: None,
            authorization: Authorization::default(),
            accounts: Vec::new(),
            mappings: Vec::new(),
            no_auth_user: None,
            system_account: None,
            no_system_account: false,
            trust: Trust::default(),
            monitoring: Monitoring::default(),
            jetstream: super::JetStream::default(),
            cluster: super::Cluster::default(),
            gateway: super::Gateway::default(),
            leafnodes: super::Leafnodes::default(),
            default_js_domain: BTreeMap::new(),
            connect_error_reports: 3600,
            reconnect_error_reports: 1,
            debug: false,
            trace: false,
            trace_verbose: false,
            trace_headers: false,
            max_traced_msg_len: None,
            named_log_target: false,
            lame_duck_duration: Duration::from_secs(120),
            lame_duck_grace_period: Duration::from_secs(10),
            process: Process::default(),
            go_feature_flags: GoFeatureFlags::default(),
            digest: ConfigDigest::default(),
        }
    }
}
