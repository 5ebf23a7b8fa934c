//! Log format, tracing, log files and syslog.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use natsd_e2e::{
    Client, Process, Signal, Target, WAIT_TIMEOUT, eventually, free_port, on_every_runtime,
    on_every_server,
};
use serde_json::Value;

on_every_server!(
    log_lines_match_go_server_format,
    port_in_use_is_fatal,
    large_max_payload_logs_warning,
    trace_logs_each_operation_once_and_truncates_payloads,
    trace_headers_omits_payloads,
    moved_log_file_is_reopened_on_signal,
    log_file_is_rotated_and_old_ones_are_purged,
);
on_every_runtime!(slow_consumer_line_names_the_client_and_its_subjects);

const NATSD: Target = Target::Tokio;

fn wait_for_file(server: &Process, name: &str, text: &str) {
    eventually(text, || fs::read_to_string(server.path(name)).is_ok_and(|log| log.contains(text)));
}

fn without_digits(line: &str) -> String {
    line.replace(|c: char| c.is_ascii_digit(), "0")
}

fn log_lines_match_go_server_format(target: Target) {
    let server = target.start();
    let ready = server.wait_for_log("Server is ready");
    let rest = ready.strip_prefix(&format!("[{}] ", server.pid())).unwrap();
    assert_eq!(without_digits(rest), "0000/00/00 00:00:00.000000 [INF] Server is ready");
    let listening = format!("Listening for client connections on {}", server.address());
    assert!(server.log().split("Server is ready").next().unwrap().contains(&listening));

    let server = target.launch().args(["-T=false"]).start();
    let ready = server.wait_for_log("Server is ready");
    assert_eq!(ready, format!("[{}] [INF] Server is ready", server.pid()));
}

fn port_in_use_is_fatal(target: Target) {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let log = target.launch().args(["-p", &port]).expect_startup_failure();
    assert!(log.contains("[FTL] Error listening on port"), "{log}");
}

fn large_max_payload_logs_warning(target: Target) {
    let warning = "[WRN] Maximum payloads over 8.00 MB are generally discouraged";
    assert!(target.config("max_payload: 9MB").start().log().contains(warning));
    assert!(!target.config("max_payload: 8MB").start().log().contains(warning));
}

fn trace_logs_each_operation_once_and_truncates_payloads(target: Target) {
    let server = target.launch().args(["-DV", "--max_traced_msg_len", "4"]).start();
    let mut client = server.client();
    client.subscribe("greet 1");
    client.publish("other", "0123456789");
    server.wait_for_log(r#"<<- MSG_PAYLOAD: ["0123..."]"#);
    assert_eq!(server.log().matches("[SUB greet 1]").count(), 1);
    assert!(server.wait_for_log("Client connection created").contains("[DBG]"));
}

fn trace_headers_omits_payloads(target: Target) {
    let server = target.config("trace_headers: true").start();
    let mut client = server.client();
    client.send("PUB a 7\r\nprivate\r\nHPUB a 18 25\r\nNATS/1.0\r\nK: v\r\n\r\nprivate\r\n");
    server.wait_for_log(r#"MSG_PAYLOAD: ["NATS/1.0\r\nK: v"]"#);
    assert!(!server.log().contains("private"));
}

fn moved_log_file_is_reopened_on_signal(target: Target) {
    let server = target.launch().args(["-l", "log"]).spawn();
    wait_for_file(&server, "log", "Server is ready");
    fs::rename(server.path("log"), server.path("log.1")).unwrap();
    server.signal(Signal::USR1);
    wait_for_file(&server, "log", "File log re-opened");
    assert_eq!(server.log(), "");
}

fn log_file_is_rotated_and_old_ones_are_purged(target: Target) {
    let launch = target.config("log_file: log, log_size_limit: 8KB, log_max_num: 3, trace: true");
    let mut server = launch.file("log.mine", "kept").spawn();
    wait_for_file(&server, "log", "Server is ready");
    let mut client = server.client();
    client.send("PUB a 0\r\n\r\n".repeat(1000));
    client.barrier();
    eventually("old files are purged", || {
        log_files(&server).iter().any(|log| log.contains("Purged log file"))
    });
    server.stop();

    let files = log_files(&server);
    assert_eq!(files.len(), 4);
    assert!(files.contains(&"kept".into()));
    assert!(files.iter().all(|log| log.len() < 9 << 10));
}

fn log_files(server: &Process) -> Vec<String> {
    let entries = fs::read_dir(server.path("")).unwrap().map(Result::unwrap);
    let logs = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with("log"));
    logs.filter_map(|entry| fs::read_to_string(entry.path()).ok()).collect()
}

fn slow_consumer_line_names_the_client_and_its_subjects(target: Target) {
    for (config, cause) in [
        ("max_payload: 64KB, max_pending: 512KB, write_deadline: '5m'", "MaxPending"),
        ("write_deadline: '200ms'", "WriteDeadline"),
    ] {
        let server = target.config(config).start();
        let mut slow_client = server.dial().handshake(r#"{"verbose":false,"name":"billing"}"#);
        slow_client.subscribe("> 1");
        let mut publisher = server.client();
        eventually("the slow consumer is detected", || {
            for _ in 0..16 {
                publisher.publish("light", "x");
                publisher.publish("heavy", [b'x'; 16 << 10]);
            }
            server.log().contains("Slow Consumer Detected")
        });
        let line = server.wait_for_log(cause);
        assert!(line.contains("billing") && line.contains(r#"; queued: "heavy" ("#), "{line}");
    }
}

#[test]
fn json_log_format_escapes_client_input() {
    let launch = NATSD.config("log_format: json, trace: true, logtime_utc: true");
    let server = launch.env("TZ", "JST-9").start();
    server.dial().handshake(r#"{"verbose":false,"name":"a\"}\n{"}"#).publish("end", "");
    server.wait_for_log("PUB end");
    let log = server.log();
    let complete_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let lines: Vec<Value> =
        complete_lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    let ready = lines.iter().find(|line| line["msg"] == "Server is ready").unwrap();
    assert_eq!((&ready["level"], &ready["pid"]), (&"info".into(), &server.pid().into()));
    let time = ready["time"].as_str().unwrap();
    assert_eq!(without_digits(time), "0000-00-00T00:00:00.000000+00:00");
    assert!(time.ends_with("+00:00"));
    assert_eq!(lines.last().unwrap()["level"], "trace");
}

/// Starts a server that logs to `url`, and checks the syslog message that says it is ready.
fn assert_syslog_gets_ready_line(url: &str, mut next: impl FnMut() -> String) -> Process {
    let server = NATSD.launch().args(["-r", url]).spawn();
    let ready = std::iter::repeat_with(&mut next).find(|line| line.contains("is ready")).unwrap();
    assert!(ready.starts_with("<29>"), "{ready}");
    assert!(ready.ends_with(&format!(" natsd[{}]: Server is ready\n", server.pid())), "{ready}");
    server
}

fn datagram(receive: impl FnOnce(&mut [u8]) -> std::io::Result<usize>) -> String {
    let mut buffer = [0; 2048];
    let len = receive(&mut buffer).unwrap();
    String::from_utf8_lossy(&buffer[..len]).into()
}

#[test]
fn syslog_works_over_udp_and_unix_sockets() {
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    udp.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let url = format!("udp://{}", udp.local_addr().unwrap());
    assert_syslog_gets_ready_line(&url, || datagram(|buffer| udp.recv(buffer)));

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("syslog");
    let unix = UnixDatagram::bind(&path).unwrap();
    unix.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let url = format!("unix://{}", path.display());
    assert_syslog_gets_ready_line(&url, || datagram(|buffer| unix.recv(buffer)));
}

#[test]
fn syslog_over_tcp_reconnects() {
    let daemon = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("tcp://{}", daemon.local_addr().unwrap());
    let mut session = None;
    let server = assert_syslog_gets_ready_line(&url, || {
        let session = session.get_or_insert_with(|| BufReader::new(daemon.accept().unwrap().0));
        session.lines().next().unwrap().unwrap() + "\n"
    });
    drop(session);
    daemon.set_nonblocking(true).unwrap();
    eventually("the server dials again", || {
        server.signal(Signal::USR1);
        daemon.accept().is_ok()
    });
}

#[test]
fn unread_or_closed_stderr_does_not_stall_the_server() {
    for closed in [false, true] {
        let address = std::net::SocketAddr::from(([127, 0, 0, 1], free_port()));
        let args = ["-V", "-a", "127.0.0.1", "-p", &address.port().to_string()];
        let mut child = NATSD.command().args(args).stderr(Stdio::piped()).spawn().unwrap();
        drop(child.stderr.take_if(|_| closed));
        let served = std::panic::catch_unwind(|| {
            eventually("the server is listening", || std::net::TcpStream::connect(address).is_ok());
            let mut client = Client::connect(address);
            client.send("PUB a 0\r\n\r\n".repeat(10_000));
            client.barrier();
        });
        child.kill().and_then(|()| child.wait()).unwrap();
        assert!(served.is_ok());
    }
}
