//! The servers to dial, and the schedule of retries.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::net::SocketAddr;
use core::time::Duration;

use crate::cluster::ClusterState;
use crate::config::{Options, ServerUrl, Tls};
use crate::output::Outbox;
use crate::types::{Level, LinkKind, Time};

/// Identifies a [`DialTarget`]. Ids are never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DialId(u64);

/// A request to connect to another server.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Dial {
    /// The kind of link to set up.
    pub kind: LinkKind,
    /// The URL to connect to.
    pub url: ServerUrl,
    /// The connect timeout for each IP address of the host.
    pub timeout: Duration,
    pub(crate) id: DialId,
    /// For a gateway: the name of the cluster.
    pub(crate) gateway: Option<String>,
    own_addresses: Vec<SocketAddr>,
    seed: u64,
}

impl Dial {
    /// The names that the remote server's certificate may match. Gossip carries only IP addresses,
    /// which few certificates list, so for an IP address the host names of the `configured` URLs
    /// are accepted too.
    pub fn tls_names(&self, configured: &[ServerUrl]) -> Vec<String> {
        let named = configured.iter().filter(|url| url.ip().is_none() && self.url.ip().is_some());
        [&self.url].into_iter().chain(named).map(|url| url.host.clone()).collect()
    }

    /// Removes this server's own addresses from the host's resolved `addresses`, and shuffles the
    /// rest.
    pub fn order_addresses(&self, mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
        addresses.retain(|address| !self.own_addresses.contains(address));
        fastrand::Rng::with_seed(self.seed).shuffle(&mut addresses);
        addresses
    }
}

/// The connect timeout and retry delays of a target. The delay doubles with each failure.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RetryPolicy {
    pub(crate) timeout: Duration,
    pub(crate) initial_delay: Duration,
    pub(crate) max_delay: Duration,
    /// The target is removed after more consecutive failures than this. `None` retries forever.
    pub(crate) retries: Option<u32>,
}

impl RetryPolicy {
    /// The policy of routes and gateways.
    pub(super) fn between_clustered_servers(connect_backoff: bool, retries: Option<u32>) -> Self {
        Self {
            timeout: Duration::from_secs(1),
            initial_delay: Duration::from_millis(100),
            max_delay: Duration::from_secs(if connect_backoff { 30 } else { 1 }),
            retries,
        }
    }
}

/// A server that this server should have a link to.
#[derive(Debug)]
pub(crate) struct DialTarget {
    pub(crate) kind: LinkKind,
    /// The URLs. Never empty. Those of a gateway are all tried in each attempt, in a random order
    /// and with no delay. Others are tried in rotation, one in each attempt.
    pub(crate) urls: Vec<ServerUrl>,
    /// The URLs that are left of a gateway's current attempt.
    untried: Vec<ServerUrl>,
    /// For a gateway: the name of the cluster.
    pub(crate) gateway: Option<String>,
    pub(crate) retry_policy: RetryPolicy,
    /// The id of the remote server, from the last handshake or from gossip.
    pub(crate) server_id: Option<String>,
    /// The addresses of this target that turned out to be this server's own.
    pub(crate) own_addresses: Vec<SocketAddr>,
    pub(crate) state: DialState,
    /// Whether a route to the target has been open, or the target was found to be this server.
    pub(super) has_answered: bool,
    attempts: usize,
    failures: u32,
    has_linked: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DialState {
    Due(Time),
    /// The target is being dialled, or has a link.
    Active,
    /// No dial is needed, since the target is this server, or already has another route.
    Idle,
}

/// The dial targets of routes, gateways and leaf remotes.
#[derive(Debug)]
pub(crate) struct Dials {
    pub(crate) targets: BTreeMap<DialId, DialTarget>,
    last_id: u64,
    pub(super) rng: fastrand::Rng,
}

impl Dials {
    pub(super) fn new(rng: fastrand::Rng) -> Self {
        Self { targets: BTreeMap::new(), last_id: 0, rng }
    }

    /// Adds a target that is due at once.
    pub(crate) fn add(
        &mut self,
        kind: LinkKind,
        urls: Vec<ServerUrl>,
        retry_policy: RetryPolicy,
        now: Time,
    ) -> (DialId, &mut DialTarget) {
        self.last_id += 1;
        let target = DialTarget {
            kind,
            urls,
            retry_policy,
            untried: Vec::new(),
            gateway: None,
            server_id: None,
            own_addresses: Vec::new(),
            state: DialState::Due(now),
            has_answered: false,
            attempts: 0,
            failures: 0,
            has_linked: false,
        };
        (DialId(self.last_id), self.targets.entry(DialId(self.last_id)).or_insert(target))
    }

    /// Replaces the URLs of a target. If one is new, a target that is waiting becomes due at once.
    pub(super) fn set_urls(&mut self, id: DialId, urls: Vec<ServerUrl>, now: Time) {
        let Some(target) = self.targets.get_mut(&id) else { return };
        if let DialState::Due(due) = &mut target.state
            && urls.iter().any(|url| !target.urls.contains(url))
        {
            *due = now.min(*due);
        }
        target.untried.retain(|url| urls.contains(url));
        target.urls = urls;
    }

    /// Resets the failure count after a working link has closed, and schedules a dial after `delay`
    /// plus jitter.
    pub(crate) fn reset_backoff(&mut self, id: DialId, delay: Duration, now: Time) {
        if let Some(target) = self.targets.get_mut(&id) {
            (target.failures, target.has_linked) = (0, true);
            target.untried.clear();
            let jitter = jitter_up_to(target.retry_policy.initial_delay, &mut self.rng);
            target.state = DialState::Due(now + delay + jitter);
        }
    }

    /// Counts a failure and schedules the next dial. Removes the target once it has used its
    /// retries plus `extra_retries`.
    pub(crate) fn back_off(&mut self, id: DialId, extra_retries: u32, now: Time) {
        let Some(target) = self.targets.get_mut(&id) else { return };
        if !target.untried.is_empty() {
            target.state = DialState::Due(now);
            return;
        }
        let RetryPolicy { initial_delay, max_delay, retries, .. } = target.retry_policy;
        let delay = initial_delay.saturating_mul(1 << target.failures.min(16)).min(max_delay);
        target.state = DialState::Due(now + (delay / 2 + jitter_up_to(delay / 2, &mut self.rng)));
        target.failures = target.failures.saturating_add(1);
        if retries.is_some_and(|retries| target.failures > retries.saturating_add(extra_retries)) {
            self.targets.remove(&id);
        }
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        self.targets.values().filter_map(DialTarget::due).min()
    }

    pub(super) fn take_due(&mut self, now: Time) -> Vec<Dial> {
        let due = self.targets.iter_mut().filter(|(_, it)| it.due().is_some_and(|due| due <= now));
        due.map(|(&id, target)| {
            let url = target.next_url(&mut self.rng);
            (target.state, target.attempts) = (DialState::Active, target.attempts + 1);
            let (timeout, own_addresses) =
                (target.retry_policy.timeout, target.own_addresses.clone());
            let (kind, gateway) = (target.kind, target.gateway.clone());
            Dial { kind, url, timeout, id, gateway, own_addresses, seed: self.rng.u64(..) }
        })
        .collect()
    }
}

impl DialTarget {
    /// Whether a dial has ended, in a failure or in a link that has closed since.
    pub(super) fn was_dialled(&self) -> bool {
        self.failures > 0 || self.has_linked
    }

    /// Whether the target waits for another attempt, after more than `retries` have failed in a row.
    pub(super) fn has_failed_more_than(&self, retries: u32) -> bool {
        self.due().is_some() && self.untried.is_empty() && self.failures > retries
    }

    /// The target's kind, and the cluster's name if it is a gateway.
    pub(super) fn description(&self) -> String {
        match &self.gateway {
            Some(cluster) => format!("{} {cluster:?}", self.kind.name()),
            None => self.kind.name().into(),
        }
    }

    fn next_url(&mut self, rng: &mut fastrand::Rng) -> ServerUrl {
        match self.kind {
            LinkKind::Route | LinkKind::Leaf => self.urls[self.attempts % self.urls.len()].clone(),
            LinkKind::Gateway => {
                if self.untried.is_empty() {
                    self.untried.clone_from(&self.urls);
                }
                self.untried.swap_remove(rng.usize(..self.untried.len()))
            }
        }
    }

    fn due(&self) -> Option<Time> {
        match self.state {
            DialState::Due(time) => Some(time),
            DialState::Active | DialState::Idle => None,
        }
    }
}

/// A random duration up to `span`, so that servers that disconnect together do not redial together.
fn jitter_up_to(span: Duration, rng: &mut fastrand::Rng) -> Duration {
    span / 1000 * rng.u32(..=1000)
}

impl ClusterState {
    /// See `ServerState::dial_tls`.
    pub(crate) fn dial_tls(&self, dial: &Dial, options: &Options) -> Option<(Tls, Vec<String>)> {
        let (tls, urls) = match dial.kind {
            LinkKind::Route => (options.cluster.tls.clone()?, &*options.cluster.routes),
            LinkKind::Gateway => (
                options.gateway.tls_for(dial.gateway.as_ref()?)?,
                self.dials.targets.get(&dial.id).map_or(&[][..], |target| &target.urls),
            ),
            LinkKind::Leaf => return None,
        };
        Some((tls, dial.tls_names(urls)))
    }

    /// Logs that `dial` failed, and schedules the next attempt.
    pub(crate) fn handle_dial_failure(
        &mut self,
        dial: &Dial,
        cause: &dyn fmt::Display,
        options: &Options,
        out: &mut Outbox,
        now: Time,
    ) {
        let Some(target) = self.dials.targets.get(&dial.id) else { return };
        let attempt = target.failures.saturating_add(1);
        let report_interval = match target.has_linked {
            true => options.reconnect_error_reports,
            false => options.connect_error_reports,
        };
        // A host name that resolved to this server may resolve to no other, so its failures are
        // expected.
        let is_reported =
            target.own_addresses.is_empty() && (attempt == 1 || attempt % report_interval == 0);
        if is_reported || options.debug {
            let (kind, address) = (target.description(), dial.url.address());
            out.log(
                if is_reported { Level::Error } else { Level::Debug },
                format!(
                    "Error trying to connect to {kind} (attempt {attempt}): {address}: {cause}"
                ),
            );
        }
        self.dials.back_off(dial.id, 0, now);
        self.request_step(out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn dials(retries: Option<u32>) -> (Dials, DialId) {
        let mut dials = Dials::new(fastrand::Rng::with_seed(1));
        let retry_policy =
            RetryPolicy { timeout: SECOND, initial_delay: SECOND, max_delay: 4 * SECOND, retries };
        let urls = ["nats://a:1", "nats://b:1"].map(|url| url.parse().unwrap());
        let (id, _) = dials.add(LinkKind::Route, urls.into(), retry_policy, Time::UNIX_EPOCH);
        (dials, id)
    }

    #[test]
    fn delay_doubles_up_to_the_maximum_and_urls_rotate() {
        let (mut dials, id) = dials(None);
        let mut now = Time::UNIX_EPOCH;
        for (host, max) in [("a", 1), ("b", 2), ("a", 4), ("b", 4)] {
            assert_eq!(dials.take_due(now)[0].url.host, host);
            assert!(dials.take_due(now).is_empty());
            dials.back_off(id, 0, now);
            let due = dials.next_due().unwrap();
            assert!((max * SECOND / 2..=max * SECOND).contains(&(due - now)));
            now = due;
        }
    }

    #[test]
    fn target_is_removed_after_consecutive_failed_retries() {
        let (mut dials, id) = dials(Some(1));
        dials.back_off(id, 0, Time::UNIX_EPOCH);
        dials.reset_backoff(id, Duration::ZERO, Time::UNIX_EPOCH);
        dials.back_off(id, 0, Time::UNIX_EPOCH);
        assert!(dials.next_due().is_some());
        dials.back_off(id, 0, Time::UNIX_EPOCH);
        assert_eq!(dials.next_due(), None);
    }
}
