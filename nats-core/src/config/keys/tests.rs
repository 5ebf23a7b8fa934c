use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use super::{TOP_LEVEL, authorization};
use crate::config::testing::{MemorySource, assert_fails};
use crate::config::{Authorization, Cipher, ConfigError, Loaded, Options};

fn load(text: &str) -> Result<Loaded, ConfigError> {
    Options::load(
        "f",
        &MemorySource(&[("f", text), ("$SPACED", "hunter2 hunter2"), ("$DOLLAR", "$hunter2")]),
    )
}

#[track_caller]
fn options(text: &str) -> Options {
    text.parse().unwrap()
}

#[track_caller]
fn warnings(text: &str) -> Vec<String> {
    load(text).unwrap().warnings.iter().map(ToString::to_string).collect()
}

#[test]
fn encryption_keys_are_read_under_each_name_and_never_shown() {
    for (key, previous) in
        [("key", "prev_key"), ("ek", "prev_ek"), ("encryption_key", "prev_encryption_key")]
    {
        let read = options(&format!("jetstream {{ {key}: hunter2, {previous}: hunter1 }}"));
        assert_eq!(read.jetstream.key, Some("hunter2".into()));
        assert_eq!(read.jetstream.prev_key, Some("hunter1".into()));
        assert!(!format!("{read:?}").contains("hunter"));
        for (name, value) in [key, previous].into_iter().zip(["$DOLLAR", "a hunter2 b"]) {
            let error = load(&format!("jetstream {{ {name}: {value} }}")).unwrap_err();
            assert!(!error.to_string().contains("hunter"), "{error}");
        }
    }
    for (name, cipher) in [("ChaChaPoly", Cipher::ChaCha), ("AES", Cipher::Aes)] {
        assert_eq!(options(&format!("jetstream {{ cipher: {name} }}")).jetstream.cipher, cipher);
    }
    assert_fails(load("jetstream { cipher: des }"), "cipher: expected");
    assert_fails(load("jetstream { tpm { keys_file: k } }"), "tpm: not supported");
}

#[test]
fn jetstream_topology_keys_take_the_values_that_hold_for_natsd() {
    let traffic =
        |value| format!("accounts {{ A {{ jetstream {{ cluster_traffic: {value} }} }} }}");
    assert_eq!(warnings("jetstream { extension_hint: no_extend }"), [""; 0]);
    assert_fails(load("jetstream { extension_hint: will_extend }"), "is not supported");
    assert_eq!([warnings(&traffic("system")).len(), warnings(&traffic("owner")).len()], [0, 1]);
    assert_fails(load(&traffic("other")), "cluster_traffic: expected");
    for (value, seconds) in
        [("false", None), ("true", Some(0)), ("{leader_migrate_delay: 5s}", Some(5))]
    {
        let remote = format!("url: 'nats://hub', jetstream_cluster_migrate: {value}");
        let read = options(&format!("leafnodes {{ remotes: [{{ {remote} }}] }}"));
        assert_eq!(
            read.leafnodes.remotes[0].leader_migrate_delay,
            seconds.map(Duration::from_secs)
        );
    }
}

#[test]
fn each_key_fills_its_field() {
    let read = options(
        "listen: 127.0.0.1:4333, server_name: one, max_payload: 2KB, max_control_line: 512
         max_connections: 3, max_subscriptions: 4, max_pending: 1MB, write_deadline: 300ms
         ping_interval: '1m30s', ping_max: 5, no_header_support: true, debug: on, trace: yes
         max_pending_total: 8MB
         authorization { user: ann, password: pw, timeout: 0.5 }",
    );
    let expected = Options {
        host: "127.0.0.1".into(),
        port: 4333,
        server_name: Some("one".into()),
        max_payload: 2048,
        max_control_line: 512,
        max_connections: 3,
        max_subscriptions: Some(4),
        max_pending: 1 << 20,
        max_pending_total: Some(8 << 20),
        write_deadline: Duration::from_millis(300),
        ping_interval: Duration::from_secs(90),
        ping_max: 5,
        headers: false,
        debug: true,
        trace: true,
        authorization: Authorization {
            token: None,
            user: Some("ann".into()),
            password: Some("pw".into()),
            timeout: Some(Duration::from_millis(500)),
            ..Authorization::default()
        },
        ..Options::default()
    };
    assert_eq!(read, expected);
    assert_eq!(options("authorization { token: t }").authorization.token, Some("t".into()));
}

#[test]
fn aliases_and_letter_case_mean_the_same() {
    assert_eq!(
        options("NET: h, Max_Conn: 1, max_subs: 2, Authorization { USERNAME: u, pass: p }"),
        options(
            "host: h, max_connections: 1, max_subscriptions: 2, authorization { user: u, password: p }"
        )
    );
}

#[test]
fn zero_or_empty_means_the_default() {
    let read = options(
        "host: '', port: 0, server_name: '', max_payload: 0, max_control_line: 0, max_subs: 0
         max_pending: 0, max_pending_total: 0, write_deadline: 0s, ping_interval: 0, ping_max: 0
         authorization { token: '', user: '', password: '', timeout: 0 }",
    );
    let authorization = Authorization { is_bare_block: true, ..Authorization::default() };
    assert_eq!(read, Options { authorization, ..Options::default() });
}

#[test]
fn minus_one_is_a_free_port_and_no_limit_on_subscriptions() {
    assert_eq!(options("port: -1").port, 0);
    assert_eq!(options("listen: 127.0.0.1:-1"), Options::ephemeral());
    assert_eq!(options("max_subs: -1").max_subscriptions, None);
}

#[test]
fn no_connections_are_allowed_at_zero_or_less() {
    assert_eq!(options("max_connections: 0").max_connections, 0);
    assert_eq!(options("max_connections: -1").max_connections, 0);
}

#[test]
fn bad_values_are_refused_with_key_and_position() {
    for (text, error) in [
        ("port: 'many'", "f:1:7: port: expected an integer, found a string"),
        ("port: 65536", "port: must be a port"),
        ("max_payload: 2GB", "max_payload: must be from 0 to 2147483647"),
        ("max_pending: -1", "max_pending: cannot be negative"),
        ("max_pending_total: -1", "max_pending_total: cannot be negative"),
        ("ping_interval: soon", "ping_interval: expected a duration"),
        ("write_deadline: -1", "write_deadline: expected a duration"),
        ("debug: 1", "debug: expected true or false"),
        ("server_name: 'a b'", "cannot contain spaces"),
        ("authorization: yes", "authorization: expected a block"),
        ("authorization {\n token: 1234 }", "f:2:9: authorization.token: expected a string"),
        ("authorization { token: t, user: u }", "cannot have a user/pass and token"),
    ] {
        assert_fails(load(text), error);
    }
}

#[test]
fn misspelt_key_error_suggests_the_nearest_key() {
    let error = load("\n  Max_Paylod: 1").unwrap_err();
    assert_eq!((error.file(), error.line(), error.column()), (Some("f"), Some(2), Some(3)));
    assert_eq!(
        error.to_string(),
        r#"f:2:3: unknown field "Max_Paylod"; did you mean "max_payload"?"#
    );
    assert_fails(load("prot: 1"), r#"did you mean "port"?"#);
    assert_fails(load("authorization { tokne: t }"), r#"did you mean "token"?"#);
    assert_eq!(load("zebra: 1").unwrap_err().to_string(), r#"f:1:1: unknown field "zebra""#);
}

#[test]
fn key_used_as_a_variable_is_not_unknown() {
    assert_eq!(options("P: 1, port: $P, authorization { U: u, user: $U }").port, 1);
    assert_eq!(options("port: 7, ping_max: $port").port, 7);
    assert_fails(load("P: 1, Q: 2, port: $P"), r#"unknown field "Q""#);
}

#[test]
fn unsupported_key_is_refused_by_name_even_as_a_variable() {
    assert_fails(load("mqtt { port: 1883 }"), "mqtt: not supported");
    assert_fails(load("mqtt: a, server_name: $mqtt"), "mqtt: not supported");
}

#[test]
fn latency_and_trace_settings_are_read_in_each_form() {
    use crate::config::{Latency, LatencySampling::*, MsgTrace};
    let account = |keys: &str| {
        load(&alloc::format!("accounts {{ A {{ {keys} }} }}")).unwrap().options.accounts.remove(0)
    };
    for (value, sampling) in [
        ("m", Percent(100)),
        ("{ subject: m }", Percent(100)),
        ("{ subject: m, sampling: 7 }", Percent(7)),
        ("{ subject: m, sampling: 7% }", Percent(7)),
        ("{ subject: m, sampling: Headers }", Headers),
    ] {
        let mut account = account(&alloc::format!("exports: [{{ service: s, latency: {value} }}]"));
        assert_eq!(
            account.exports.remove(0).latency,
            Some(Latency { sampling, ..Latency::new("m") })
        );
    }
    assert_eq!(account("trace_dest: t").msg_trace, Some(MsgTrace::new("t")));
    let sampled = MsgTrace { sampling: 5, ..MsgTrace::new("t") };
    assert_eq!(account("msg_trace { sampling: '5%', dest: t }").msg_trace, Some(sampled));
}

#[test]
fn latency_and_trace_settings_that_cannot_work_are_refused() {
    for (keys, error) in [
        ("exports: [{ stream: s, latency: m }]", "applies only to a service"),
        ("exports: [{ stream: s, allow_trace: true }]", "applies only to a service"),
        (
            "imports: [{ service: { account: B, subject: s }, allow_trace: true }]",
            "only to a stream",
        ),
        ("exports: [{ service: s, latency: 'm.*' }]", "not a valid subject to publish to"),
        ("exports: [{ service: s, latency: m.a }, { service: 'm.*' }]", "is an exported service"),
        ("exports: [{ service: s, latency: m, response: stream }]", "must be singleton"),
        ("exports: [{ service: s, latency: { sampling: 5 } }]", "subject required"),
        ("exports: [{ service: s, latency: { subject: m, sampling: 0 } }]", "from 1 to 100"),
        ("msg_trace { dest: t, sampling: 101% }", "from 1 to 100"),
        ("msg_trace: 't.>'", "not a valid subject to publish to"),
    ] {
        assert_fails(load(&alloc::format!("accounts {{ A {{ {keys} }} }}")), error);
    }
    let text = "no_system_account: true, accounts { A { exports: [{ service: s, latency: m }] } }";
    assert_fails(load(text).unwrap().options.validate(), "system account not setup");
}

#[test]
fn suspicious_settings_get_one_warning() {
    for (text, warning) in [
        ("prof_block_rate: 1", "f:1:18: prof_block_rate: has no effect"),
        ("ping_interval: 2m", "f:1:16: ping_interval: read as 2000000s"),
        ("authorization { timeout: 1m }", "f:1:26: authorization.timeout: 1000000s is long"),
        ("authorization { password: p }", "f:1:15: authorization: a password has no effect"),
        ("# nothing", "f:1:1: config has no values"),
    ] {
        let raised = warnings(text);
        assert!(matches!(&raised[..], [only] if only.starts_with(warning)), "{raised:?}");
    }
    assert_eq!(warnings("ping_interval: '2m', authorization { timeout: 2 }"), [""; 0]);
}

#[test]
fn errors_never_echo_a_secret() {
    for secret in [
        "\"hunter2",
        "a hunter2",
        "$hunter2",
        "a,hunter2 b",
        "a;hunter2",
        "'a'hunter2",
        r"hunter2\q",
        "[hunter2]",
        "1.hunter2",
        "$SPACED",
        "$DOLLAR",
    ] {
        let error = load(&format!("authorization {{ password: {secret} }}")).expect_err(secret);
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
}

#[test]
fn names_are_unique_lower_case_and_documented() {
    let manual = include_str!("../../../../docs/configuration.md");
    let tables: [Vec<_>; _] = [
        TOP_LEVEL.rows().map(|(name, _)| name).collect(),
        super::tls::BLOCK.rows().map(|(name, _)| name).collect(),
        super::ocsp::STAPLING.rows().map(|(name, _)| name).collect(),
        super::ocsp::CACHE.rows().map(|(name, _)| name).collect(),
        super::ocsp::PEER.rows().map(|(name, _)| name).collect(),
        super::websocket::BLOCK.rows().map(|(name, _)| name).collect(),
        super::routes::BLOCK.rows().map(|(name, _)| name).collect(),
        super::leafnodes::BLOCK.rows().map(|(name, _)| name).collect(),
        super::leafnodes::REMOTE.rows().map(|(name, _)| name).collect(),
        super::leafnodes::AUTHORIZATION.rows().map(|(name, _)| name).collect(),
        super::compression::BLOCK.rows().map(|(name, _)| name).collect(),
        super::proxies::BLOCK.rows().map(|(name, _)| name).collect(),
        super::proxies::TRUSTED.rows().map(|(name, _)| name).collect(),
        super::proxies::HTTP_PROXY.rows().map(|(name, _)| name).collect(),
        authorization::BLOCK.rows().map(|(name, _)| name).collect(),
        super::accounts::ACCOUNT.rows().map(|(name, _)| name).collect(),
        super::accounts::LIMITS.rows().map(|(name, _)| name).collect(),
        super::callout::CALLOUT.rows().map(|(name, _)| name).collect(),
        super::mappings::DESTINATION.rows().map(|(name, _)| name).collect(),
        super::observability::LATENCY.rows().map(|(name, _)| name).collect(),
        super::observability::MSG_TRACE.rows().map(|(name, _)| name).collect(),
        super::operator::RESOLVER.rows().map(|(name, _)| name).collect(),
        super::sharing::EXPORT.rows().map(|(name, _)| name).collect(),
        super::sharing::IMPORT.rows().map(|(name, _)| name).collect(),
        super::sharing::IMPORT_SOURCE.rows().map(|(name, _)| name).collect(),
        super::users::USER.rows().map(|(name, _)| name).collect(),
        super::users::PERMISSIONS.rows().map(|(name, _)| name).collect(),
        super::users::RULES.rows().map(|(name, _)| name).collect(),
        super::users::RESPONSES.rows().map(|(name, _)| name).collect(),
    ];
    for names in tables {
        for (index, name) in names.iter().enumerate() {
            assert!(!names[..index].contains(name), "{name} has two rows");
            assert_eq!(*name, name.to_lowercase());
            assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual");
        }
    }
}
