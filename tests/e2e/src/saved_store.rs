//! The stores in `fixtures/store-N`, one of each file format, and the responses recorded with them.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::{Api, Launch, Process};

/// The path of `name` in the `fixtures` folder.
pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name)
}

/// Copies the files in `folder` into the store of a server whose `store_dir` is `data`.
pub fn with_store(launch: Launch, folder: &Path) -> Launch {
    fs::read_dir(folder).unwrap().map(Result::unwrap).fold(launch, |launch, file| {
        let name = format!("data/jetstream/{}", file.file_name().display());
        launch.file(&name, fs::read(file.path()).unwrap())
    })
}

/// Asserts that `found` has every field of `expected`. Later releases may add fields.
fn assert_includes(found: &Value, expected: &Value, path: &str) {
    match expected {
        Value::Object(fields) => {
            for (name, expected) in fields {
                assert_includes(&found[name], expected, &format!("{path}/{name}"));
            }
        }
        _ => assert_eq!(found, expected, "{path}"),
    }
}

/// Asserts that `server` answers as the server that wrote the store of this `format` did.
pub fn assert_recorded_responses(server: &Process, format: u32) {
    let responses: Vec<(String, Value, Value)> =
        serde_json::from_slice(&fs::read(fixture(&format!("store-{format}.json"))).unwrap())
            .unwrap();
    let mut client = server.client();
    for (api, request, expected) in responses {
        assert_includes(&client.call(&api, request), &expected, &api);
    }
    for (stream, seqs, payload) in
        [("PLAIN", 1..=33, vec![b'p'; 1000]), ("PACKED", 1..=6, vec![b'z'; 900_000])]
    {
        for seq in seqs {
            let request = json!({"seq": seq}).to_string();
            let message = client.request(&format!("$JS.API.DIRECT.GET.{stream}"), request);
            assert!(message.payload == payload, "{stream} {seq}");
        }
    }
    let is_error = |line: &str| line.contains("[ERR]") && !line.contains("connect to route");
    assert!(!server.log().lines().any(is_error), "{}", server.log());
}
