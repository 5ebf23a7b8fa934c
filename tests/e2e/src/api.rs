//! JetStream API requests over a raw client connection.

use serde_json::Value;

use crate::Client;

/// Requests to `$JS.API.<subject>`.
pub trait Api {
    /// Sends a request and returns the reply. A null `request` is sent as an empty payload.
    fn call(&mut self, subject: &str, request: Value) -> Value;

    /// Like [`Api::call`], and asserts that the reply is not an error.
    #[track_caller]
    fn ok(&mut self, subject: &str, request: Value) -> Value {
        let reply = self.call(subject, request);
        assert_eq!(reply["error"], Value::Null, "{subject}");
        reply
    }

    /// Sends a request that must fail, and returns the reply's `err_code`.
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

/// The `err_code` of an error reply.
#[track_caller]
pub fn error_code(reply: &Value) -> u64 {
    reply["error"]["err_code"].as_u64().unwrap_or_else(|| panic!("no error: {reply}"))
}
