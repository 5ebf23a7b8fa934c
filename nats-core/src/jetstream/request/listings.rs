//! Requests for a page of an account's streams, or of a stream's consumers.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use super::ApiCall;
use crate::jetstream::account::StreamSearch;
use crate::jetstream::api::{
    ApiResult, ConsumerInfo, ConsumerList, ConsumerNames, ListConsumers, ListStreams, Page, Retry,
    StreamList, StreamNames,
};
use crate::jetstream::budget;
use crate::jetstream::keys::StreamKey;
use crate::jetstream::machine::JetStream;
use crate::subject::OverlapSearch;
use crate::types::AccountId;

/// The page sizes of names and list responses.
pub(super) const NAMES_PAGE: usize = 1024;
pub(super) const LIST_PAGE: usize = 256;

impl JetStream {
    pub(super) fn stream_names(&mut self, call: ApiCall<'_>) -> ApiResult<StreamNames> {
        let (page, keys) = self.page_of_streams(call, NAMES_PAGE)?;
        let streams = keys.iter().filter_map(|key| self.streams.get(key));
        let names: Vec<_> = streams.map(|stream| stream.config().name.clone()).collect();
        Ok(StreamNames { page, streams: (!names.is_empty()).then_some(names) })
    }

    pub(super) fn stream_list(&mut self, call: ApiCall<'_>) -> ApiResult<StreamList> {
        let (page, keys) = self.page_of_streams(call, LIST_PAGE)?;
        let streams = keys.iter().filter_map(|key| self.streams.get(key));
        // A reload may already have dropped a stream whose creation was undone.
        let streams = streams.filter(|stream| self.cx.store.meta(stream.id()).is_some());
        let streams = streams.map(|stream| stream.info(&self.cx)).collect();
        Ok(StreamList { page, streams, missing: Vec::new() })
    }

    pub(super) fn consumer_names(
        &mut self,
        call: ApiCall<'_>,
        stream: &str,
    ) -> ApiResult<ConsumerNames> {
        let ListConsumers { offset } = call.body.parse_optional()?;
        let (stream, cx) = self.stream(call, stream)?;
        let (page, names) = Page::of(stream.directory().listed().keys(), offset, NAMES_PAGE);
        cx.spend(budget::scan(page.offset));
        Ok(ConsumerNames { page, consumers: names.into_iter().cloned().collect() })
    }

    pub(super) fn consumer_list(
        &mut self,
        call: ApiCall<'_>,
        stream: &str,
    ) -> ApiResult<ConsumerList> {
        let ListConsumers { offset } = call.body.parse_optional()?;
        let cluster = self.cluster_info_of(call, stream);
        let (stream, cx) = self.stream(call, stream)?;
        let (page, keys) = Page::of(stream.directory().listed().values(), offset, LIST_PAGE);
        cx.spend(budget::scan(page.offset));
        let consumers = keys.into_iter().map(|&key| {
            cx.spend(stream.consumer(key).info_cost());
            ConsumerInfo { cluster: cluster.clone(), ..stream.consumer(key).info(cx) }
        });
        Ok(ConsumerList { page, consumers: consumers.collect() })
    }

    /// The page may include streams that were deleted while a search for its subject went on.
    fn page_of_streams(
        &mut self,
        call: ApiCall<'_>,
        limit: usize,
    ) -> ApiResult<(Page, Vec<StreamKey>)> {
        let ListStreams { offset, subject } = call.body.parse_optional()?;
        let found = (!subject.is_empty())
            .then(|| self.search_streams(call.account, subject))
            .transpose()?;
        let by_name = found.as_ref().unwrap_or(&self.cx.accounts[call.account].streams);
        let (page, keys) = Page::of(by_name.values().copied(), offset, limit);
        self.cx.spend(budget::scan(page.offset));
        found
            .filter(|found| found.len() > NAMES_PAGE)
            .into_iter()
            .for_each(|found| self.cx.store.discard(found));
        Ok((page, keys))
    }

    /// The streams whose subjects overlap `pattern`, by name. Once the budget is spent, this fails
    /// and the next call goes on with the search.
    fn search_streams(
        &mut self,
        id: AccountId,
        pattern: String,
    ) -> Result<BTreeMap<String, StreamKey>, Retry> {
        let suspended = self.cx.accounts[id].search.take().filter(|it| it.pattern == pattern);
        let mut search = suspended.unwrap_or_else(|| {
            let position = OverlapSearch::new(through_first_tail(&pattern).as_bytes());
            Box::new(StreamSearch { pattern, position, found: BTreeMap::new() })
        });
        let StreamSearch { position, found, .. } = &mut *search;
        while position.step(&self.cx.accounts[id].subjects, |keys| {
            found.extend(keys.iter().map(|key| (self.streams[key].config().name.clone(), *key)))
        }) {
            self.cx.spend(2 * budget::SEARCH_STEP);
            if !self.cx.has_budget() {
                self.cx.accounts[id].search = Some(search);
                return Err(Retry::NextTurn);
            }
        }
        Ok(search.found)
    }
}

/// The subject of a listing is not validated, and a `>` ends it wherever that stands.
pub(super) fn through_first_tail(pattern: &str) -> &str {
    match pattern.starts_with(">.") {
        true => ">",
        false => pattern.find(".>.").map_or(pattern, |start| &pattern[..start + 2]),
    }
}
