//! The dashboard at `/`. Its files are embedded in the binary, and it loads no external resources.

use super::http::Response;

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The Content Security Policy. Blocks scripts even if client-supplied text were parsed as markup.
const CONTENT_SECURITY_POLICY: &str = "default-src 'self'; base-uri 'self'; form-action 'none'; \
                      require-trusted-types-for 'script'";

/// Each file's name under `/dashboard/`, its content type and its content.
const FILES: &[(&str, &str, &str)] = &[
    ("api.js", SCRIPT, include_str!("api.js")),
    ("chart.js", SCRIPT, include_str!("chart.js")),
    ("dom.js", SCRIPT, include_str!("dom.js")),
    ("format.js", SCRIPT, include_str!("format.js")),
    ("main.js", SCRIPT, include_str!("main.js")),
    ("panels.js", SCRIPT, include_str!("panels.js")),
    ("table.js", SCRIPT, include_str!("table.js")),
    ("icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("style.css", "text/css; charset=utf-8", include_str!("style.css")),
];

/// The HTML page for a request path that ends in `last_segment`. Its links are relative, so that
/// they work behind a proxy.
pub(super) fn page(last_segment: &str) -> Response {
    // At `/nats`, unlike at `/nats/`, a browser would resolve relative links against the parent
    // path.
    let base = match last_segment {
        "" => "./".into(),
        folder => format!("./{}/", folder.replace('"', "%22")),
    };
    let page = include_str!("index.html").replace("{base}", &base);
    Response::new(200, "text/html; charset=utf-8", page.into_bytes())
        .with_header("Content-Security-Policy", CONTENT_SECURITY_POLICY)
}

pub(super) fn file(name: &str) -> Option<Response> {
    let (_, content_type, content) = FILES.iter().find(|(file, ..)| *file == name)?;
    Some(Response::new(200, content_type, content.as_bytes()))
}
