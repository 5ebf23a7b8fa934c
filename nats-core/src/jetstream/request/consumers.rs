//! Requests about consumers.

use super::ApiCall;
use crate::jetstream::api::{
    ApiError, ApiResult, ConsumerConfig, ConsumerInfo, ConsumerPaused, ConsumerReset,
    CreateConsumer, PauseConsumer, ResetConsumer, Success, Timestamp, UnpinConsumer,
    is_valid_group, require,
};
use crate::jetstream::context::Context;
use crate::jetstream::keys::ConsumerKey;
use crate::jetstream::machine::JetStream;
use crate::jetstream::stream::Stream;

/// The fields in the subject of a consumer create request. Permissions apply only to the subject,
/// so the request body must match them.
#[derive(Debug, Clone, Copy)]
pub(super) struct CreateSubject<'a> {
    pub(super) stream: &'a str,
    name: Option<&'a str>,
    must_be_durable: bool,
    /// The tokens of the filter subject.
    filter: &'a [&'a str],
}

impl<'a> CreateSubject<'a> {
    /// Parses the tokens after `$JS.API`.
    pub(super) fn parse(tokens: &'a [&'a str]) -> Option<Self> {
        let (stream, name, must_be_durable, filter) = match *tokens {
            ["CONSUMER", "CREATE", stream] => (stream, None, false, &[][..]),
            ["CONSUMER", "CREATE", stream, name, ref filter @ ..] => {
                (stream, Some(name), false, filter)
            }
            ["CONSUMER", "DURABLE", "CREATE", stream, name] => (stream, Some(name), true, &[][..]),
            _ => return None,
        };
        Some(Self { stream, name, must_be_durable, filter })
    }

    /// Checks `config` against the subject, and sets the consumer name from the subject.
    fn apply(self, config: &mut ConsumerConfig, is_clustered: bool) -> ApiResult {
        let is_durable = !config.durable_name.is_empty();
        require(
            !self.name.unwrap_or(&config.name).contains(['/', '\\']),
            ApiError::CONSUMER_NAME_IS_PATH,
        )?;
        require(is_durable || !self.must_be_durable, ApiError::DURABLE_NAME_MISSING)?;
        match self.name {
            Some(name) => {
                require(
                    !is_durable || config.durable_name == name,
                    ApiError::DURABLE_NAME_MISMATCH,
                )?;
                config.name = name.into();
            }
            None => require(!is_durable, ApiError::EPHEMERAL_WITH_DURABLE_NAME)?,
        }
        if !self.filter.is_empty() {
            require(config.filter_subjects.is_empty(), ApiError::FILTERS_IN_SUBJECT)?;
            require(config.filter_subject == self.filter.join("."), ApiError::FILTER_MISMATCH)?;
        }
        require(is_clustered || config.num_replicas <= 1, ApiError::REPLICAS_NOT_SUPPORTED)
    }
}

/// A consumer's info with the server's metadata, which only responses about a single consumer have.
fn detailed_info(stream: &mut Stream, key: ConsumerKey, cx: &mut Context) -> Option<ConsumerInfo> {
    cx.spend(stream.consumer(key).info_cost());
    let mut info = stream.consumer(key).info(cx);
    info.config.as_mut()?.metadata.add_server_metadata();
    Some(info)
}

impl JetStream {
    pub(super) fn create_consumer(
        &mut self,
        call: ApiCall<'_>,
        target: CreateSubject<'_>,
    ) -> ApiResult<Option<ConsumerInfo>> {
        let mut request: CreateConsumer = call.body.parse()?;
        require(request.stream_name == target.stream, ApiError::STREAM_NAME_MISMATCH)?;
        target.apply(&mut request.config, self.cx.settings.is_clustered())?;
        let (stream, cx) = self.stream(call, target.stream)?;
        let key = stream.change_once(cx, |stream, cx| {
            match request.config.direct || request.config.sourcing {
                true => stream.put_source_consumer(request, call.message.headers, cx),
                false => stream.put_consumer(request, cx),
            }
        })?;
        let info = detailed_info(stream, key, cx);
        Ok(info.map(|info| ConsumerInfo {
            cluster: self.cluster_info_of(call, target.stream),
            ..info
        }))
    }

    pub(super) fn consumer_info(
        &mut self,
        call: ApiCall<'_>,
        stream: &str,
        name: &str,
    ) -> ApiResult<Option<ConsumerInfo>> {
        require(call.body.is_empty(), ApiError::REQUEST_NOT_EMPTY)?;
        let cluster = self.cluster_info_of(call, stream);
        let (stream, key, cx) = self.consumer(call, stream, name)?;
        Ok(detailed_info(stream, key, cx).map(|info| ConsumerInfo { cluster, ..info }))
    }

    pub(super) fn delete_consumer(
        &mut self,
        call: ApiCall<'_>,
        stream: &str,
        name: &str,
    ) -> ApiResult<Success> {
        require(call.body.is_empty(), ApiError::REQUEST_NOT_EMPTY)?;
        let (stream, cx) = self.stream(call, stream)?;
        stream.change_once(cx, |stream, cx| {
            stream.find_consumer(name).map(|key| stream.delete_consumer(key, cx))
        })?;
        Ok(Success { success: true })
    }

    pub(super) fn pause_consumer(
        &mut self,
        call: ApiCall<'_>,
        stream: &str,
        name: &str,
    ) -> ApiResult<ConsumerPaused> {
        let PauseConsumer { pause_until } = call.body.parse_optional()?;
        let pause_until = pause_until.in_utc();
        let (stream, key, cx) = self.consumer(call, stream, name)?;
        let mut config = stream.consumer_mut(key).config().clone();
        config.pause_until = Some(pause_until).filter(|&until| until != Timestamp::default());
        config.update_required_level();
        stream.update_consumer(key, config, cx)?;
        let remaining = pause_until.date() - cx.date();
        Ok(ConsumerPaused {
            paused: !remaining.is_zero(),
            pause_until,
            pause_remaining: remaining.into(),
        })
    }

    pub(super) fn unpin_consumer(
        &mut self,
        call: ApiCall<'_>,
        stream: &str,
        name: &str,
    ) -> ApiResult<Success> {
        let UnpinConsumer { group } = call.body.parse()?;
        require(!group.is_empty(), ApiError::invalid_json("consumer group not specified"))?;
        require(is_valid_group(&group), ApiError::GROUP_NAME_INVALID)?;
        let (stream, key, cx) = self.consumer(call, stream, name)?;
        stream.consumer_mut(key).unpin(&group, cx).map(|()| Success::default())
    }

    pub(super) fn reset_consumer(
        &mut self,
        call: ApiCall<'_>,
        stream: &str,
        name: &str,
    ) -> ApiResult<ConsumerReset> {
        let ResetConsumer { seq } = call.body.parse()?;
        let (stream, key, cx) = self.consumer(call, stream, name)?;
        let reset_seq = stream.change_once(cx, |stream, cx| stream.reset_consumer(key, seq, cx))?;
        Ok(ConsumerReset { info: detailed_info(stream, key, cx), reset_seq })
    }

    fn consumer(
        &mut self,
        call: ApiCall<'_>,
        stream: &str,
        name: &str,
    ) -> ApiResult<(&mut Stream, ConsumerKey, &mut Context)> {
        let (stream, cx) = self.stream(call, stream)?;
        let key = stream.find_consumer(name)?;
        Ok((stream, key, cx))
    }
}
