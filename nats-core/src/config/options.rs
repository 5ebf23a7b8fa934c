use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::{Account, Authorization, Mapping, Monitoring, Process, Tls, Trust, WebSocket};

/// Everything that can be set on a server. The defaults are those of `nats-server`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// The address or host name that the client listener binds.
    pub host: String,
    /// The client port. Zero picks a free one.
    pub port: u16,
    /// The `host` or `host:port` that INFO names, where clients reach the server by another.
    pub client_advertise: Option<String>,
    /// The name given in INFO. Without one, the server's id is used.
    pub server_name: Option<String>,
    /// The largest message, headers included, in bytes.
    pub max_payload: usize,
    /// The longest run of arguments on a control line, in bytes.
    pub max_control_line: usize,
    /// The most clients at one time.
    pub max_connections: usize,
    /// The most subscriptions that one client may hold.
    pub max_subscriptions: Option<usize>,
    /// The most tokens in the subject of a subscription.
    pub max_subscription_tokens: Option<usize>,
    /// The most bytes that may wait to be written to one client.
    pub max_pending: usize,
    /// How long a client may take to accept the bytes that wait for it.
    pub write_deadline: Duration,
    /// How long a client may be silent before it is sent a PING.
    pub ping_interval: Duration,
    /// How many PINGs may go unanswered before a client is stale.
    pub ping_max: u32,
    /// Whether messages may carry headers.
    pub headers: bool,
    /// TLS for clients, and for the HTTPS port.
    pub tls: Option<Tls>,
    /// Whether clients may do without it.
    pub allow_non_tls: bool,
    /// Whether a client's address may be given by a PROXY header.
    pub proxy_protocol: bool,
    /// The path of a Unix socket to listen on as well.
    pub unix_socket: Option<String>,
    /// Its permission bits. Without them, the umask decides.
    pub unix_socket_mode: Option<u32>,
    /// The WebSocket listener.
    pub websocket: Option<WebSocket>,
    /// Who may connect.
    pub authorization: Authorization,
    /// The accounts other than the global one.
    pub accounts: Vec<Account>,
    /// The subject mappings of the global account.
    pub mappings: Vec<Mapping>,
    /// The user that a client without credentials is taken for.
    pub no_auth_user: Option<String>,
    /// The account that carries the server's events and requests. By default it is `$SYS`.
    pub system_account: Option<String>,
    /// Whether to do without the default system account.
    pub no_system_account: bool,
    /// The operators whose accounts and users are accepted.
    pub trust: Trust,
    /// The HTTP monitoring listener.
    pub monitoring: Monitoring,
    /// Streams and their consumers.
    pub jetstream: super::JetStream,
    /// Routes to the other servers of a cluster.
    pub cluster: super::Cluster,
    /// The leaves that connect here, and the hubs that this server connects to.
    pub leafnodes: super::Leafnodes,
    /// By account, the JetStream domain that its requests go to if they name none. With an empty
    /// one, they cross leaf connections as they are.
    pub default_js_domain: BTreeMap<String, String>,
    /// Of the failures to dial a server that was never reached, one in this many is logged.
    pub connect_error_reports: u32,
    /// The same for a server that was.
    pub reconnect_error_reports: u32,
    /// Whether debug lines are logged.
    pub debug: bool,
    /// Whether each protocol operation is logged.
    pub trace: bool,
    /// Whether `trace` covers the system account too.
    pub trace_verbose: bool,
    /// Whether `trace` shows only the headers of messages.
    pub trace_headers: bool,
    /// The most bytes of a message that `trace` shows.
    pub max_traced_msg_len: Option<usize>,
    /// The longest that lame duck mode lasts, with its grace period.
    pub lame_duck_duration: Duration,
    /// How long lame duck mode leaves clients to go by themselves.
    pub lame_duck_grace_period: Duration,
    /// The files and the log of the program around the server.
    pub process: Process,
}

impl Options {
    /// The defaults, but on a free loopback port: what a test wants.
    pub fn ephemeral() -> Self {
        Self { host: "127.0.0.1".into(), port: 0, ..Self::default() }
    }

    /// How long a client has to send its credentials.
    pub(crate) fn time_to_log_in(&self) -> Duration {
        super::tls::time_to_log_in(self.authorization.timeout, self.tls.as_ref())
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            host: "0.0.0.0".into(),
            port: 4222,
            client_advertise: None,
            server_name: None,
            max_payload: 1 << 20,
            max_control_line: 4096,
            max_connections: 1 << 16,
            max_subscriptions: None,
            max_subscription_tokens: None,
            max_pending: 64 << 20,
            write_deadline: Duration::from_secs(10),
            ping_interval: Duration::from_secs(120),
            ping_max: 2,
            headers: true,
            tls: None,
            allow_non_tls: false,
            proxy_protocol: false,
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
            leafnodes: super::Leafnodes::default(),
            default_js_domain: BTreeMap::new(),
            connect_error_reports: 3600,
            reconnect_error_reports: 1,
            debug: false,
            trace: false,
            trace_verbose: false,
            trace_headers: false,
            max_traced_msg_len: None,
            lame_duck_duration: Duration::from_secs(120),
            lame_duck_grace_period: Duration::from_secs(10),
            process: Process::default(),
        }
    }
}
