//! The target of a request, in the forms that Go's HTTP server takes.

use percent_encoding::percent_decode_str;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Target {
    /// As [`clean`] gives it, but with any slash at the end kept.
    pub(super) path: String,
    /// The last segment as it was written, which browsers resolve relative links against.
    pub(super) last_segment: String,
    pub(super) query: String,
}

impl Target {
    /// Reads a path with its query, or an absolute URL as a client sends it to a proxy.
    pub(super) fn parse(target: &str) -> Self {
        let (location, query) = target.split_once('?').unwrap_or((target, ""));
        let written = match location.split_once("://") {
            Some((scheme, rest)) if !scheme.contains('/') => {
                rest.find('/').map_or("/", |at| &rest[at..])
            }
            _ => location,
        };
        let mut path = clean(written);
        let last_segment = written.rsplit('/').next().unwrap_or_default();
        if last_segment.is_empty() {
            path.push('/');
        }
        Self { path, last_segment: last_segment.into(), query: query.into() }
    }
}

/// Decodes the segments of `path`, and drops those that are empty or `.`.
///
/// A `..` stays, and so names no page: a proxy that lets only `/healthz` through must not have
/// `/healthz/../connz` served.
pub(super) fn clean(path: &str) -> String {
    // An encoded slash separates nothing, so it stays encoded.
    let decode = |segment| percent_decode_str(segment).decode_utf8_lossy().replace('/', "%2F");
    let segments = path.split('/').filter(|segment| !matches!(*segment, "" | "."));
    segments.flat_map(|segment| ["/".into(), decode(segment)]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_path_gives_the_clean_one() {
        for (target, path) in [
            ("/", "/"),
            ("//", "/"),
            ("//varz?a=//", "/varz"),
            ("/a//./b/../c/", "/a/b/../c/"),
            ("/%76ar%7A", "/varz"),
            ("/a%2Fb/%2e%2e", "/a%2Fb/.."),
            ("http://host:8222//varz", "/varz"),
            ("HTTPS://host?/varz", "/"),
            ("/x://host/varz", "/x:/host/varz"),
        ] {
            assert_eq!(Target::parse(target).path, path, "{target}");
        }
    }
}
