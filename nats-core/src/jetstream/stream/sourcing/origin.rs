//! The origin's side of sourcing: the consumers that mirrors and sources create on a stream.

use alloc::format;
use alloc::string::{String, ToString};

use crate::jetstream::api::{
    AckPolicy, ApiError, ApiResult, ConsumerConfig, CreateConsumer, Nanos, Retention, require,
};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::keys::ConsumerKey;
use crate::jetstream::stream::Stream;
use crate::protocol::hash::short_hash;

const SUFFIX_LENGTH: usize = 8;

impl Stream {
    /// A hash of the creation time, which distinguishes the stream from others that had or will
    /// have its name.
    pub(in crate::jetstream) fn identity(&self) -> String {
        short_hash(&self.definition.created.to_string())
    }

    /// Creates or updates the consumer that a mirror or source requests. `headers` are the
    /// request's.
    pub(in crate::jetstream) fn put_source_consumer(
        &mut self,
        mut request: CreateConsumer,
        headers: &[u8],
        cx: &mut Context,
    ) -> ApiResult<ConsumerKey> {
        let (identity, config) = (self.identity(), &mut request.config);
        let expected = header::get(headers, header::STREAM_IDENTITY);
        require(
            expected.is_none_or(|expected| expected == identity.as_bytes()),
            ApiError::stream_identity_mismatch(&identity),
        )?;
        if config.direct && config.sourcing && !config.name.is_empty() {
            match self.config().retention {
                Retention::Limits => {
                    config.name = format!("{}-{}", config.name, cx.random_name(SUFFIX_LENGTH))
                }
                // Messages must be retained until they are copied, however long the reader is
                // disconnected.
                Retention::Interest | Retention::Workqueue => make_durable(config),
            }
        }
        let existing = self.find_consumer(&config.name).ok().filter(|_| config.sourcing);
        if let Some(old) = existing.map(|key| self.consumers[&key].config()) {
            (config.deliver_policy, config.opt_start_seq, config.opt_start_time) =
                (old.deliver_policy, old.opt_start_seq, old.opt_start_time);
        }
        let key = self.put_consumer(request, cx)?;
        if existing.is_some() {
            self.reset_consumer(key, 0, cx)?;
        }
        Ok(key)
    }
}

fn make_durable(config: &mut ConsumerConfig) {
    (config.direct, config.durable_name) = (false, config.name.clone());
    (config.ack_policy, config.max_deliver) = (AckPolicy::FlowControl, 0);
    (config.ack_wait, config.inactive_threshold) = (Nanos::ZERO, Nanos::ZERO);
}
