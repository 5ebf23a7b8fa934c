//! A JetStream cluster under faults, with clients on every member.
//!
//! A [`Plan`] gives a run its members, streams and kinds of fault. The clients and the operator
//! reach the servers only through connections. They record all that they are told, and the run
//! panics as soon as two answers contradict each other, or if the cluster does not recover.

mod bucket;
mod checks;
mod churn;
mod cluster;
mod faults;
mod history;
mod ledger;
mod plan;
mod publisher;
pub mod scenarios;
mod session;
mod stream;
mod worker;
mod world;

use std::rc::Rc;
use std::time::Duration;

use async_task::Task;
pub use plan::{Fault, Kind, Plan, StreamPlan};

use self::bucket::BucketClient;
use self::faults::Faults;
use self::publisher::Publisher;
use self::stream::Stream;
use self::worker::Worker;
use self::world::World;
use crate::jetstream::join;
use crate::{Sim, Totals};

/// How long the clients may take for their remaining work, or for the checks, with no fault.
const FINISH_TIME: Duration = Duration::from_secs(120);

const BUCKET_CLIENTS: usize = 3;
const PUBLISHERS: usize = 2;

/// Runs a plan, and panics if the cluster breaks a promise.
pub async fn run(sim: Sim, plan: Plan) -> Totals {
    let world = World::new(&sim, plan);
    world.cluster.start_all().await;
    let clients = Clients::start(&world).await;
    checks::await_recovery(&world).await;
    Faults::new(&world).run().await;
    clients.finish().await
}

/// The clients of a plan's streams.
struct Clients {
    world: Rc<World>,
    writers: Vec<Task<()>>,
    workers: Vec<Task<Worker>>,
}

impl Clients {
    /// Creates the streams and their consumers, and starts the traffic.
    async fn start(world: &Rc<World>) -> Self {
        let (sim, mut writers, mut workers) = (&world.sim, Vec::new(), Vec::new());
        for (index, &plan) in world.plan.streams.iter().enumerate() {
            let stream = Stream::new(index, plan);
            let create = async {
                stream.create(&mut stream.session(world)).await;
                Worker::create_all(world, &stream).await
            };
            let created = world.within(FINISH_TIME, "a stream is created", create).await;
            workers.extend(created.into_iter().map(|worker| sim.spawn(worker.run())));
            match plan.kind {
                Kind::Bucket => writers.extend(
                    (0..BUCKET_CLIENTS).map(|_| sim.spawn(BucketClient::new(world, &stream).run())),
                ),
                Kind::Limits | Kind::WorkQueue | Kind::Interest => writers.extend(
                    (0..PUBLISHERS).map(|_| sim.spawn(Publisher::new(world, &stream).run())),
                ),
            }
            world.add_stream(stream);
        }
        if world.plan.creates_and_deletes {
            writers.push(sim.spawn(churn::run(world.clone())));
        }
        Self { world: world.clone(), writers, workers }
    }

    /// Ends the traffic on a cluster that has recovered, and checks all that it holds.
    async fn finish(self) -> Totals {
        let Self { world, writers, workers } = self;
        world.stop();
        let work = async {
            join(writers).await;
            let mut workers = join(workers).await;
            checks::publish_through_each_member(&world).await;
            for worker in &mut workers {
                worker.drain().await;
            }
            for worker in &mut workers {
                worker.leave_acks_pending().await;
            }
        };
        world.within(FINISH_TIME, "the clients finish their work", work).await;
        world.within(FINISH_TIME, "the streams can be read", checks::check_all(&world)).await;
        world.totals()
    }
}
