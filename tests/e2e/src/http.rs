//! An HTTP client for the monitoring endpoints.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;

use crate::{Process, WAIT_TIMEOUT};

/// Fields that only one of the servers has: the Go server's internals, and natsd's version and
/// its total of pending output.
const SERVER_SPECIFIC_FIELDS: &[&str] =
    &["git_commit", "disk_io_wait_stats", "natsd_version", "pending_total", "max_pending_total"];

/// An HTTP response.
#[derive(Debug)]
pub struct HttpResponse {
    /// The status code.
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    /// The body.
    pub body: String,
}

impl HttpResponse {
    /// Sends the raw `request`, and reads the response until the server closes the connection.
    pub fn exchange(mut stream: impl Read + Write, request: impl AsRef<[u8]>) -> Self {
        // The write may fail, because the server can reject a request before reading all of it.
        let _ = stream.write_all(request.as_ref());
        let mut response = Vec::new();
        let read_result = stream.read_to_end(&mut response);
        let response = String::from_utf8(response).expect("pages are text");
        let Some((head, body)) = response.split_once("\r\n\r\n") else {
            panic!("no response but {response:?}, and then {read_result:?}");
        };
        Self { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    /// The body as JSON. The status must be 200.
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).expect("the page is JSON")
    }
}

impl Process {
    /// The address of the monitoring listener.
    pub fn monitor_address(&self) -> SocketAddr {
        self.logged_address(" monitor on ")
    }

    /// A connection to the monitoring listener.
    pub fn dial_monitor(&self) -> TcpStream {
        let stream = TcpStream::connect(self.monitor_address()).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        stream
    }

    /// Sends a GET request to the monitoring listener.
    pub fn get(&self, path: &str) -> HttpResponse {
        HttpResponse::exchange(self.dial_monitor(), format!("GET {path} HTTP/1.0\r\n\r\n"))
    }
}

/// Every field in `value`, as its path and its type: `.connections[].cid: number`.
fn fields(value: &Value) -> BTreeSet<String> {
    let nested_fields = |step: &str, value| -> Vec<_> {
        fields(value).into_iter().map(|field| format!("{step}{field}")).collect()
    };
    let (kind, inner): (_, Vec<_>) = match value {
        Value::Null => ("null", Vec::new()),
        Value::Bool(_) => ("boolean", Vec::new()),
        Value::Number(_) => ("number", Vec::new()),
        Value::String(_) => ("string", Vec::new()),
        Value::Array(items) => {
            ("array", items.iter().flat_map(|it| nested_fields("[]", it)).collect())
        }
        Value::Object(all) => (
            "object",
            all.iter().flat_map(|(key, it)| nested_fields(&format!(".{key}"), it)).collect(),
        ),
    };
    inner.into_iter().chain([format!(": {kind}")]).collect()
}

/// The fields that only one of two values has, prefixed with `-` if only `first` has the field and
/// with `+` if only `second` does. Fields that are specific to natsd or to the Go server are
/// ignored.
pub fn field_differences(first: &Value, second: &Value) -> Vec<String> {
    let (first, second) = (fields(first), fields(second));
    let missing = first.difference(&second).map(|field| format!("-{field}"));
    let extra = second.difference(&first).map(|field| format!("+{field}"));
    let is_compared = |field: &String| {
        !field.split(['.', ':', '[']).any(|key| SERVER_SPECIFIC_FIELDS.contains(&key))
    };
    missing.chain(extra).filter(is_compared).collect()
}
