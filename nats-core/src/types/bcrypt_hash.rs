use data_encoding::Specification;

const ALPHABET: &str = "./ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";

/// The fields of a bcrypt hash in its usual text form.
pub(crate) struct BcryptHash {
    pub(crate) cost: u32,
    pub(crate) salt: [u8; 16],
    pub(crate) digest: [u8; 23],
}

impl BcryptHash {
    /// Parses a prefix such as `$2a$11$`, followed by the salt and the digest.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut base64 = Specification::new();
        base64.symbols.push_str(ALPHABET);
        base64.check_trailing_bits = false;
        let base64 = base64.encoding().expect("the alphabet is valid");
        let decode = |part: &str| base64.decode(part.as_bytes()).ok();
        Some(Self {
            cost: text.get(4..6)?.parse().ok().filter(|cost| (4..=31).contains(cost))?,
            salt: decode(text.get(7..29)?)?.try_into().ok()?,
            digest: decode(text.get(29..)?)?.try_into().ok()?,
        })
    }
}
