//! Restores a stream's consumers.

use alloc::vec::Vec;

use super::Stream;
use crate::jetstream::api::{
    self, ApiError, ApiResult, ConsumerAction, ConsumerBackup, CreateConsumer, require,
};
use crate::jetstream::context::Context;

impl Stream {
    /// Adds the consumers of a backup, validated like new ones. The stream must be attached.
    pub(in crate::jetstream) fn finish_restore(
        &mut self,
        consumers: Vec<ConsumerBackup>,
        cx: &mut Context,
    ) -> ApiResult {
        for ConsumerBackup { config, state } in consumers {
            let name = &config.name;
            let is_valid = api::is_valid_name(name) && name.len() <= api::MAX_NAME;
            require(
                is_valid && (config.durable_name.is_empty() || config.durable_name == *name),
                ApiError::restore_failed(format_args!("invalid consumer name {name:?}")),
            )?;
            let request = CreateConsumer {
                config,
                action: ConsumerAction::Create,
                ..CreateConsumer::default()
            };
            let key = self.put_consumer_at(request, Some(1), cx)?;
            self.consumer_mut(key).resume_from(&state, cx);
        }
        self.reconcile_consumers(cx);
        // The restore's config may have lower limits than the snapshot's. The rest of the removals
        // is done in the stream's turns.
        let _ = self.run_tasks(cx);
        Ok(())
    }
}
