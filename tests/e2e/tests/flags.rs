//! Command-line flags, signals, and the pid and ports files.

use std::fs;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Output};

use natsd_e2e::{Signal, Target, eventually, on_every_runtime, on_every_server};

on_every_server!(
    flags_override_config_file_in_every_go_flag_syntax,
    credentials_can_be_given_as_flags,
    client_advertise_sets_info_host_and_port,
    pid_and_ports_files_are_written,
    config_check_accepts_valid_file_and_rejects_invalid_one,
    settings_with_no_effect_do_not_prevent_a_start,
    signal_flag_accepts_pid_or_pid_file,
    max_sub_tokens_rejects_longer_subscription,
    gomemlimit_bounds_the_default_memory_store,
);
on_every_runtime!(sigint_and_sigterm_flush_output_and_exit_cleanly);

const NATSD: Target = Target::Tokio;

fn run(target: Target, args: &[&str]) -> Output {
    target.command().args(args).output().unwrap()
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

fn flags_override_config_file_in_every_go_flag_syntax(target: Target) {
    for form in [&["-n", "flag"][..], &["--n=flag"], &["-name=flag"], &["--server_name", "flag"]] {
        let server = target.config("server_name: file").args(form).start();
        assert_eq!(server.dial().info()["server_name"], "flag", "{form:?}");
    }
}

fn credentials_can_be_given_as_flags(target: Target) {
    for (flags, connect) in [
        (&["--auth", "t0ken"][..], r#"{"verbose":false,"auth_token":"t0ken"}"#),
        (&["--user", "ann", "--pass", "pw"], r#"{"verbose":false,"user":"ann","pass":"pw"}"#),
    ] {
        let server = target.config("authorization {}").args(flags).start();
        server.dial().handshake(connect).barrier();
        let mut anonymous = server.dial();
        anonymous.info();
        anonymous.send("CONNECT {}\r\n");
        anonymous.expect_error("Authorization Violation");
    }
}

fn client_advertise_sets_info_host_and_port(target: Target) {
    let server = target.config("client_advertise: 'nats.example:443'").start();
    let info = server.dial().info();
    assert_eq!((&info["host"], &info["port"]), (&"nats.example".into(), &443.into()));

    let server = target.launch().args(["--client_advertise", "nats.example"]).start();
    assert_eq!(server.dial().info()["port"], server.address().port());
}

fn pid_and_ports_files_are_written(target: Target) {
    let config = "ports_file_dir: '.', websocket { listen: '127.0.0.1:-1', no_tls: true }";
    let launch = target.config(config).without_default_address();
    let mut server = launch.args(["-a", "127.0.0.1", "-p", "-1", "-P", "pid"]).start();
    assert_eq!(fs::read_to_string(server.path("pid")).unwrap(), server.pid().to_string());

    let program = if target == Target::Reference { "nats-server" } else { "natsd" };
    let path = server.path(&format!("{program}_{}.ports", server.pid()));
    let ports = server.ports_file();
    assert!(path.exists());
    assert_eq!(ports["nats"][0], server.url());
    let websocket = server.logged_address("Listening for websocket clients");
    assert_eq!(ports["websocket"][0], format!("ws://{websocket}"));
    server.stop();
    assert!(!path.exists());
}

fn config_check_accepts_valid_file_and_rejects_invalid_one(target: Target) {
    let mut check = target.config("max_payload: 1KB").args(["-t"]).spawn();
    assert!(check.wait().success());
    assert!(check.log().contains("configuration file server.conf is valid"));

    let error = target.config("\nmax_paylod: 1").args(["-t"]).expect_startup_failure();
    assert!(error.contains("server.conf:2:") && error.contains("max_paylod"), "{error}");
    assert!(
        target
            .launch()
            .args(["-t"])
            .expect_startup_failure()
            .contains("must specify [-c, --config]")
    );
}

fn gomemlimit_bounds_the_default_memory_store(target: Target) {
    let launch = target.config("http: '127.0.0.1:-1', jetstream { store_dir: data }");
    let server = launch.env("GOMEMLIMIT", "400MiB").start();
    assert_eq!(server.get("/jsz").json()["config"]["max_memory"], 300 << 20);
}

fn settings_with_no_effect_do_not_prevent_a_start(target: Target) {
    let operator = natsd_e2e::jwt::Operator::new();
    let import = "{ service { account: A, subject: a }, prefix: p }";
    for (config, warning) in [
        ("log_max_num: -100, log_size_limit: -2, max_traced_msg_len: -5".into(), None),
        ("leafnodes { tls { verify: true } }, cluster { tls { verify: true } }".into(), None),
        ("jetstream { enabled: false, max_mem: '' }".into(), None),
        ("cluster { routes: ['nats://127.0.0.1:1'] }".into(), Some("without a cluster port")),
        (
            format!(
                "accounts {{ A {{ exports: [{{ service: a }}] }}, B {{ imports: [{import}] }} }}"
            ),
            Some("prefix: has no effect on a service"),
        ),
        (operator.config("{ type: mem, limt: 1 }", &[]), Some("did you mean \"limit\"?")),
    ] {
        let server = target.config(config).start();
        if let Some(warning) = warning.filter(|_| target != Target::Reference) {
            assert!(server.wait_for_log(warning).contains("[WRN]"));
        }
    }
}

fn signal_flag_accepts_pid_or_pid_file(target: Target) {
    let mut server = target.config("pid_file: pid").start();
    let send = |request: String| assert!(run(target, &["--signal", &request]).status.success());
    send(format!("reload={}", server.path("pid").display()));
    server.wait_for_log("Reloaded server configuration");
    send(format!("reopen={}", server.pid()));
    server.wait_for_log("File log re-open ignored");
    for name in ["quit", "term", "ldm"] {
        send(format!("{name}={}", server.pid()));
        assert!(server.wait().success(), "{name}");
        server.restart();
    }
    send(format!("stop={}", server.pid()));
    assert_eq!(server.wait().signal(), Some(Signal::KILL.as_raw()));
}

fn max_sub_tokens_rejects_longer_subscription(target: Target) {
    let server = target.config("max_sub_tokens: 2").start();
    let mut client = server.client();
    client.send("SUB a.b 1\r\nSUB a.b.c 2\r\n");
    client.expect_error(r#"Permissions Violation for Subscription to "a.b.c", too many tokens"#);
    client.publish("a.b", "x");
    client.expect("MSG a.b 1 1\r\nx\r\n");
}

fn sigint_and_sigterm_flush_output_and_exit_cleanly(target: Target) {
    for signal in [Signal::INT, Signal::TERM] {
        let mut server = target.start();
        let (mut subscriber, mut publisher) = (server.client(), server.client());
        subscriber.subscribe("last 1");
        publisher.publish("last", "word");
        publisher.barrier();
        server.signal(signal);
        subscriber.expect("MSG last 1 4\r\nword\r\n");
        subscriber.expect_closed();
        assert!(server.wait().success());
        assert!(server.log().ends_with("Server Exiting..\n"));
    }
}

/// The server runs under a unique name, so that the lookup by name cannot match another process.
#[test]
#[cfg(target_os = "linux")]
fn signal_flag_without_pid_finds_process_by_name() {
    let dir = tempfile::tempdir().unwrap();
    let program = dir.path().join(format!("n{:012x}", fastrand::u64(..1 << 48)));
    std::os::unix::fs::symlink(NATSD.program(), &program).unwrap();
    let send = |request| Command::new(&program).args(["-sl", request]).output().unwrap();
    assert!(text(&send("quit").stderr).contains(": no n"));

    let log = dir.path().join("log");
    let start = || {
        let args = ["-a", "127.0.0.1", "-p", "-1", "-l"];
        Command::new(&program).args(args).arg(&log).spawn().unwrap()
    };
    let logged = |line, times| {
        let count = || fs::read_to_string(&log).unwrap_or_default().matches(line).count();
        eventually(line, || count() == times);
    };
    let mut first = start();
    logged("Server is ready", 1);
    send("reopen");
    logged("File log re-opened", 1);

    let mut second = start();
    logged("Server is ready", 2);
    let ambiguous = send("quit");
    send("quit=*");
    assert!(first.wait().unwrap().success() && second.wait().unwrap().success());
    assert!(text(&ambiguous.stderr).contains("multiple"));
}

#[test]
fn invalid_command_lines_fail_with_cause() {
    for (args, cause) in [
        (&["--nope"][..], "flag provided but not defined: -nope"),
        (&["-p"], "flag needs an argument: -p"),
        (&["-p", "65536"], "flag -p: not a port"),
        (&["-D=maybe"], "flag -D: neither true nor false"),
        (&["-D", "true"], r#"unrecognized command: "true""#),
        (&["--", "-D"], r#"unrecognized command: "-D""#),
        (&["-sl", "jump=pid"], r#"unknown signal "jump""#),
        (&["-sl", "reload=missing.pid"], "invalid pid"),
        (&["-c", "missing.conf"], "missing.conf"),
        (&["-P", "missing/pid"], "Could not write pidfile"),
        (&["-l", "missing/log"], "error opening log file"),
        (&["-r", "nowhere"], "must start with udp://"),
        (&["--user", "u", "--auth", "t"], "token"),
    ] {
        let error = NATSD.launch().args(args).expect_startup_failure();
        assert!(error.contains(cause), "{args:?}: {error}");
    }
}

#[test]
fn version_output_depends_on_program_name() {
    for flag in ["-v", "--version", "version"] {
        let output = Command::new(NATSD.program()).arg0("nats-server").arg(flag).output().unwrap();
        assert_eq!(text(&output.stdout), "nats-server: v2.15.1\n");
    }
    assert!(text(&run(NATSD, &["-v"]).stdout).starts_with("natsd: v"));
}

#[test]
#[ignore = "needs nats-server"]
fn help_lists_every_go_server_flag() {
    let flags = |target| {
        let help = run(target, &["--help"]).stdout;
        let words = text(&help).split([' ', ',', '\n']).filter(|word| word.starts_with('-'));
        words.map(String::from).collect::<Vec<_>>()
    };
    let (ours, mut theirs) = (flags(NATSD), flags(Target::Reference));
    assert!(theirs.len() > 50);
    theirs.retain(|flag| !ours.contains(flag));
    assert_eq!(theirs, [""; 0]);
}

#[test]
fn config_check_passes_with_warnings() {
    let mut check = NATSD.config("prof_port: 1").args(["-t", "--profile", "1"]).spawn();
    assert!(check.wait().success());
    assert_eq!(check.log().matches("has no effect").count(), 2);
}

#[test]
fn config_check_and_startup_warn_that_jetstream_is_not_replicated() {
    const WARNING: &str = "each cluster member that runs it keeps separate streams";
    let jetstream = "jetstream { store_dir: data }\n";
    let member =
        format!("{jetstream}server_name: a, cluster {{ name: c, listen: '127.0.0.1:-1' }}");
    for (config, warns) in [(jetstream, false), (&*member, true)] {
        let mut check = NATSD.config(config).args(["-t"]).spawn();
        assert!(check.wait().success());
        assert_eq!(check.log().contains(WARNING), warns);
        assert_eq!(NATSD.config(config).start().log().contains(WARNING), warns);
    }
}

#[test]
fn json_config_accepts_unicode_escapes_quoted_scalars_and_exponents() {
    let config = r#"{"server_name": "Zo\u00eb", "max_payload": "2048", "max_pending": 1.048576e+06,
        "debug": "false", "mappings": {"old.\u003e": "new.\u003e"}}"#;
    let server = NATSD.config(config).start();
    let info = server.dial().info();
    assert_eq!((&info["server_name"], &info["max_payload"]), (&"Zoë".into(), &2048.into()));
    let mut client = server.client();
    client.send("SUB new.a 1\r\nPUB old.a 0\r\n\r\n");
    client.expect("MSG new.a 1 0\r\n\r\n");
}

#[test]
fn config_parses_with_any_encoding_bom_and_line_ending() {
    let plain = "# Zürich\nserver_name: \"zürich\"\nmax_payload: 2KB\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let with_bom = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let saved: [Vec<u8>; 5] = [
        plain.replace('\n', " \t\r").into(),
        plain.replace(' ', "\u{a0}").into(),
        utf16(&with_bom, u16::to_le_bytes),
        utf16(&with_bom, u16::to_be_bytes),
        with_bom.into(),
    ];
    for file in saved {
        let server = NATSD.config(file).start();
        let info = server.dial().info();
        assert_eq!((&info["server_name"], &info["max_payload"]), (&"zürich".into(), &2048.into()));
    }
}

#[test]
fn config_check_loads_certificates() {
    let launch = NATSD.config("tls { cert_file: gone.pem, key_file: gone.key }");
    assert!(launch.args(["-t"]).expect_startup_failure().contains("gone."));
}

#[test]
fn tls_false_flag_overrides_config_file_and_other_flags() {
    let launch = NATSD.config("tls { cert_file: gone.pem, key_file: gone.key }");
    launch.args(["--tls=false", "--tlsverify"]).start().client().barrier();
}
