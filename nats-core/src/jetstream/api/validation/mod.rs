//! Defaults and validation of stream and consumer configs, as far as they need no other stream.

mod consumer;
mod source;
mod stream;

pub(crate) use consumer::{Bounds, is_valid_group};
pub(crate) use stream::{overlap, rule, transform};
