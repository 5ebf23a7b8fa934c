//! Helpers for tests of message tracing.

use serde_json::Value;

use crate::Client;

/// The header that asks for reports on the subject `report`.
pub const DESTINATION: (&str, &str) = ("Nats-Trace-Dest", "report");

/// The header that keeps a traced message from being delivered.
pub const ONLY: (&str, &str) = ("Nats-Trace-Only", "true");

/// The events of `report`, without their timestamps and connection ids.
#[track_caller]
pub fn events(report: &Value) -> Value {
    let mut events = report["events"].clone();
    for event in events.as_array_mut().unwrap_or_else(|| panic!("not a report: {report}")) {
        let event = event.as_object_mut().expect("an event is an object");
        assert!(event.remove("ts").is_some_and(|ts| ts.is_string()), "{report}");
        event.remove("cid");
    }
    events
}

/// Reads `N` reports, and orders them by their hop, so that the publisher's server is first.
#[track_caller]
pub fn reports<const N: usize>(client: &mut Client) -> [Value; N] {
    let mut reports = [(); N].map(|()| client.message().json());
    reports
        .sort_by_key(|it| it["request"]["header"]["Nats-Trace-Hop"][0].as_str().map(String::from));
    reports
}
