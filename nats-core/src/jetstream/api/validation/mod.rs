//! Defaults and validation of stream and consumer configs. Checks across streams are in `request`.

mod consumer;
mod pattern_list;
mod source;
mod stream;

pub(crate) use consumer::{ParentLimits, is_valid_group};
pub(crate) use stream::{Reconfiguration, overlap, require_config, transform};
