//! Server settings, and the `nats-server` configuration files that fill them.
//!
//! A file is read in two steps. `syntax` turns it into a tree of positioned values, with includes
//! and variables resolved. The tables under `keys` then say what each key means: a new key is one
//! row, and a new block is one file.

pub(crate) mod access;
pub(crate) mod advertise;
pub(crate) mod cluster;
pub(crate) mod duration;
mod error;
mod jetstream;
mod keys;
mod leaf;
mod load;
mod monitoring;
mod options;
mod process;
pub(crate) mod reload;
mod secret;
mod syntax;
mod table;
#[cfg(test)]
mod testing;
mod transports;
mod url;
mod validate;
mod value;

pub use access::{
    Account, AccountLimits, AuthCallout, Authorization, ConnectionType, Credential, Destination,
    Export, FullResolver, Import, Mapping, Permissions, Resolver, ResponseType, Responses, Rules,
    ShareKind, Trust, User,
};
pub use cluster::Cluster;
pub use error::{ConfigError, Warning};
pub use jetstream::{AccountJetStream, JetStream};
pub(crate) use leaf::Version;
pub use leaf::{LeafAuthorization, LeafRemote, Leafnodes};
pub use load::{Loaded, Source};
pub use monitoring::Monitoring;
pub use options::Options;
pub use process::{LogFormat, LogOutput, Process};
pub use secret::Secret;
pub use transports::{Tls, TlsStart, WebSocket, WebSocketAuthorization};
pub use url::ServerUrl;
