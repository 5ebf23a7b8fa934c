//! Generated JetStream sessions, with restarts and crashes, agree with a model of streams,
//! consumers and key-value buckets. The server is driven through `TestServer` only.

mod client;
mod lockstep;
mod model;
mod reply;
mod request;
mod session;
mod wire;

use std::cell::RefCell;

use natsd_properties::seeded;
use proptest::prelude::*;

#[test]
fn jetstream_sessions_agree_with_the_model() {
    let totals = RefCell::new(lockstep::Totals::default());
    let config = ProptestConfig { max_shrink_iters: 20_000, ..seeded() };
    proptest!(config, |(session in session::session())| {
        lockstep::run(&session, &mut totals.borrow_mut())?;
    });
    let totals = totals.into_inner();
    println!("{totals:?}");
    let is_thorough = totals.redeliveries > 0 && totals.crashes_in_flight > 0;
    assert!(is_thorough || totals.sessions < 100, "the sessions test too little");
}
