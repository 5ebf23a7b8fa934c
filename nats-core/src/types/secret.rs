use alloc::string::String;
use core::fmt;

use subtle::ConstantTimeEq;

use super::BcryptHash;

/// A password or token, compared in constant time and hidden from `Debug` output.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    /// The secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Whether the secret starts like a bcrypt hash. Such a secret is never compared as plain text,
    /// or the hash itself would work as the password.
    pub(crate) fn is_hashed(&self) -> bool {
        matches!(
            self.expose().as_bytes(),
            [b'$', b'2', b'a' | b'b' | b'x' | b'y', b'$', b'0'..=b'9', b'0'..=b'9', b'$', ..]
        )
    }

    /// Whether the secret starts like a bcrypt hash but is malformed, so that no password matches it.
    pub(crate) fn is_broken_hash(&self) -> bool {
        self.is_hashed() && BcryptHash::parse(self.expose()).is_none()
    }
}

impl<T: Into<String>> From<T> for Secret {
    fn from(text: T) -> Self {
        Self(text.into())
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_bytes().ct_eq(other.0.as_bytes()).into()
    }
}

impl Eq for Secret {}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[REDACTED]")
    }
}
