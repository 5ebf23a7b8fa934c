use std::io;

use nats_core::config::ConfigError;

/// Why a server did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The options contradict each other.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A listener could not be opened.
    #[error("Error listening on port: {address}, {source}")]
    #[non_exhaustive]
    Listen {
        /// The host and port that were asked for.
        address: String,
        /// What the system said.
        source: io::Error,
    },
    /// A setting needs a Cargo feature that this build lacks.
    #[error("{key}: this build lacks the feature `{feature}`")]
    #[non_exhaustive]
    MissingFeature {
        /// The setting at fault.
        key: &'static str,
        /// The feature that it needs.
        feature: &'static str,
    },
    /// A certificate, a key or the Unix socket cannot be used.
    #[error("{key}: {cause}")]
    #[non_exhaustive]
    Transport {
        /// The setting at fault.
        key: &'static str,
        /// What is wrong with it.
        cause: String,
    },
    /// The full resolver's directory cannot be used.
    #[error("cannot use the resolver's directory {dir}: {source}")]
    #[non_exhaustive]
    Resolver {
        /// Its path.
        dir: String,
        /// What is wrong.
        source: io::Error,
    },
    /// The JetStream store cannot be used.
    #[error("Can't start JetStream: {cause}")]
    #[non_exhaustive]
    JetStream {
        /// What is wrong.
        cause: String,
    },
    /// The system gave no random bytes.
    #[error("no source of entropy: {0}")]
    Entropy(#[source] io::Error),
}
