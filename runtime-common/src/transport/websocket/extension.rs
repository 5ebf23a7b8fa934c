//! Agreeing on `permessage-deflate` (RFC 7692, section 7).

/// What this server offers as a client, and answers as a server.
pub(super) const DEFLATE: &str =
    "permessage-deflate; server_no_context_takeover; client_no_context_takeover";

/// The only window that this server compresses with.
const WINDOW_BITS: u8 = 15;

/// The parameters of an offer, or of the answer to one.
#[derive(Debug, Default)]
struct Parameters {
    server_no_context_takeover: bool,
    client_no_context_takeover: bool,
    server_max_window_bits: Option<u8>,
    has_client_max_window_bits: bool,
}

impl Parameters {
    /// `None` for another extension, and for a parameter that is unknown, repeated or invalid.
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

/// The answer that accepts `offer`, unless that is invalid or asks for a smaller window.
pub(super) fn accept(offer: &str) -> Option<String> {
    match Parameters::parse(offer)?.server_max_window_bits {
        None => Some(DEFLATE.into()),
        Some(WINDOW_BITS) => Some(format!("{DEFLATE}; server_max_window_bits={WINDOW_BITS}")),
        Some(_) => None,
    }
}

/// Whether `answer` accepts the offer [`DEFLATE`], and asks for nothing that it did not offer.
pub(super) fn is_acceptance(answer: &str) -> bool {
    Parameters::parse(answer)
        .is_some_and(|it| it.server_no_context_takeover && !it.has_client_max_window_bits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offer_is_answered_as_the_rfc_says() {
        let answer = |parameters: &str| {
            let answer = accept(&format!("Permessage-Deflate{parameters}"))?;
            answer.strip_prefix(DEFLATE).map(String::from)
        };
        for plain in [
            "",
            "; client_max_window_bits",
            ";client_max_window_bits=8 ; server_no_context_takeover",
        ] {
            assert_eq!(answer(plain).as_deref(), Some(""), "{plain}");
        }
        for limited in ["; server_max_window_bits=15", "; server_max_window_bits = \"15\""] {
            assert_eq!(answer(limited).as_deref(), Some("; server_max_window_bits=15"));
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
            assert_eq!(answer(declined), None, "{declined}");
        }
    }

    #[test]
    fn answer_may_narrow_only_the_servers_own_window() {
        assert!(is_acceptance(DEFLATE));
        assert!(is_acceptance(&format!("{DEFLATE}; server_max_window_bits=10")));
        assert!(!is_acceptance(&format!("{DEFLATE}; client_max_window_bits=10")));
        assert!(!is_acceptance("permessage-deflate"));
        assert!(!is_acceptance("other; server_no_context_takeover"));
    }
}
