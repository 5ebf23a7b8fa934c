//! An `http` or `https` URL, and the resolution of a redirect's location against one.

use data_encoding::BASE64;
use nats_core::config::ServerUrl;

const EXPECTED: &str = "expected a URL such as http://host:port/path";

#[derive(Clone)]
pub(super) struct Url {
    /// The scheme, credentials, host and port.
    server: ServerUrl,
    /// The path, which starts with a slash, and the query.
    target: String,
}

impl Url {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.trim().split_once("://").ok_or(EXPECTED)?;
        let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let server: ServerUrl = format!("{scheme}://{authority}").parse().or(Err(EXPECTED))?;
        if !matches!(&*server.scheme, "http" | "https") || server.host.contains(' ') {
            return Err(EXPECTED);
        }
        let slash = if target.starts_with('/') { "" } else { "/" };
        Ok(Self { server, target: escape(&[slash, target].concat()) })
    }

    /// The URL that `location` refers to in a response from this one.
    pub(super) fn join(&self, location: &str) -> Result<Self, &'static str> {
        let start = location.split(['/', '?', '#']).next().unwrap_or_default();
        if start.contains(':') {
            return Self::parse(location);
        }
        if location.starts_with("//") {
            return Self::parse(&format!("{}:{location}", self.server.scheme));
        }
        let own_path = split_query(&self.target).0;
        let location = escape(location);
        let (path, query) = split_query(&location);
        let path = match path.chars().next() {
            None => own_path.into(),
            Some('/') => path.into(),
            Some(_) => [own_path.trim_end_matches(|it| it != '/'), path].concat(),
        };
        Ok(Self { server: self.server.clone(), target: remove_dot_segments(&path) + query })
    }

    pub(super) fn is_secure(&self) -> bool {
        self.server.scheme == "https"
    }

    pub(super) fn host(&self) -> &str {
        &self.server.host
    }

    pub(super) fn port(&self) -> u16 {
        match self.server.port {
            0 if self.is_secure() => 443,
            0 => 80,
            port => port,
        }
    }

    pub(super) fn host_header(&self) -> String {
        let address = self.server.address();
        address.strip_suffix(":0").unwrap_or(&address).into()
    }

    pub(super) fn target(&self) -> &str {
        &self.target
    }

    pub(super) fn basic_credentials(&self) -> Option<String> {
        let user = self.server.user.expose();
        let password = self.server.password.as_ref().map(|password| password.expose());
        (!user.is_empty() || password.is_some())
            .then(|| BASE64.encode(format!("{user}:{}", password.unwrap_or_default()).as_bytes()))
    }
}

/// Drops the fragment, and escapes the bytes that a request line cannot hold.
fn escape(target: &str) -> String {
    let bytes = target.bytes().take_while(|byte| *byte != b'#');
    let escaped = bytes.map(|byte| match byte.is_ascii_graphic() {
        true => char::from(byte).into(),
        false => format!("%{byte:02X}"),
    });
    escaped.collect::<Vec<String>>().concat()
}

fn split_query(target: &str) -> (&str, &str) {
    target.split_at(target.find('?').unwrap_or(target.len()))
}

/// Resolves `.` and `..` in a path that starts with a slash.
fn remove_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locations_are_resolved_and_credentials_stay_with_their_host() {
        let base = Url::parse("http://u:p@a/b/c/d?q#f").unwrap();
        for (location, host, target, has_credentials) in [
            ("g", "a", "/b/c/g", true),
            ("../g?x=/../#f", "a", "/b/g?x=/../", true),
            ("../../../..", "a", "/", true),
            ("?y", "a", "/b/c/d?y", true),
            ("/x y@\r\n", "a", "/x%20y@%0D%0A", true),
            ("//[::1]:80", "[::1]:80", "/", false),
            ("HTTPS://g?x", "g", "/?x", false),
        ] {
            let url = base.join(location).unwrap();
            let found = (&*url.host_header(), url.target(), url.basic_credentials().is_some());
            assert_eq!(found, (host, target, has_credentials), "{location}");
        }
        assert_eq!(base.basic_credentials().unwrap(), "dTpw");
        for bad in ["file:///etc", "ldap://h/x", "mailto:a", "http://", "http://a b/"] {
            assert!(base.join(bad).is_err(), "{bad}");
        }
    }
}
