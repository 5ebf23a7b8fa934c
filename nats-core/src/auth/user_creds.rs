//! The NKey and JWT with which this server logs in to a leaf remote.

use core::fmt;

use data_encoding::BASE64URL_NOPAD;

use crate::config::Secret;
use crate::jwt::nkey::{KeyKind, KeyPair};
use crate::protocol::Connect;

/// Why a credentials file cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CredsError {
    /// The file lacks the JWT block or the seed block.
    #[error("malformed: expected a user JWT and a seed, each between lines of dashes")]
    Malformed,
    /// The seed is malformed, or is not a user seed.
    #[error("malformed seed")]
    Seed,
}

/// A user's key pair and, in operator mode, the user's JWT.
pub(crate) struct UserCreds {
    key: KeyPair,
    jwt: Option<Secret>,
}

impl UserCreds {
    pub(crate) fn from_seed(seed: &str) -> Result<Self, CredsError> {
        Ok(Self {
            key: KeyPair::from_seed(seed, KeyKind::User).ok_or(CredsError::Seed)?,
            jwt: None,
        })
    }

    /// Parses a `.creds` file in the format that `nsc` writes.
    pub(crate) fn from_creds_file(text: &str) -> Result<Self, CredsError> {
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let is_begin_line = |line: &str| line.starts_with("---") && line.contains("BEGIN");
        let mut blocks =
            lines.clone().zip(lines.skip(1)).filter(|(before, _)| is_begin_line(before));
        let ((_, jwt), (_, seed)) =
            blocks.next().zip(blocks.next()).ok_or(CredsError::Malformed)?;
        Ok(Self { jwt: Some(jwt.into()), ..Self::from_seed(seed)? })
    }

    /// Adds the signature of the remote server's `nonce`, and the JWT or public key, to `connect`.
    pub(crate) fn add_to_connect(&self, nonce: &str, connect: &mut Connect) {
        connect.sig = BASE64URL_NOPAD.encode(&self.key.sign(nonce.as_bytes())).into();
        match &self.jwt {
            Some(jwt) => connect.jwt = jwt.clone(),
            None => connect.nkey = self.key.public().into(),
        }
    }
}

impl fmt::Debug for UserCreds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UserCreds").field("key", &self.key.public()).finish_non_exhaustive()
    }
}
