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
        /// The configured host and port.
        address: String,
        /// The error from the operating system.
        source: io::Error,
    },
    /// A setting needs a Cargo feature that this build lacks.
    #[error("{key}: this build lacks the feature `{feature}`")]
    #[non_exhaustive]
    MissingFeature {
        /// The setting at fault.
        key: &'static str,
        /// The missing feature.
        feature: &'static str,
    },
    /// A certificate, a key or the Unix socket cannot be used.
    #[error("{key}: {cause}")]
    #[non_exhaustive]
    Transport {
        /// The setting at fault.
        key: &'static str,
        /// Why the setting cannot be used.
        cause: String,
    },
    /// The resolver's directory cannot be used.
    #[error("cannot use the resolver's directory {dir}: {source}")]
    #[non_exhaustive]
    Resolver {
        /// The directory's path.
        dir: String,
        /// Why the directory cannot be used.
        source: io::Error,
    },
    /// The JetStream store cannot be used.
    #[error("Can't start JetStream: {cause}")]
    #[non_exhaustive]
    JetStream {
        /// Why the store cannot be used.
        cause: String,
    },
    /// The operating system provided no random bytes.
    #[error("no source of entropy: {0}")]
    Entropy(#[source] io::Error),
}
