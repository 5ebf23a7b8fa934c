//! Who may connect, and as what.
//!
//! Each connection has a `Login`: what it presented, and what has been found out since. One
//! function, `Applicant::judge`, turns that into an admission, a refusal or a question. Questions
//! that take time go to the [`AuthService`], which adds the answer to the login and has it judged
//! again. A reload or a changed account is just one more reason to judge again.

mod admission;
mod applicant;
mod authenticator;
mod badge;
mod callout;
mod certificate;
mod computation;
mod entrance;

mod login;
mod operator;
mod password;
mod refusal;
mod service;
mod signatures;
mod users;

pub(crate) use badge::Badge;
pub use badge::BadgeError;

pub(crate) use authenticator::{AuthContext, Authenticator};
pub use computation::{Computation, Computed};
pub(crate) use login::{Credentials, Login, Standing};
pub(crate) use operator::Issued;
pub use service::{AuthService, Job, JobId, Outcome, Task};
