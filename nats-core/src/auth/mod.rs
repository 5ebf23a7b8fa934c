//! Authentication: decides whether a connection is admitted, and as which user of which account.
//!
//! Each connection has a [`Login`]: its credentials and the results of the checks on them.
//! `LoginAttempt::authenticate` turns a login into an admission, a refusal or a pending check. The
//! [`AuthService`] runs a pending check, adds the result to the login, and authenticates the login
//! again. A reload or an updated account JWT also authenticates logins again.
//!
//! The files, by job:
//!
//! - State: `authenticator` (of the server), `login` (of one connection), `listener_auth` (the
//!   settings of one listener).
//! - Authenticating a login: `login_attempt` is the entry point. It uses `users` (the config file's
//!   users), `operator` (JWTs), `callout` (auth callout) and `certificate` (TLS subject names).
//! - Applying the result: `admission`, `refusal`.
//! - Slow checks: `service` schedules them, and has the account resolver and the connection limits
//!   that span servers. `computation`, `password` and `signatures` are the checks that need only
//!   CPU time.
//! - Logging in to another server: `user_creds`.
//!
//! Permissions to publish and subscribe are checked in `router/permissions.rs`.

mod admission;
mod authenticator;
mod callout;
mod certificate;
mod computation;
mod listener_auth;
mod login;
mod login_attempt;
mod operator;
mod password;
mod proxy;
mod refusal;
mod server_key;
mod service;
mod signatures;
mod user_creds;
mod users;

pub(crate) use authenticator::{AuthContext, Authenticator};
pub use certificate::go_name_text;
pub use computation::{Computation, Computed};
pub(crate) use login::{Credentials, Login, LoginState};
pub(crate) use operator::VerifiedAccount;
pub(crate) use server_key::ServerIdSource;
pub(crate) use service::AuthService;
pub use service::{Job, JobId, Outcome, Task};
pub use user_creds::CredsError;
pub(crate) use user_creds::UserCreds;
pub(crate) use users::UserTables;
