//! Fuzzes the configuration loader.

use nats_core::config::{Options, Source};

/// Splits the input. The first part is the main file. The second part is the content of every
/// included file, and the value of the environment variable `ENV`.
const SEPARATOR: u8 = b'\x0c';

const MAIN: &str = "main.conf";

struct Files<'a> {
    main: &'a [u8],
    other: Option<&'a [u8]>,
}

impl Source for Files<'_> {
    fn read(&self, path: &str) -> Result<Vec<u8>, String> {
        let content = if path == MAIN { Some(self.main) } else { self.other };
        content.map(Vec::from).ok_or_else(|| "no such file".into())
    }

    fn env(&self, name: &str) -> Option<String> {
        self.other.filter(|_| name == "ENV").map(|text| String::from_utf8_lossy(text).into())
    }
}

/// Checks that loading and validating return either options or an error with a non-empty message.
pub fn check(input: &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == SEPARATOR);
    let files = Files { main: parts.next().unwrap_or_default(), other: parts.next() };
    if let Err(error) = Options::load(MAIN, &files).and_then(|loaded| loaded.options.validate()) {
        assert_ne!(error.to_string(), "");
    }
}
