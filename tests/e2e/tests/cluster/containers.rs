//! The container image's default config, and a config of the shape that the Helm chart renders.

use natsd_e2e::{Process, Signal, Target, VERBATIM, eventually, free_port, on_every_server};
use serde_json::json;

on_every_server!(default_config_serves_and_takes_routes, chart_cluster_passes_its_probes_and_rolls);

const DEFAULT_CONFIG: &str = include_str!("../../../../server-bin/container/nats-server.conf");

fn default_config_serves_and_takes_routes(target: Target) {
    let start = |port: u16, flags: &[&str]| {
        let listen = format!("listen: '127.0.0.1:{port}'");
        let text = DEFAULT_CONFIG.replace("8222", "-1").replace("port: 6222", &listen);
        target.config(text).args(flags).start()
    };
    let port = free_port();
    let seed = start(port, &[]);
    let route = format!("--routes=nats-route://ruser:T0pS3cr3t@127.0.0.1:{port}");
    let other = start(free_port(), &[&route]);
    assert_eq!(seed.get("/healthz").status, 200);
    assert_eq!(seed.dial().info()["cluster"], "my_cluster");
    eventually("the servers have a route", || other.get("/varz").json()["routes"] != 0);
}

/// The chart's config with a cluster, JetStream, leaves and WebSocket. Only the addresses and the
/// paths differ.
fn chart_config(port: u16, members: [u16; 3], max_payload: usize) -> String {
    let host = "127.0.0.1";
    let config = json!({
        "cluster": {
            "name": "nats", "no_advertise": true, "host": host, "port": port,
            "routes": members.map(|port| format!("nats://localhost:{port}"))
        },
        "http_port": -1,
        "jetstream": { "max_file_store": "<<1Gi>>", "max_memory_store": 0, "store_dir": "data" },
        "lame_duck_duration": "30s",
        "lame_duck_grace_period": "10s",
        "leafnodes": { "no_advertise": true, "host": host, "port": -1 },
        "max_payload": max_payload,
        "pid_file": "nats.pid",
        "server_name": "<<$SERVER_NAME>>",
        "websocket": { "no_tls": true, "host": host, "port": -1 }
    });
    format!("{VERBATIM}{config:#}").replace("\"<<", "").replace(">>\"", "")
}

fn await_probes(server: &Process) {
    for probe in ["/healthz", "/healthz?js-server-only=true", "/healthz?js-enabled-only=true"] {
        eventually(probe, || server.get(probe).status == 200);
    }
}

fn chart_cluster_passes_its_probes_and_rolls(target: Target) {
    let ports = [(); 3].map(|()| free_port());
    let mut pods = [0, 1, 2].map(|number| {
        let launch = target.config(chart_config(ports[number], ports, 1000));
        launch.env("SERVER_NAME", &format!("nats-{number}")).start()
    });
    pods.iter().for_each(await_probes);
    assert_eq!(pods[1].get("/varz").json()["server_name"], "nats-1");

    // The sidecar reloads by the pid file, and the pod's stop hook starts lame duck mode with it.
    let pod = &mut pods[0];
    assert_eq!(std::fs::read_to_string(pod.path("nats.pid")).unwrap(), pod.pid().to_string());
    pod.write_config(chart_config(ports[0], ports, 2000));
    pod.signal(Signal::HUP);
    eventually("the reload applies", || pod.get("/varz").json()["max_payload"] == 2000);
    let hook = format!("-sl=ldm={}", pod.path("nats.pid").display());
    assert!(target.command().arg(hook).status().unwrap().success());
    assert!(pod.wait().success());
    pod.restart();
    pods.iter().for_each(await_probes);
}
