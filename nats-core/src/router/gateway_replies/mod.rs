//! Lets a response from another cluster find an inbox whose interest has not arrived there yet.
//!
//! A request whose inbox is new crosses a gateway with a *mapped* reply subject,
//! `_GR_.<cluster hash>.<server hash>.<reply>`. The response is sent to that subject, which leads
//! to the requester's server whatever the interest. The prefix exists only on links: it is removed
//! as a message is read, and added as the message is written.
//!
//! - `prefix` has the format.
//! - `requests` decides which reply subjects are mapped.
//! - `responders` remembers the prefix for those who have received a request.
//! - `responses` finds the next link of a mapped response.

mod prefix;
mod requests;
mod responders;
mod responses;

use core::time::Duration;

pub(crate) use self::prefix::{GATEWAY_REPLY_PREFIX, NameHash, Prefixes, ReplyPrefix};
pub(super) use self::requests::GatewayReplies;
pub(super) use self::responders::{AccountReplies, Deadline};
pub(super) use self::responses::ReturnPath;

/// The time in which the interest in a new subscription is expected to reach every cluster.
const INTEREST_DELAY: Duration = Duration::from_secs(2);
