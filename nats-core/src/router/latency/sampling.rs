//! Picks the requests to measure: by percentage, or by the headers of a distributed trace.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use crate::config::LatencySampling;
use crate::protocol::header::{self, is_sampled_traceparent};

/// The most bytes of names and values that a metric repeats. Further headers are left out.
const MAX_HEADER_SIZE: usize = 4 << 10;

/// Header values by their name, in the capitals that Go gives it.
pub(super) type HeaderMap = BTreeMap<String, Vec<String>>;

/// Returns `Some` if a request is to be measured, with the `headers` that have caused that. A
/// request that the percentage passes over is still measured if its headers ask for it.
pub(super) fn sample(
    sampling: LatencySampling,
    headers: &[u8],
    rng: &mut fastrand::Rng,
) -> Option<HeaderMap> {
    match sampling {
        LatencySampling::Percent(percent) if rng.u8(..100) < percent => Some(HeaderMap::new()),
        LatencySampling::Percent(_) | LatencySampling::Headers => sample_by_headers(headers),
    }
}

/// Only the first of the formats Uber, B3 and W3C that the request has decides.
fn sample_by_headers(headers: &[u8]) -> Option<HeaderMap> {
    let first = |name: &str| {
        let mut fields = header::fields(headers);
        let (_, value) = fields.find(|(key, _)| key.eq_ignore_ascii_case(name.as_bytes()))?;
        Some(value.trim_ascii_end())
    };
    const B3: &[&str] = &["X-B3-Sampled", "X-B3-Traceid", "X-B3-Parentspanid", "X-B3-Spanid"];
    let (is_sampled, names) = if let Some(id) = first("Uber-Trace-Id") {
        (is_sampled_uber_id(id), &["Uber-Trace-Id", "Uberctx-"][..])
    } else if let Some(flag @ (b"0" | b"1")) = first("X-B3-Sampled") {
        (flag == b"1", B3)
    } else if first("X-B3-Traceid").is_some() {
        (true, B3)
    } else if let Some(b3) = first("B3") {
        (b3 != b"0" && b3.split(|&byte| byte == b'-').nth(2) != Some(b"0"), &["B3"][..])
    } else {
        (is_sampled_traceparent(first("Traceparent")?), &["Traceparent", "Tracestate"][..])
    };
    is_sampled.then(|| collect(headers, names))
}

/// Whether the lowest bit is set in the flags of `trace:span:parent:flags`.
fn is_sampled_uber_id(id: &[u8]) -> bool {
    let mut parts = id.split(|&byte| byte == b':').skip(3);
    match (parts.next(), parts.next()) {
        (Some([digit] | [_, digit]), None) => {
            char::from(*digit).to_digit(16).is_some_and(|flags| flags & 1 == 1)
        }
        _ => false,
    }
}

/// The fields with these `names`. A name that ends in `-` is a prefix.
fn collect(headers: &[u8], names: &[&str]) -> HeaderMap {
    let (mut map, mut room) = (HeaderMap::new(), MAX_HEADER_SIZE);
    for (key, value) in header::fields(headers) {
        let is_named = |name: &&str| {
            let compared = if name.ends_with('-') { key.get(..name.len()) } else { Some(key) };
            compared.is_some_and(|it| it.eq_ignore_ascii_case(name.as_bytes()))
        };
        if names.iter().any(is_named)
            && let Some(left) = room.checked_sub(key.len() + value.len())
        {
            room = left;
            let value = String::from_utf8_lossy(value.trim_ascii_end()).into_owned();
            map.entry(capitalized(key)).or_default().push(value);
        }
    }
    map
}

/// `name` with a capital at the start of each word, and no other.
fn capitalized(name: &[u8]) -> String {
    let mut name = name.to_ascii_lowercase();
    for word in name.split_mut(|&byte| byte == b'-') {
        word.first_mut().into_iter().for_each(u8::make_ascii_uppercase);
    }
    String::from_utf8_lossy(&name).into_owned()
}
