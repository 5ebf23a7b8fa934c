//! A JetStream scenario: clients of several accounts use one server, whose disk is slow, fills up
//! and fails, and whose machine crashes.
//!
//! The clients retry each change until it is confirmed, and then know what their streams must hold.
//! They reach the server only through their connections.

mod contents;
mod faults;
mod queue;
mod session;
mod workload;
mod writer;

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

pub(crate) use self::contents::number;
use self::faults::Faults;
use self::queue::Queue;
pub(crate) use self::session::to_payload;
use self::workload::Workload;
use self::writer::{Kind, Writer};
use crate::machine::Machine;
use crate::{Conditions, Sim, Totals};

/// The accounts that have the same streams. Each has a user of its own name.
const ACCOUNTS: [&str; 2] = ["A", "B"];

/// The `max_file` of the account `SMALL`.
const SMALL_ACCOUNT_BYTES: usize = 4096;

/// How long the clients may take to finish their work and their checks, once the faults have ended.
const FINISH_TIME: Duration = Duration::from_secs(300);

fn config(syncs_lazily: bool) -> String {
    let sync_interval = if syncs_lazily { "2s" } else { "always" };
    let user = |name| format!("users: [{{ user: {name}, password: p }}]");
    let [a, b, small, guest, probe] = ["A", "B", "SMALL", "GUEST", "PROBE"].map(user);
    format!(
        "jetstream {{ store_dir: /store, sync_interval: '{sync_interval}' }}
        authorization {{ timeout: 60 }}
        accounts {{
            A {{ {a}, jetstream: enabled, exports: [{{ service: 'orders.>' }}] }}
            B {{ {b}, jetstream: enabled, exports: [{{ service: 'orders.>' }}] }}
            SMALL {{ {small}, jetstream {{ max_file: {SMALL_ACCOUNT_BYTES}, max_streams: 1 }} }}
            PROBE {{ {probe}, jetstream: enabled }}
            GUEST {{ {guest}, imports: [
                {{ service: {{ account: A, subject: 'orders.>' }}, to: 'A.orders.>' }}
                {{ service: {{ account: B, subject: 'orders.>' }}, to: 'B.orders.>' }}
            ] }}
        }}"
    )
}

/// Runs the scenario, and panics if the server breaks a promise.
pub async fn run(sim: Sim) -> Totals {
    let mut rng = sim.rng();
    let syncs_lazily = rng.u8(..8) == 0;
    let machine = Machine::new(&sim, config(syncs_lazily).parse().expect("the config is valid"));
    let workload = Rc::new(Workload::new(&sim, machine.clone(), max_payload(&sim, &mut rng)));

    let mut writers = vec![Writer::new(&workload, "SMALL", Kind::Limited(SMALL_ACCOUNT_BYTES))];
    for account in ACCOUNTS {
        let kinds = [Kind::File, Kind::Memory, Kind::Bucket { history: rng.usize(1..=3) }];
        writers.extend(kinds.map(|kind| Writer::new(&workload, account, kind)));
    }
    let writers = writers.into_iter().map(|writer| sim.spawn(writer.run())).collect::<Vec<_>>();
    let queues = ACCOUNTS.map(|account| sim.spawn(Queue::new(&workload, account).run()));

    let mut faults = Faults::new(&workload, syncs_lazily);
    faults.run().await;
    workload.stop();
    let finish = async {
        let (mut writers, queues) = (join(writers).await, join(queues).await);
        faults.crash_finally().await;
        for writer in &mut writers {
            writer.check().await;
        }
        for queue in &queues {
            queue.check().await;
        }
    };
    sim.within(FINISH_TIME, finish).await.expect("the clients finish once the faults have ended");
    workload.check_files().await;
    workload.totals()
}

/// Picks the size of the largest payloads. Most runs are small. In a few, the log grows until it
/// starts checkpoints, and streams get segment files of their own.
fn max_payload(sim: &Sim, rng: &mut Rng) -> usize {
    let size = match rng.u8(..100) {
        0..2 => 400_000,
        2..10 => 40_000,
        10..40 => 4_000,
        _ => return 100,
    };
    let latency = Duration::from_micros([0, 20, 2_000][rng.usize(..3)]);
    sim.set_conditions(Conditions { latency, capacity: 256 << 10, ..Conditions::IDEAL });
    size
}

pub(crate) async fn join<T>(tasks: impl IntoIterator<Item = async_task::Task<T>>) -> Vec<T> {
    let mut results = Vec::new();
    for task in tasks {
        results.push(task.await);
    }
    results
}
