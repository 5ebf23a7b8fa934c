//! Service latency tracking: a metric for each sampled request to an exported service.
//!
//! The requester's server measures from the request to the response. The reply subject of a sampled
//! request ends in `.<server>.T`. If the responder is on another server, that server measures the
//! responder's share, and sends it to `$SYS.LATENCY.M2.<server>` in the system account.
//!
//! `sampling` picks the requests, `pending` holds them until they end, and `metric` has the JSON.

mod metric;
mod pending;
mod sampling;

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

pub(super) use self::pending::PendingRequests;

use self::metric::{ClientInfo, RemoteMeasurement, Request, Status};
use super::imports::ResolvedImport;
use super::internal_clients::ServerMessage;
use super::pending_replies::ReplyLimit;
use super::{AccountState, IMPORT_REPLY_PREFIX, Matches, Publisher, Router};
use crate::config::{Latency, ShareKind};
use crate::output::{Outbox, Signals};
use crate::protocol::{Message, json};
use crate::types::{AccountId, ConnectionId, Time};

/// The end of the reply subject of a sampled request.
pub(crate) const TRACKED_SUFFIX: &[u8] = b".T";

const MEASUREMENT_PREFIX: &str = "$SYS.LATENCY.M2.";

/// The longest reply subject that another server may have generated. Those in use have about 40
/// bytes.
const MAX_TRACKED_REPLY: usize = 128;

/// The most requests that one call ends for their timeout.
const TIMEOUTS_PER_CALL: usize = 256;

/// A request that has been picked for measuring, and is about to be delivered.
#[derive(Debug)]
pub(super) struct Sample {
    request: Box<Request>,
    /// What follows the random part of the request's new reply subject.
    pub(super) reply_suffix: Vec<u8>,
}

impl Publisher<'_> {
    /// Decides whether to measure `message`, which is passing through `import`.
    #[cold]
    pub(super) fn sample_request(
        &mut self,
        import: &ResolvedImport,
        latency: &Arc<Latency>,
        message: &Message<'_>,
    ) -> Option<Sample> {
        let (router, peer) = (self.router, self.router.peer(self.sender.id));
        // A metric may itself pass through a tracked import, and must not cause another.
        let is_from_server = message.reply.is_none() && router.system_client == Some(peer.id);
        if is_from_server || self.is_trace_only() {
            return None;
        }
        let header = sampling::sample(latency.sampling, message.headers, &mut self.rng)?;
        let request = Request {
            id: (0..22).map(|_| self.rng.alphanumeric()).collect(),
            exporter: import.exporter,
            latency: latency.clone(),
            requestor: ClientInfo::of(router, peer, import.share),
            header,
            started: self.sender.now,
        };
        if message.reply.is_none() {
            self.publish_metric(request.failed(Status::BadRequest, router, self.sender.now));
            return None;
        }
        let reply_suffix = [b".", router.latency_token().as_bytes(), TRACKED_SUFFIX].concat();
        Some(Sample { request: Box::new(request), reply_suffix })
    }

    /// Starts to wait for the response to a sampled request, if that was `delivered`. `generated`
    /// has replaced the requester's `reply`.
    #[cold]
    pub(super) fn track_request(
        &mut self,
        (Sample { request, .. }, import): (Sample, &ResolvedImport),
        (reply, generated): (&[u8], Arc<[u8]>),
        delivered: bool,
    ) {
        let (router, now) = (self.router, self.sender.now);
        if !delivered {
            return self.publish_metric(request.failed(Status::Unavailable, router, now));
        }
        let (reply, deadline) =
            ((import.importer, reply.into()), now + import.policy.responses.threshold);
        router
            .with_tracked_requests(self.out, |it| it.insert(generated, reply, *request, deadline));
    }

    /// Ends the measurement of the request with the generated subject `reply`.
    #[cold]
    pub(super) fn measure_response(&mut self, reply: &[u8]) {
        let (router, now) = (self.router, self.sender.now);
        let peer = router.peer(self.sender.id);
        let responder = ClientInfo::of(router, peer, true);
        let is_remote = peer.remote.is_some();
        let ended = router.with_tracked_requests(self.out, |requests| {
            requests.handle_response(reply, responder, is_remote, now)
        });
        if let Some(ended) = ended {
            self.publish_metric(ended.into_metric(router, now));
        }
    }

    /// Starts to measure the responder, for a request that another server has sampled.
    #[cold]
    pub(crate) fn track_remote_request(&mut self, account: &AccountState, reply: &[u8]) {
        let (ttl, now) = (account.longest_response_threshold, self.sender.now);
        if ttl.is_some()
            && reply.starts_with(IMPORT_REPLY_PREFIX)
            && reply.len() <= MAX_TRACKED_REPLY
        {
            let limit = ReplyLimit { max_uses: Some(1), ttl, use_resets_ttl: false };
            account.remote_requests.insert(reply.into(), now, limit, now);
        }
    }

    /// Sends the responder's share to the server that has sampled the request, if a client of this
    /// server is responding on `reply`.
    #[cold]
    pub(super) fn measure_remote_response(&mut self, reply: &[u8]) {
        let (router, now) = (self.router, self.sender.now);
        let (peer, account) = (router.peer(self.sender.id), router.account_of(self.sender.id));
        if peer.is_client()
            && let Some(started) = account.remote_requests.consume(reply, now, |_| true)
            && let Some(system) = router.system_account()
            && let Some(server) = reply.rsplit(|&byte| byte == b'.').nth(1)
        {
            let measured = RemoteMeasurement::new(router, peer, reply, (started, now));
            let subject = [MEASUREMENT_PREFIX.as_bytes(), server].concat();
            self.publish_as_server(system, Message::new(&subject, &json::to_vec(&measured)));
        }
    }

    fn publish_metric(&mut self, metric: ServerMessage) {
        self.publish_as_server(metric.account, metric.message());
    }
}

impl Router {
    /// Names this server in reply subjects. The end of the server's key is random.
    fn latency_token(&self) -> &str {
        &self.id[self.id.len().saturating_sub(8)..]
    }

    /// The subject in the system account on which other servers send their measurements.
    pub(crate) fn remote_latency_subject(&self) -> String {
        format!("{MEASUREMENT_PREFIX}{}", self.latency_token())
    }

    /// Sets the system account's internal client. That client is woken when a tracked request ends
    /// sooner than [`end_due_requests`](Self::end_due_requests) has last said.
    pub(crate) fn set_system_client(&mut self, client: ConnectionId) {
        self.system_client = Some(client);
    }

    /// Handles another server's measurement. Returns the metric if that completes one.
    pub(crate) fn handle_remote_latency(&self, json: &[u8], now: Time) -> Option<ServerMessage> {
        let measured: RemoteMeasurement = json::from_object(json)?;
        let exporter = self.account_id(&measured.account)?;
        let ended = self.tracked_requests.with(|it| it.handle_measurement(exporter, measured))?;
        Some(ended.into_metric(self, now))
    }

    /// Ends some of the requests whose time is up. Returns their metrics, and when to call again.
    pub(crate) fn end_due_requests(&self, now: Time) -> (Vec<ServerMessage>, Option<Time>) {
        let (ended, next) = self.tracked_requests.with(|it| it.take_due(TIMEOUTS_PER_CALL, now));
        (ended.into_iter().map(|it| it.into_metric(self, now)).collect(), next)
    }

    /// Ends the requests of `account` whose reply subject matches `pattern`, and has no subscriber.
    pub(super) fn end_abandoned_requests(
        &mut self,
        (account, pattern): (AccountId, &[u8]),
        out: &mut Outbox,
    ) {
        if self.tracked_requests.get_mut().awaits_reply_in(account) {
            let is_abandoned =
                |reply: &[u8]| Matches::of(&self.accounts[account], reply).is_empty();
            let checked =
                self.with_tracked_requests(out, |it| it.abandon(account, pattern, is_abandoned));
            self.work.add(checked);
        }
    }

    fn with_tracked_requests<T>(
        &self,
        out: &mut Outbox,
        change: impl FnOnce(&mut PendingRequests) -> T,
    ) -> T {
        let (result, is_due_sooner) =
            self.tracked_requests.with(|requests| (change(requests), requests.advance_wake_up()));
        if let Some(client) = self.system_client.filter(|_| is_due_sooner) {
            out.signal(client, Signals::COMMAND);
        }
        result
    }
}

impl AccountState {
    /// Sets the time for which this account's responders are measured for other servers.
    pub(super) fn update_response_threshold(&mut self) {
        let services = self.config.exports.iter().filter(|it| it.kind == ShareKind::Service);
        self.longest_response_threshold = services.map(|it| it.response_threshold).max();
    }
}
