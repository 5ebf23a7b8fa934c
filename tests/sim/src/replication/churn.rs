//! A client that creates streams, publishes to them, and deletes most of them.

use std::rc::Rc;

use serde_json::Value;

use super::publisher::Publisher;
use super::stream::{STREAM_NOT_FOUND, Stream};
use super::world::World;
use super::{Kind, StreamPlan};

/// Above the numbers of a plan's own streams.
const FIRST_NUMBER: usize = 100;
const MAX_KEPT: usize = 2;

pub(super) async fn run(world: Rc<World>) {
    let (mut rng, mut kept) = (world.sim.rng(), 0);
    for number in FIRST_NUMBER.. {
        world.sleep(rng.u64(..1_000)).await;
        if !world.pause(&mut rng).await {
            return;
        }
        let is_in_memory = world.plan.has_memory_streams() && rng.bool();
        let replicas = rng.usize(1..=3).max(world.plan.fewest_replicas(is_in_memory));
        let replicas = replicas.min(world.plan.members);
        let stream = Stream::new(number, StreamPlan { kind: Kind::Limits, replicas, is_in_memory });
        let mut session = stream.session(&world);
        let is_certain = stream.create(&mut session).await;
        world.count("streams created");
        if kept < MAX_KEPT && rng.u8(..3) == 0 {
            kept += 1;
            world.add_stream(stream.clone());
            Publisher::new(&world, &stream).publish_until_acknowledged(2).await;
            continue;
        }
        Publisher::new(&world, &stream).publish_once().await;
        let operation = format!("STREAM.DELETE.{}", stream.name);
        let response = match session.call(&operation, &Value::Null).await {
            Some(response) => response,
            None => session.repeat(&operation, &Value::Null).await.or_else(|refusal| {
                if refusal.code == STREAM_NOT_FOUND { Ok(Value::Null) } else { Err(refusal) }
            }),
        };
        response.expect("a stream is deleted");
        world.count("streams deleted");
        if is_certain {
            world.deleted.borrow_mut().push(stream);
        }
    }
}
