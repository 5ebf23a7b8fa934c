//! The benchmark's rows: each one's workload and target ratios.

use std::time::Duration;

use anyhow::Result;

use crate::{
    metric::{
        Metric::{self, Cpu, Failover, Memory, P50, P99, P999, Rate, Restart},
        Sample,
    },
    neighbour::{self, Load},
    server::Launcher,
    setup::Setup,
    workload::{
        jetstream::{self, Acks},
        key_value, latency, memory, replicated, request_reply, scaling, throughput,
    },
};

/// Takes one measurement. A timed workload runs for about the given duration.
pub(crate) type Workload = fn(Launcher, Duration) -> Result<Sample>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Measurement {
    Timed(Workload),
    Neighbour(Load),
}

/// The table that a row is printed in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Section {
    Throughput,
    Memory,
    Storage,
    Failover,
    Idle,
    Latency,
    Scaling,
    Neighbour,
}

#[derive(Debug)]
pub(crate) struct Row {
    pub(crate) name: &'static str,
    pub(crate) section: Section,
    pub(crate) setup: Setup,
    pub(crate) measurement: Measurement,
    /// The set-up in which natsd syncs as seldom as the reference, if the row offers that too.
    pub(crate) equal_sync: Option<Setup>,
    /// The equivalent workload for the copy loop, if the row is compared with the copy loop.
    pub(crate) copy_baseline: Option<Workload>,
    /// The minimum ratio to the reference server for each metric. A higher ratio is better.
    targets: Vec<(Metric, f64)>,
}

impl Row {
    pub(crate) fn target(&self, metric: Metric) -> Option<f64> {
        self.targets.iter().find(|target| target.0 == metric).map(|target| target.1)
    }
}

impl Section {
    fn row(self, name: &'static str, targets: &[(Metric, f64)], workload: Workload) -> Row {
        Row {
            name,
            section: self,
            setup: Setup::PLAIN,
            measurement: Measurement::Timed(workload),
            equal_sync: None,
            copy_baseline: None,
            targets: targets.to_vec(),
        }
    }
}

impl From<Load> for Row {
    fn from(load: Load) -> Self {
        Self {
            name: load.name,
            section: Section::Neighbour,
            setup: load.setup,
            measurement: Measurement::Neighbour(load),
            equal_sync: load.equal_sync(),
            copy_baseline: None,
            targets: vec![(P999, 1.0)],
        }
    }
}

pub(crate) fn all() -> Vec<Row> {
    let throughput = |name, rate, cpu, workload| {
        Section::Throughput.row(name, &[(Rate, rate), (Cpu, cpu)], workload)
    };
    let with_setup = |setup, name, workload| Row { setup, ..throughput(name, 1.0, 1.0, workload) };
    let small: Workload = |launcher, time| throughput::fan_out(launcher, time, 1, 128);
    let large: Workload = |launcher, time| throughput::fan_out(launcher, time, 1, 64 * 1024);
    let mixed: Workload = |launcher, time| throughput::mixed(launcher, time, 16, 256);
    let no_worse = [(P50, 1.0), (P99, 1.0), (P999, 1.0)];
    let stored = |setup, name, targets: &[_], workload| Row {
        setup,
        ..Section::Throughput.row(name, targets, workload)
    };
    let one_in_flight: Workload = |launcher, time| jetstream::publish(launcher, time, 1);
    let mut rows = vec![
        throughput("Publish only, 16 B", 6.0, 6.0, |launcher, time| {
            throughput::fan_out(launcher, time, 0, 16)
        }),
        throughput("1 → 1, 16 B", 6.0, 6.0, |launcher, time| {
            throughput::fan_out(launcher, time, 1, 16)
        }),
        Row {
            copy_baseline: Some(|launcher, time| throughput::copy_loop_load(launcher, time, 128)),
            ..throughput("1 → 1, 128 B", 4.0, 5.0, small)
        },
        Row {
            copy_baseline: Some(|launcher, time| {
                throughput::copy_loop_load(launcher, time, 64 * 1024)
            }),
            ..throughput("1 → 1, 64 KiB", 1.8, 2.5, large)
        },
        Section::Throughput.row("1 → 1, 1–256 B over 16 subjects", &[], mixed),
        throughput("1 → 10, 128 B", 5.0, 5.0, |launcher, time| {
            throughput::fan_out(launcher, time, 10, 128)
        }),
        throughput("Queue group of 8, 128 B", 4.0, 5.0, |launcher, time| {
            throughput::queue_group(launcher, time, 8, 128)
        }),
        throughput("100,000 subjects, 500 wildcards, 16 B", 5.0, 6.0, |launcher, time| {
            throughput::many_subjects(launcher, time, 100_000, 500, 16)
        }),
        throughput("Request-reply, one in flight", 1.0, 1.7, |launcher, time| {
            request_reply::run(launcher, time, 1)
        }),
        throughput("Request-reply, 64 pairs", 1.2, 1.6, |launcher, time| {
            request_reply::run(launcher, time, 64)
        }),
        stored(
            jetstream::DEFAULT,
            "JetStream publish, 128 B, 1,000 in flight, only natsd syncing",
            &[(Rate, 4.0), (Cpu, 6.0)],
            |launcher, time| jetstream::publish(launcher, time, 1000),
        ),
        stored(
            jetstream::CHACHA,
            "JetStream publish, 128 B, 1,000 in flight, encrypted with ChaCha20",
            &[],
            |launcher, time| jetstream::publish(launcher, time, 1000),
        ),
        stored(
            jetstream::AES,
            "JetStream publish, 128 B, 1,000 in flight, encrypted with AES",
            &[],
            |launcher, time| jetstream::publish(launcher, time, 1000),
        ),
        stored(
            jetstream::DEFAULT,
            "JetStream publish, 128 B, over 1,000 streams, only natsd syncing",
            &[(Rate, 3.0)],
            |launcher, time| jetstream::publish_to_many(launcher, time, 1000),
        ),
        stored(
            jetstream::SYNCED,
            "JetStream publish, 128 B, one in flight, both syncing",
            &[(Rate, 1.0), (Cpu, 1.0)],
            one_in_flight,
        ),
        stored(
            jetstream::DEFAULT,
            "JetStream publish, 128 B, one in flight, only natsd syncing",
            &[],
            one_in_flight,
        ),
        stored(
            jetstream::DEFERRED,
            "JetStream publish, 128 B, one in flight, neither syncing",
            &[(Rate, 1.2)],
            one_in_flight,
        ),
        stored(
            jetstream::DEFAULT,
            "JetStream pull, 128 B, batches of 1,000",
            &[(Rate, 3.5), (Cpu, 6.0)],
            |launcher, time| jetstream::pull(launcher, time, 500_000, Acks::None),
        ),
        stored(
            jetstream::DEFAULT,
            "JetStream pull, 128 B, batches of 1,000, explicit acks",
            &[(Rate, 3.0)],
            |launcher, time| jetstream::pull(launcher, time, 100_000, Acks::Explicit),
        ),
        stored(
            jetstream::DEFAULT,
            "Key-value put, 128 B, 1,000 in flight, only natsd syncing",
            &[(Rate, 3.0)],
            key_value::put,
        ),
        stored(
            jetstream::DEFAULT,
            "Key-value get, 128 B, 1,000 in flight",
            &[(Rate, 3.0)],
            key_value::get,
        ),
        Row {
            setup: jetstream::DEFAULT,
            ..Section::Storage.row(
                "10 million stored messages on 1 million subjects",
                &[(Memory, 1.0), (Restart, 1.0)],
                |launcher, time| jetstream::large(launcher, time, 10_000_000),
            )
        },
        Row {
            setup: jetstream::DEFAULT,
            ..Section::Storage.row(
                "First start on the Go server's 10 million messages",
                &[],
                |launcher, _| jetstream::import(launcher, 10_000_000),
            )
        },
        with_setup(Setup::PERMISSIONS, "Permissions, 1 → 1, 128 B", small),
        with_setup(Setup::PERMISSIONS, "Permissions, 1 → 1, 1–256 B over 16 subjects", mixed),
        Row { setup: Setup::ROUTE, ..throughput("Route hop, 1 → 1, 128 B", 3.0, 3.0, small) },
        Row { setup: Setup::LEAF, ..throughput("Leaf hop, 1 → 1, 128 B", 3.0, 3.0, small) },
        Row {
            setup: Setup::GATEWAY,
            ..Section::Throughput.row("Gateway hop, 1 → 1, 128 B", &[(Rate, 6.0)], small)
        },
        with_setup(Setup::TLS, "TLS, 1 → 1, 128 B", small),
        with_setup(Setup::TLS, "TLS, 1 → 1, 64 KiB", large),
        with_setup(Setup::WEBSOCKET, "WebSocket, 1 → 1, 128 B", small),
        with_setup(Setup::WEBSOCKET, "WebSocket, 1 → 1, 64 KiB", large),
        with_setup(Setup::SECURE_WEBSOCKET, "WebSocket with TLS, 1 → 1, 128 B", small),
        Section::Memory.row(
            "Memory per idle connection, at 10,000",
            &[(Memory, 10.0)],
            |launcher, _| memory::connections(launcher, 10_000),
        ),
        Section::Memory.row(
            "Memory per subscription, at 500,000",
            &[(Memory, 4.0), (Rate, 2.0)],
            |launcher, _| memory::subscriptions(launcher, 500_000),
        ),
        Section::Latency.row("Latency at 10,000/s, idle", &no_worse, |launcher, time| {
            latency::idle(launcher, time, 10_000)
        }),
        Section::Latency.row("Latency at 10,000/s, beside a flood", &no_worse, |launcher, time| {
            latency::flooded(launcher, time, 10_000)
        }),
        Section::Scaling.row(
            "SUB, message, UNSUB beside 10,000 subscriptions",
            &[],
            |launcher, time| scaling::churn(launcher, time, 10_000),
        ),
        Section::Scaling.row(
            "Closing beside 1,000 connections on one subject",
            &[],
            |launcher, _| scaling::closing(launcher, 1000),
        ),
    ];
    rows.extend(three_replicas());
    rows.extend(neighbour::loads().into_iter().map(Row::from));
    rows
}

fn three_replicas() -> [Row; 7] {
    use Section::{Idle, Throughput};
    let row = |section: Section, name, targets: &[_], workload| Row {
        setup: replicated::DEFAULT,
        ..section.row(name, targets, workload)
    };
    [
        row(
            Throughput,
            "3 replicas: publish, 128 B, 1,000 in flight, only natsd syncing",
            &[(Rate, 2.0)],
            |launcher, time| jetstream::publish(launcher, time, 1000),
        ),
        Row {
            setup: replicated::SYNCED,
            ..Throughput.row(
                "3 replicas: publish, 128 B, one in flight, both syncing",
                &[(Rate, 1.5)],
                |launcher, time| jetstream::publish(launcher, time, 1),
            )
        },
        row(
            Throughput,
            "3 replicas: pull, 128 B, batches of 1,000, explicit acks",
            &[],
            |launcher, time| jetstream::pull(launcher, time, 100_000, Acks::Explicit),
        ),
        row(Throughput, "3 replicas: key-value get, 128 B, 1,000 in flight", &[], key_value::get),
        row(
            Section::Failover,
            "3 replicas: a killed leader, to the first acknowledgement",
            &[(Failover, 10.0)],
            |launcher, _| replicated::failover(launcher),
        ),
        row(Idle, "3 replicas: 1,000 idle streams", &[], |launcher, time| {
            replicated::idle_streams(launcher, time, 1000)
        }),
        row(Idle, "3 replicas: 10,000 idle streams", &[], |launcher, time| {
            replicated::idle_streams(launcher, time, 10_000)
        }),
    ]
}
