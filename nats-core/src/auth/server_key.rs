//! The server's id, and the key with which it signs auth callouts.

use alloc::string::String;

use rand_chacha::rand_core::RngCore;
use spin::Once;

use crate::jwt::nkey::{KeyKind, KeyPair, random};

/// Where a server's id comes from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ServerIdSource {
    /// The id is the server's public key, as in `nats-server`.
    #[default]
    Key,
    /// The id is random, and the key is derived on first use. For test servers, since deriving a
    /// key takes 9 ms in a debug build.
    #[cfg(feature = "testing")]
    Random,
}

pub(crate) struct ServerKey {
    seed: [u8; 32],
    pair: Once<KeyPair>,
}

impl ServerKey {
    /// Returns a new key, and the server's id.
    pub(super) fn generate(source: ServerIdSource, entropy: &mut impl RngCore) -> (Self, String) {
        let key = Self { seed: random(entropy), pair: Once::new() };
        let id = match source {
            ServerIdSource::Key => key.pair().public().into(),
            #[cfg(feature = "testing")]
            ServerIdSource::Random => {
                crate::jwt::nkey::PublicKey(random(entropy)).encode(KeyKind::Server)
            }
        };
        (key, id)
    }

    pub(super) fn pair(&self) -> &KeyPair {
        self.pair.call_once(|| KeyPair::from_bytes(&self.seed, KeyKind::Server))
    }
}
