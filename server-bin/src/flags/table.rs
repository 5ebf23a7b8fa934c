//! The table of command-line flags. To add a flag, add a row.

use nats_runtime_common::config::{ConfigError, ImportChoice, Options, ServerUrl};

use super::value::{integer, limit, listen_url, port, text, urls};
use super::{Action, ApplyResult, Command, Flag, Flags};
use crate::runtime::RUNTIMES;

pub(super) const SECTIONS: &[(&str, &[Flag])] = &[
    ("Server", SERVER),
    ("Logging", LOGGING),
    ("JetStream", JETSTREAM),
    ("Authorization", AUTHORIZATION),
    ("TLS", TLS),
    ("Cluster", CLUSTER),
    ("Common", COMMON),
];

type Names = &'static [&'static str];

const fn switch(
    names: Names,
    help: &'static str,
    apply: fn(&mut Flags, bool) -> ApplyResult,
) -> Flag {
    Flag { names, help, action: Action::Switch(apply) }
}

const fn value(
    names: Names,
    value: &'static str,
    help: &'static str,
    apply: fn(&mut Flags, &str) -> ApplyResult,
) -> Flag {
    Flag { names, help, action: Action::Value(value, apply) }
}

const SERVER: &[Flag] = &[
    value(&["a", "addr", "net"], "host", "Address to listen on (default: 0.0.0.0)", |f, v| {
        f.set(text(v).unwrap_or(Options::default().host), |o, host| o.host = host)
    }),
    value(&["p", "port"], "port", "Port for clients, -1 for a free one (default: 4222)", |f, v| {
        f.set(port(v)?.unwrap_or(Options::default().port), |o, port| o.port = port)
    }),
    value(&["n", "name", "server_name"], "name", "Server name (default: its id)", |f, v| {
        f.set(text(v), |o, name| o.server_name = name)
    }),
    value(&["P", "pid"], "file", "File to write the process id to", |f, v| {
        f.set(text(v), |o, path| o.process.pid_file = path)
    }),
    value(&["m", "http_port"], "port", "Port for monitoring over HTTP", |f, v| {
        f.set(port(v)?, |o, port| o.monitoring.http_port = port)
    }),
    value(&["ms", "https_port"], "port", "Port for monitoring over HTTPS", |f, v| {
        f.set(port(v)?, |o, port| o.monitoring.https_port = port)
    }),
    value(&["c", "config"], "file", "Configuration file", |f, v| {
        f.config = text(v);
        Ok(())
    }),
    switch(&["t"], "Check the configuration and exit", |f, on| {
        f.select_command(on, Command::Check)
    }),
    value(
        &["sl", "signal"],
        "signal[=pid]",
        "Send ldm, stop, quit, term, reopen or reload to a pid, or that of a pid file",
        |f, v| {
            f.signal = Some(v.parse()?);
            f.select_command(true, Command::Signal)
        },
    ),
    value(&["client_advertise"], "host[:port]", "Address that clients are told", |f, v| {
        f.set(text(v), |o, address| o.client_advertise = address)
    }),
    value(&["ports_file_dir"], "dir", "Folder to write <program>_<pid>.ports to", |f, v| {
        f.set(text(v), |o, path| o.process.ports_file_dir = path)
    }),
    value(&["runtime"], "name", "Executor, if built in: tokio, smol or async-std", |f, v| {
        let built: Vec<_> = RUNTIMES.iter().map(|runtime| runtime.name).collect();
        let found = RUNTIMES.iter().find(|runtime| runtime.name == v);
        f.runtime = found.ok_or_else(|| format!("this build has {}", built.join(", ")))?;
        Ok(())
    }),
    value(&["profile"], "port", "Accepted with a warning: it opens Go's profiler", |f, v| {
        integer(v)?;
        f.warnings.push("--profile: has no effect, as it only profiles the Go server".into());
        Ok(())
    }),
];

const LOGGING: &[Flag] = &[
    value(&["l", "log"], "file", "File to log to, in place of stderr", |f, v| {
        f.set(text(v), |o, path| o.process.log.file = path)
    }),
    value(&["log_size_limit"], "bytes", "Size at which the log file is rotated", |f, v| {
        f.set(limit(v)?, |o, bytes| o.process.log.size_limit = bytes)
    }),
    value(&["log_format"], "format", "text or json (default: text)", |f, v| {
        let format = v.parse().map_err(|error: ConfigError| error.to_string())?;
        f.set(format, |o, format| o.process.log.format = format)
    }),
    switch(&["T", "logtime"], "Give each line its time (default: true)", |f, on| {
        f.set(on, |o, on| o.process.log.time = on)
    }),
    switch(&["logtime_utc"], "Give that time in UTC", |f, on| {
        f.set(on, |o, on| o.process.log.utc = on)
    }),
    switch(&["s", "syslog"], "Log to this machine's syslog", |f, on| {
        f.set(on, |o, on| o.process.log.syslog = on)
    }),
    value(&["r", "remote_syslog"], "url", "Log to a syslog server (udp://host:514)", |f, v| {
        f.set(text(v), |o, url| o.process.log.remote_syslog = url)
    }),
    switch(&["D", "debug"], "Log the life of each connection", |f, on| {
        f.set(on, |o, on| o.debug = on)
    }),
    switch(&["V", "trace"], "Log each protocol operation", |f, on| f.set(on, |o, on| o.trace = on)),
    switch(&["VV"], "Like -V, for the system account too", |f, on| {
        f.set(on, |o, on| (o.trace, o.trace_verbose) = (on, on))
    }),
    switch(&["DV"], "Both -D and -V", |f, on| f.set(on, |o, on| (o.debug, o.trace) = (on, on))),
    switch(&["DVV"], "Both -D and -VV", |f, on| {
        f.set(on, |o, on| (o.debug, o.trace, o.trace_verbose) = (on, on, on))
    }),
    value(&["max_traced_msg_len"], "bytes", "How much of a payload is traced", |f, v| {
        f.set(limit(v)?, |o, bytes| o.max_traced_msg_len = bytes)
    }),
];

const JETSTREAM: &[Flag] = &[
    switch(&["js", "jetstream"], "Turn JetStream on", |f, on| {
        f.set(on, |o, on| o.jetstream.enabled = on)
    }),
    value(&["sd", "store_dir"], "dir", "Folder under which JetStream stores", |f, v| {
        f.set(text(v), |o, path| o.jetstream.store_dir = path)
    }),
    value(
        &["import"],
        "choice",
        "Keep or replace streams that differ from nats-server's",
        |f, v| f.set(v.parse::<ImportChoice>()?, |o, choice| o.jetstream.import = Some(choice)),
    ),
];

const AUTHORIZATION: &[Flag] = &[
    value(&["user"], "user", "User that clients must give", |f, v| {
        f.set(text(v), |o, user| o.authorization.user = user)
    }),
    value(&["pass"], "password", "Password that clients must give", |f, v| {
        f.set(text(v), |o, password| o.authorization.password = password)
    }),
    value(&["auth"], "token", "Token that clients must give", |f, v| {
        f.set(text(v), |o, token| o.authorization.token = token)
    }),
];

const TLS: &[Flag] = &[
    switch(&["tls"], "Require TLS of clients", |f, on| {
        f.without_tls = !on;
        f.set((), |o, ()| o.tls = Some(o.tls.take().unwrap_or_default()))
    }),
    value(&["tlscert"], "file", "The server's certificate", |f, v| {
        f.set(text(v), |o, path| o.tls.get_or_insert_default().cert_file = path)
    }),
    value(&["tlskey"], "file", "That certificate's private key", |f, v| {
        f.set(text(v), |o, path| o.tls.get_or_insert_default().key_file = path)
    }),
    switch(&["tlsverify"], "Require a certificate of clients", |f, on| {
        f.set(on, |o, on| o.tls.get_or_insert_default().verify = on)
    }),
    value(&["tlscacert"], "file", "The authority that signs those certificates", |f, v| {
        f.set(text(v), |o, path| o.tls.get_or_insert_default().ca_file = path)
    }),
];

const CLUSTER: &[Flag] = &[
    value(&["routes"], "url,url", "Servers to dial", |f, v| {
        f.set(urls(v)?, |o, routes| o.cluster.routes = routes)
    }),
    value(
        &["cluster", "cluster_listen"],
        "url",
        "Where to listen for routes, and their login",
        |f, v| {
            f.set(listen_url(v)?, |o, url| {
                o.cluster.port = url.as_ref().map(|url| url.port);
                if let Some(ServerUrl { host, user, password, .. }) = url {
                    (o.cluster.host, o.cluster.user) = (host, text(user.expose()));
                    o.cluster.password = password;
                }
            })
        },
    ),
    value(&["cluster_name"], "name", "Name of the cluster (default: made up)", |f, v| {
        f.set(text(v), |o, name| o.cluster.name = name)
    }),
    switch(&["no_advertise"], "Keep the servers' addresses from clients", |f, on| {
        f.set(on, |o, on| o.cluster.no_advertise = on)
    }),
    value(&["cluster_advertise"], "host[:port]", "Address that other servers are told", |f, v| {
        f.set(text(v), |o, address| o.cluster.advertise = address)
    }),
    value(
        &["connect_retries"],
        "number",
        "Further attempts to dial a discovered server",
        |f, v| {
            let retries = integer(v)?.max(0).try_into().unwrap_or(u32::MAX);
            f.set(retries, |o, retries| o.cluster.connect_retries = retries)
        },
    ),
];

const COMMON: &[Flag] = &[
    switch(&["h", "help"], "Show this text", |f, on| f.select_command(on, Command::Help)),
    switch(&["v", "version"], "Show the version", |f, on| f.select_command(on, Command::Version)),
    switch(&["help_tls"], "Show how TLS is set up", |f, on| f.select_command(on, Command::TlsHelp)),
];
