//! JetStream's API over a raw connection.

use serde_json::Value;

use crate::Client;

/// Requests to `$JS.API.<subject>`.
pub trait Api {
    /// Sends a request, with no body if it is null, and returns the reply.
    fn call(&mut self, subject: &str, request: Value) -> Value;

    /// The same, for a request that must succeed.
    #[track_caller]
    fn ok(&mut self, subject: &str, request: Value) -> Value {
        let reply = self.call(subject, request);
        assert_eq!(reply["error"], Value::Null, "{subject}");
        reply
    }

    /// The number of the error that a request gets.
    #[track_caller]
    fn error(&mut self, subject: &str, request: Value) -> u64 {
        error_code(&self.call(subject, request))
    }
}

impl Api for Client {
    #[track_caller]
    fn call(&mut self, subject: &str, request: Value) -> Value {
        let body = if request.is_null() { String::new() } else { request.to_string() };
        self.request(&format!("$JS.API.{subject}"), body).json()
    }
}

/// The number of the error in a reply.
#[track_caller]
pub fn error_code(reply: &Value) -> u64 {
    reply["error"]["err_code"].as_u64().unwrap_or_else(|| panic!("no error: {reply}"))
}
