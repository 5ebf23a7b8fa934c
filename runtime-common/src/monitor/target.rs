//! The HTTP request target, in the forms that Go's HTTP server accepts.

use percent_encoding::percent_decode_str;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Target {
    /// The path after [`clean`], but with any trailing slash kept.
    pub(super) path: String,
    /// The last path segment, not decoded. Browsers resolve relative links against it.
    pub(super) last_segment: String,
    pub(super) query: String,
}

impl Target {
    /// Parses a path with an optional query, or an absolute URL as a client sends it to a proxy.
    pub(super) fn parse(target: &str) -> Self {
        let (location, query) = target.split_once('?').unwrap_or((target, ""));
        let raw_path = match location.split_once("://") {
            Some((scheme, rest)) if !scheme.contains('/') => {
                rest.find('/').map_or("/", |at| &rest[at..])
            }
            _ => location,
        };
        let mut path = clean(raw_path);
        let last_segment = raw_path.rsplit('/').next().unwrap_or_default();
        if last_segment.is_empty() {
            path.push('/');
        }
        Self { path, last_segment: last_segment.into(), query: query.into() }
    }
}

/// Percent-decodes the segments of `path`, and drops those that are empty or `.`.
///
/// A `..` segment is kept, and so matches no page. Otherwise a proxy that allows only paths under
/// `/healthz` could be bypassed with `/healthz/../connz`.
pub(super) fn clean(path: &str) -> String {
    // An encoded slash is not a separator, so it stays encoded.
    let decode = |segment| percent_decode_str(segment).decode_utf8_lossy().replace('/', "%2F");
    let segments = path.split('/').filter(|segment| !matches!(*segment, "" | "."));
    segments.flat_map(|segment| ["/".into(), decode(segment)]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn target_path_is_normalized() {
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
