//! Negotiation of `permessage-deflate` (RFC 7692, section 7).

/// The extension header value that natsd sends, both in an offer and in a response.
pub(super) const DEFLATE: &str =
    "permessage-deflate; server_no_context_takeover; client_no_context_takeover";

/// The only window size that natsd compresses with.
const WINDOW_BITS: u8 = 15;

/// The parameters of an offer or a response.
#[derive(Debug, Default)]
struct Parameters {
    server_no_context_takeover: bool,
    client_no_context_takeover: bool,
    server_max_window_bits: Option<u8>,
    has_client_max_window_bits: bool,
}

impl Parameters {
    /// Returns `None` for another extension, or if a parameter is unknown, repeated or invalid.
    fn parse(extension: &str) -> Option<Self> {
        let extension = extension.to_ascii_lowercase();
        let mut parts = extension.split(';').map(str::trim);
        parts.next().filter(|&name| name == "permessage-deflate")?;
        let mut found = Self::default();
        for part in parts {
            let (name, bits) = match part.split_once('=') {
                Some((name, value)) => (name.trim_end(), Some(window_bits(value.trim_start())?)),
                None => (part, None),
            };
            let set = |flag: &mut bool| std::mem::replace(flag, true);
            let is_repeated = match (name, bits) {
                ("server_no_context_takeover", None) => set(&mut found.server_no_context_takeover),
                ("client_no_context_takeover", None) => set(&mut found.client_no_context_takeover),
                ("client_max_window_bits", _) => set(&mut found.has_client_max_window_bits),
                ("server_max_window_bits", Some(bits)) => {
                    found.server_max_window_bits.replace(bits).is_some()
                }
                _ => return None,
            };
            if is_repeated {
                return None;
            }
        }
        Some(found)
    }
}

fn window_bits(value: &str) -> Option<u8> {
    let unquoted = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    (8..=15).find(|bits: &u8| bits.to_string() == unquoted.unwrap_or(value))
}

/// The response that accepts `offer`, or `None` if the offer is invalid or requires a smaller
/// window.
pub(super) fn accept(offer: &str) -> Option<String> {
    match Parameters::parse(offer)?.server_max_window_bits {
        None => Some(DEFLATE.into()),
        Some(WINDOW_BITS) => Some(format!("{DEFLATE}; server_max_window_bits={WINDOW_BITS}")),
        Some(_) => None,
    }
}

/// Whether `response` accepts the offer [`DEFLATE`] without requiring anything that was not
/// offered.
pub(super) fn is_valid_response(response: &str) -> bool {
    Parameters::parse(response)
        .is_some_and(|it| it.server_no_context_takeover && !it.has_client_max_window_bits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offer_is_accepted_or_declined_per_rfc_7692() {
        let response = |parameters: &str| {
            let response = accept(&format!("Permessage-Deflate{parameters}"))?;
            response.strip_prefix(DEFLATE).map(String::from)
        };
        for plain in [
            "",
            "; client_max_window_bits",
            ";client_max_window_bits=8 ; server_no_context_takeover",
        ] {
            assert_eq!(response(plain).as_deref(), Some(""), "{plain}");
        }
        for limited in ["; server_max_window_bits=15", "; server_max_window_bits = \"15\""] {
            assert_eq!(response(limited).as_deref(), Some("; server_max_window_bits=15"));
        }
        for declined in [
            "-x",
            "; server_max_window_bits",
            "; server_max_window_bits=14",
            "; server_max_window_bits=150",
            "; server_max_window_bits=015",
            "; client_max_window_bits=7",
            "; client_no_context_takeover=15",
            "; client_no_context_takeover; client_no_context_takeover",
            "; unknown",
        ] {
            assert_eq!(response(declined), None, "{declined}");
        }
    }

    #[test]
    fn response_may_limit_only_the_server_window() {
        assert!(is_valid_response(DEFLATE));
        assert!(is_valid_response(&format!("{DEFLATE}; server_max_window_bits=10")));
        assert!(!is_valid_response(&format!("{DEFLATE}; client_max_window_bits=10")));
        assert!(!is_valid_response("permessage-deflate"));
        assert!(!is_valid_response("other; server_no_context_takeover"));
    }
}
