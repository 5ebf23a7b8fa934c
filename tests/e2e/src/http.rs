//! Reading a server's monitoring pages.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;

use crate::{PATIENCE, Process};

/// Fields about the Go server's insides, and natsd's own version.
const NOT_SHARED: &[&str] =
    &["git_commit", "feature_flags", "config_digest", "disk_io_wait_stats", "natsd_version"];

/// An HTTP response.
#[derive(Debug)]
pub struct Page {
    /// The status code.
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    /// The body.
    pub body: String,
}

impl Page {
    /// Sends `request` as it is, and reads until the server closes the connection.
    pub fn exchange(mut stream: impl Read + Write, request: impl AsRef<[u8]>) -> Self {
        // A server that refuses a request early need not read the rest of it.
        let _ = stream.write_all(request.as_ref());
        let mut response = Vec::new();
        let ending = stream.read_to_end(&mut response);
        let response = String::from_utf8(response).expect("pages are text");
        let Some((head, body)) = response.split_once("\r\n\r\n") else {
            panic!("no response but {response:?}, and then {ending:?}");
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
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    /// Fetches a monitoring page.
    pub fn get(&self, path: &str) -> Page {
        Page::exchange(self.dial_monitor(), format!("GET {path} HTTP/1.0\r\n\r\n"))
    }
}

/// Every field in `value`, as its path and its type: `.connections[].cid: number`.
fn fields(value: &Value) -> BTreeSet<String> {
    let below = |step: &str, value| -> Vec<_> {
        fields(value).into_iter().map(|field| format!("{step}{field}")).collect()
    };
    let (kind, inner): (_, Vec<_>) = match value {
        Value::Null => ("null", Vec::new()),
        Value::Bool(_) => ("boolean", Vec::new()),
        Value::Number(_) => ("number", Vec::new()),
        Value::String(_) => ("string", Vec::new()),
        Value::Array(items) => ("array", items.iter().flat_map(|it| below("[]", it)).collect()),
        Value::Object(all) => {
            ("object", all.iter().flat_map(|(key, it)| below(&format!(".{key}"), it)).collect())
        }
    };
    inner.into_iter().chain([format!(": {kind}")]).collect()
}

/// The fields that only one of two values has, after `-` if it is the first and `+` otherwise.
/// Those that natsd and the Go server are not meant to share are left out.
pub fn field_differences(first: &Value, second: &Value) -> Vec<String> {
    let (first, second) = (fields(first), fields(second));
    let lacking = first.difference(&second).map(|field| format!("-{field}"));
    let extra = second.difference(&first).map(|field| format!("+{field}"));
    let counts =
        |field: &String| !field.split(['.', ':', '[']).any(|key| NOT_SHARED.contains(&key));
    lacking.chain(extra).filter(counts).collect()
}
