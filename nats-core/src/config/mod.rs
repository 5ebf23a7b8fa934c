//! Server settings, and the `nats-server` configuration files that fill them.
//!
//! [`Options`] is the root. Parse it from text, [load](Options::load) it from files, or start from
//! its defaults and set fields. Later releases add fields, so each struct comes from `new` or
//! `default` rather than from a literal:
//!
//! ```
//! use nats_core::config::{Account, ConfigError, Options, User};
//!
//! let mut shop = Account::new("SHOP");
//! shop.users.push(User::with_password("ann", "secret"));
//! let mut options = Options::default();
//! options.accounts.push(shop);
//!
//! let text = "accounts { SHOP { users: [{ user: ann, password: secret }] } }";
//! assert_eq!(options, text.parse()?);
//! # Ok::<(), ConfigError>(())
//! ```

// A file is read in two steps. `syntax` parses it into a tree of values with positions, resolving
// includes and variables. The tables under `keys` then apply each key to the options: a new key is
// one row, and a new block is one file.

pub(crate) mod access;
pub(crate) mod advertise;
pub(crate) mod claims;
pub(crate) mod cluster;
mod compression;
mod digest;
pub(crate) mod duration;
mod error;
mod feature_flags;
pub(crate) mod gateway;
mod http_proxy;
mod import;
mod jetstream;
mod keys;
mod leaf;
mod load;
mod monitoring;
pub(crate) mod ocsp;
mod options;
pub(crate) mod origin;
mod process;
pub(crate) mod reload;
mod syntax;
mod table;
#[cfg(test)]
mod testing;
mod tls;
mod url;
mod validate;
mod value;
mod version;
mod websocket;

pub use crate::types::Secret;
pub use access::{
    Account, AccountLimits, AuthCallout, Authorization, CacheResolver, ConnectionType, Credential,
    Destination, Export, FullResolver, Import, Latency, LatencySampling, Mapping, MsgTrace,
    Permissions, Resolver, ResponseType, Responses, Rules, ShareKind, Trust, UrlResolver, User,
};
pub use cluster::Cluster;
pub use compression::Compression;
pub use error::{ConfigError, Warning};
pub use gateway::{Gateway, RemoteGateway};
pub use http_proxy::HttpProxy;
#[cfg(feature = "jetstream")]
pub(crate) use import::ImportAction;
pub use import::ImportChoice;
pub(crate) use jetstream::ReportedLimits;
pub use jetstream::{AccountJetStream, Cipher, JetStream, Store};
pub use leaf::{LeafAuthorization, LeafRemote, LeafUser, Leafnodes};
pub use load::{Loaded, Source};
pub use monitoring::Monitoring;
pub use ocsp::{Ocsp, OcspCache, OcspMode, OcspPeer};
pub use options::{Options, WriteTimeout};
pub use process::{LogFormat, LogOutput, Process};
pub use tls::{Tls, TlsCertificate, TlsStart, TlsVersion};
pub use url::ServerUrl;
pub(crate) use version::Version;
pub use websocket::{WebSocket, WebSocketAuthorization};
