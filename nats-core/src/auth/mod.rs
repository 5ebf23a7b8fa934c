//! Who may connect.

mod nkey;

pub(crate) use nkey::{KeyKind, PublicKey, server_id};

use crate::config::{Authorization, Secret};
use crate::protocol::Connect;

impl Authorization {
    pub(crate) fn is_required(&self) -> bool {
        self.token.is_some() || self.user.is_some()
    }

    pub(crate) fn admits(&self, connect: &Connect) -> bool {
        match (&self.token, &self.user) {
            (Some(token), _) => *token == connect.auth_token,
            (None, Some(user)) => {
                let password = self.password.as_ref().map_or("", Secret::expose);
                (*user == connect.user) & (Secret::from(password) == connect.pass)
            }
            (None, None) => true,
        }
    }
}
