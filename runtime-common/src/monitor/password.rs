//! HTTP basic authentication.

use data_encoding::BASE64;
use nats_core::config::{Monitoring, Secret};

use super::http::Response;

/// Whether a request with this `Authorization` header may access the monitoring pages.
pub(super) fn is_authorized(options: &Monitoring, header: Option<&[u8]>) -> bool {
    let Some(password) = &options.password else {
        return true;
    };
    header.and_then(credentials).is_some_and(|(given_user, given_password)| {
        let user_matches = options.user.as_ref().is_none_or(|user| given_user == user.into());
        // Always compare both, so that timing does not reveal whether the user or the password was
        // wrong.
        user_matches & (given_password == *password)
    })
}

pub(super) fn challenge() -> Response {
    Response::from_status(401)
        .with_header("WWW-Authenticate", r#"Basic realm="natsd", charset="UTF-8""#)
}

fn credentials(header: &[u8]) -> Option<(Secret, Secret)> {
    let (scheme, encoded) = str::from_utf8(header).ok()?.split_once(' ')?;
    let decoded = String::from_utf8(BASE64.decode(encoded.trim().as_bytes()).ok()?).ok()?;
    let (user, password) = decoded.split_once(':')?;
    scheme.eq_ignore_ascii_case("basic").then(|| (user.into(), password.into()))
}
