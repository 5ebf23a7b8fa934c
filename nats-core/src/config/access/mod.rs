//! Authentication and authorization settings: users, accounts, permissions and operators.

mod account;
mod authorization;
mod change;
mod check;
mod cycle;
mod mapping;
mod observability;
mod permissions;
mod sharing;
#[cfg(test)]
mod tests;
mod trust;
mod user;

pub use account::{Account, AccountLimits};
pub use authorization::{AuthCallout, Authorization};
pub(crate) use change::{AccountChange, AccountChanges, ImportChange};
pub(super) use check::{check_access, check_accounts};
pub(crate) use cycle::find_cycle;
pub use mapping::{Destination, Mapping};
pub use observability::{Latency, LatencySampling, MsgTrace};
pub use permissions::{Permissions, Responses, Rules};
pub use sharing::{Export, Import, ResponseType, ShareKind};
pub use trust::{CacheResolver, FullResolver, Resolver, Trust, UrlResolver};
pub use user::{ConnectionType, Credential, User};
