//! Requests about streams and their messages.

use super::ApiCall;
use crate::jetstream::api::{
    self, ApiError, ApiResult, ClusterInfo, DeleteMessage, FoundMessage, GetMessage, GetStreamInfo,
    Page, Purge, Purged, StreamConfig, StreamCreated, StreamDetails, StreamInfo, Success, require,
};
use crate::jetstream::context::Context;
use crate::jetstream::machine::JetStream;
use crate::jetstream::stream::Stream;
use crate::store::{Filter, SubjectPage};

/// The maximum numbers of subjects and of deleted sequences in one response.
const SUBJECTS_PAGE: usize = 100_000;
const MAX_DELETED: u64 = 1_000_000;

/// A stream's info with the server's metadata, which only responses about a single stream have.
fn detailed_info(stream: &Stream, cx: &Context) -> StreamInfo {
    let mut info = stream.info(cx);
    info.config.metadata.add_server_metadata();
    info
}

/// Checks that the caller has permission to publish to the republish destination of `config`.
pub(super) fn check_republish(config: &StreamConfig, cx: &Context) -> ApiResult {
    let Some(Ok(subject_transform)) =
        config.republish.as_ref().map(|it| api::transform(&it.src, &it.dest))
    else {
        return Ok(());
    };
    let dest_pattern = subject_transform.destination_pattern();
    require(
        cx.may_publish(dest_pattern.as_bytes()),
        ApiError::invalid_config(format_args!("no permission to republish to {dest_pattern:?}")),
    )
}

impl JetStream {
    /// The normalized config of a request to create a stream.
    pub(super) fn parse_new_stream(
        &mut self,
        call: ApiCall<'_>,
        name: &str,
    ) -> ApiResult<StreamConfig> {
        let mut config: StreamConfig = call.body.parse()?;
        require(config.name == name, ApiError::STREAM_NAME_MISMATCH)?;
        require(!name.contains(['/', '\\']), ApiError::STREAM_NAME_IS_PATH)?;
        require(
            !config.sealed,
            ApiError::invalid_config("stream configuration for create can not be sealed"),
        )?;
        require(
            config.mirror.is_some() || !config.mirror_direct,
            ApiError::invalid_config("stream has no mirror but does have mirror direct"),
        )?;
        self.normalize_stream(call.account, &mut config).map(|()| config)
    }

    pub(super) fn create_stream(
        &mut self,
        call: ApiCall<'_>,
        name: &str,
    ) -> ApiResult<StreamCreated> {
        let config = self.parse_new_stream(call, name)?;
        match self.find_stream(call.account, name) {
            Ok(key) => require(*self.streams[&key].config() == config, ApiError::STREAM_EXISTS)?,
            Err(_) => {
                check_republish(&config, &self.cx)?;
                self.check_fits(call.account, &config)?;
                let key = self.new_key();
                let stream = Stream::create(key, None, call.account, config, &mut self.cx);
                self.insert_stream(stream);
            }
        }
        let (stream, cx) = self.stream(call, name)?;
        Ok(StreamCreated {
            info: Some(StreamInfo { domain: None, ..detailed_info(stream, cx) }),
            did_create: true,
        })
    }

    pub(super) fn update_stream(
        &mut self,
        call: ApiCall<'_>,
        name: &str,
    ) -> ApiResult<Option<StreamInfo>> {
        let is_retry =
            self.stream(call, name).is_ok_and(|(stream, _)| stream.has_suspended_input());
        let config = (!is_retry).then(|| self.check_update(call, name)).transpose()?;
        let (stream, cx) = self.stream(call, name)?;
        stream.change_once(cx, |stream, cx| {
            config.into_iter().for_each(|config| stream.update(config, cx));
            Ok(())
        })?;
        // A new `max_age` applies before the response, as far as the budget allows.
        stream.run(cx);
        Ok(Some(detailed_info(stream, cx)))
    }

    /// Returns the normalized config of a valid update.
    fn check_update(&mut self, call: ApiCall<'_>, name: &str) -> ApiResult<StreamConfig> {
        let mut config: StreamConfig = call.body.parse()?;
        self.normalize_stream(call.account, &mut config)?;
        require(config.name == name, ApiError::STREAM_NAME_MISMATCH)?;
        config.check_update(self.stream(call, name)?.0.config())?;
        self.check_fits(call.account, &config)?;
        let (stream, cx) = self.stream(call, name)?;
        if config.republish != stream.config().republish {
            check_republish(&config, cx)?;
        }
        stream.check_consumers_fit(&config, cx)?;
        Ok(config)
    }

    pub(super) fn delete_stream(&mut self, call: ApiCall<'_>, name: &str) -> ApiResult<Success> {
        require(call.body.is_empty(), ApiError::REQUEST_NOT_EMPTY)?;
        self.delete_stream_with(self.find_stream(call.account, name)?);
        Ok(Success { success: true })
    }

    pub(super) fn stream_info(
        &mut self,
        call: ApiCall<'_>,
        name: &str,
    ) -> ApiResult<StreamDetails> {
        let request: GetStreamInfo = call.body.parse_optional()?;
        let cluster = self.cluster_info_of(call, name);
        let id = self.stream(call, name)?.0.id();
        let alternates =
            self.cluster.as_ref().map(|it| it.alternates(id, self.remote_origin(), &self.cx));
        let (stream, cx) = self.stream(call, name)?;
        let (mut info, mut page) = (detailed_info(stream, cx), Page::default());
        info.cluster = Some(cluster.unwrap_or_else(|| ClusterInfo::standalone(&cx.server_name)));
        info.alternates = alternates.unwrap_or_default();
        if !request.subjects_filter.is_empty() {
            let filter = Filter::new([&request.subjects_filter]);
            let offset = usize::try_from(request.offset).unwrap_or(0);
            let SubjectPage { total, counts } =
                cx.store.subjects(stream.id(), &filter, offset, SUBJECTS_PAGE)?;
            if total > 0 {
                page = Page { total, offset: offset.min(total), limit: SUBJECTS_PAGE };
            }
            info.state.subjects = counts;
        }
        if request.deleted_details {
            // The search ends at the last gap, however many messages follow.
            let count = info.state.num_deleted.min(MAX_DELETED) as usize;
            info.state.deleted = cx.store.index(stream.id()).deleted().take(count).collect();
        }
        Ok(StreamDetails { page, info: Some(info) })
    }

    pub(super) fn purge_stream(&mut self, call: ApiCall<'_>, name: &str) -> ApiResult<Purged> {
        let request: Purge = call.body.parse_optional()?;
        require(request.seq == 0 || request.keep == 0, ApiError::BAD_REQUEST)?;
        let (stream, cx) = self.stream(call, name)?;
        let before = stream.change_once(cx, |stream, cx| {
            let before = cx.store.index(stream.id()).messages();
            stream.purge(&request, cx).map(|()| before)
        })?;
        Ok(Purged { success: true, purged: before - cx.store.index(stream.id()).messages() })
    }

    pub(super) fn get_message(
        &mut self,
        call: ApiCall<'_>,
        name: &str,
    ) -> ApiResult<Option<FoundMessage>> {
        let request: GetMessage = call.body.parse()?;
        request.check_single()?;
        let (stream, cx) = self.stream(call, name)?;
        Ok(Some(FoundMessage { message: stream.get_message(&request, cx)? }))
    }

    pub(super) fn delete_message(&mut self, call: ApiCall<'_>, name: &str) -> ApiResult<Success> {
        require(!call.body.is_empty(), ApiError::BAD_REQUEST)?;
        let request: DeleteMessage = call.body.parse()?;
        let (stream, cx) = self.stream(call, name)?;
        stream.change_once(cx, |stream, cx| stream.delete_message(&request, cx))?;
        Ok(Success { success: true })
    }
}
