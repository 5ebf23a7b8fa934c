//! Brings the streams that a store had before it joined into the cluster, in place.
//!
//! Until the meta leader has accepted them all, the member serves them as a standalone server does.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use crate::jetstream::api::{ApiError, Timestamp};
use crate::jetstream::held_output::Scope;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{AdoptedStream, GroupId, MetaRequest, Source, StreamName};
use crate::jetstream::stream::{Assigned, StreamDefinition, store_kind};
use crate::protocol::json;
use crate::store::StreamId;
use crate::types::{Level, Time};

/// The time between two requests for adoption.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Adoption {
    pub(super) is_needed: bool,
    /// The streams that have no group, as of the last search. `None` before the first.
    unassigned: Option<BTreeMap<StreamName, (StreamId, Timestamp)>>,
    /// The number of the last request, and when to make the next.
    request: Option<(u64, Time)>,
    last_refusal: Option<ApiError>,
}

impl Adoption {
    /// Notes that the store has a stream with no group, which the last search may have missed.
    pub(super) fn restart(&mut self) {
        (self.is_needed, self.unassigned) = (true, None);
    }

    /// Whether the cluster has yet to adopt this member's streams, and has not refused to.
    pub(super) fn is_under_way(&self) -> bool {
        self.is_needed && self.last_refusal.is_none()
    }
}

impl JetStream {
    pub(super) fn run_adoption(&mut self) {
        let (cluster, cx) = self.member();
        let adoption = &cluster.adoption;
        let is_done = adoption.unassigned.as_ref().is_some_and(BTreeMap::is_empty);
        let is_due = is_done || adoption.request.is_none_or(|(_, next)| next <= cx.now);
        let is_settled =
            cluster.is_meta_current && !cluster.has_unchecked() && !cx.store.is_reloading();
        if !adoption.is_needed || !is_due || !is_settled {
            return;
        }
        let streams = self.find_unassigned();
        let (cluster, cx) = self.member();
        if streams.is_empty() {
            cluster.adoption = Adoption::default();
            cx.settings.clustered = Some(true);
            cx.output.begin(Scope::Nothing);
            cx.output.queue().set_isolated(false);
            return cx.output.log(Level::Info, "JetStream's streams are now the cluster's".into());
        }
        let number = cluster.requests.new_number();
        cluster.adoption.request = Some((number, cx.now + RETRY));
        cluster.ask_meta_leader(number, MetaRequest::Adopt(streams));
    }

    /// Takes the response to a request for adoption. Returns false if the number is another's.
    pub(in crate::jetstream) fn handle_adoption_response(
        &mut self,
        number: u64,
        error: Option<&ApiError>,
    ) -> bool {
        let (cluster, cx) = self.member();
        let adoption = &mut cluster.adoption;
        let is_own = adoption.request.is_some_and(|(own, _)| own == number);
        if let Some(error) =
            error.filter(|&it| is_own && adoption.last_refusal.as_ref() != Some(it))
        {
            let line = format!("JetStream serves only its own streams: {}", error.description);
            cx.output.log(Level::Error, line);
            adoption.last_refusal = Some(error.clone());
            // A pull or a direct get must not reach two streams of one name.
            cx.output.begin(Scope::Nothing);
            cx.output.queue().set_isolated(true);
        }
        is_own
    }

    /// Links an assignment to the stream that it has adopted. Returns false if there is none.
    pub(super) fn take_adopted(&mut self, id: GroupId) -> bool {
        let (cluster, _) = self.member();
        let Some(assignment) = cluster.meta.get(id).filter(|it| it.source == Source::Adopted)
        else {
            return false;
        };
        if assignment.settled != [cluster.peers.me] || !cluster.adoption.is_needed {
            return false;
        }
        let (name, created) = (assignment.name(), assignment.created);
        if cluster.adoption.unassigned.is_none() {
            self.find_unassigned();
        }
        let (cluster, cx) = self.member();
        let found = cluster.adoption.unassigned.as_mut().and_then(|all| all.remove(&name));
        let Some((stream, _)) = found.filter(|&(_, own)| own == created) else { return false };
        let Some(Ok(mut definition)) =
            cx.store.meta(stream).map(serde_json::from_slice::<StreamDefinition>)
        else {
            return false;
        };
        let assigned = Assigned { group: id.0, version: 0 };
        cluster.link_stream(id, stream);
        if let Some(running) = self.keys.get(&stream).and_then(|key| self.streams.get_mut(key)) {
            running.set_assigned(assigned, &mut self.cx);
        } else {
            definition.assigned = Some(assigned);
            self.cx.store.update_stream(
                stream,
                store_kind(&definition.config),
                &json::to_vec(&definition),
            );
        }
        self.cx.await_sync(stream);
        true
    }

    fn find_unassigned(&mut self) -> Vec<AdoptedStream> {
        let (cluster, cx) = self.member();
        let (mut by_name, mut streams) = (BTreeMap::new(), Vec::new());
        for (id, saved) in cx.store.streams().filter(|&(id, _)| cluster.group_id(id).is_none()) {
            if let Ok(StreamDefinition { account, created, config, assigned: None, .. }) =
                serde_json::from_slice(saved)
            {
                let name = StreamName { account: account.clone(), name: config.name.clone() };
                by_name.insert(name, (id, created));
                streams.push(AdoptedStream { account, created, config });
            }
        }
        cluster.adoption.unassigned = Some(by_name);
        streams
    }
}
