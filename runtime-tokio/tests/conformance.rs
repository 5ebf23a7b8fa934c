//! The adapter passes the conformance check on both of tokio's schedulers.

use nats_runtime_tokio::Tokio;
use nats_runtime_tokio::conformance::{check, check_async};

#[test]
fn the_multi_thread_scheduler_conforms() {
    let tokio = tokio::runtime::Runtime::new().unwrap();
    check(Tokio::from(tokio.handle().clone())).unwrap();
}

#[tokio::test(flavor = "current_thread")]
async fn the_current_thread_scheduler_conforms() {
    check_async(Tokio::current()).await.unwrap();
}
