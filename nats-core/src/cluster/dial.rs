//! The servers to dial, and the schedule of retries.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::net::SocketAddr;
use core::time::Duration;

use crate::cluster::ClusterState;
use crate::config::{Options, ServerUrl};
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
    own_addresses: Vec<SocketAddr>,
    seed: u64,
}

impl Dial {
    /// The names that the remote server's certificate may match. Gossip carries only IP addresses,
    /// which few certificates list, so for an IP address the host names of the `configured` URLs
    /// are accepted too.
    pub fn names(&self, configured: &[ServerUrl]) -> Vec<String> {
        let named = configured.iter().filter(|url| url.ip().is_none() && self.url.ip().is_some());
        [&self.url].into_iter().chain(named).map(|url| url.host.clone()).collect()
    }

    /// Removes this server's own addresses from the host's resolved `addresses`, and shuffles the
    /// rest.
    pub fn order(&self, mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
        addresses.retain(|address| !self.own_addresses.contains(address));
        fastrand::Rng::with_seed(self.seed).shuffle(&mut addresses);
        addresses
    }
}

/// The connect timeout and retry delays of a target. The delay doubles with each failure.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Schedule {
    pub(crate) timeout: Duration,
    pub(crate) first_pause: Duration,
    pub(crate) longest_pause: Duration,
    /// The target is removed after more consecutive failures than this. `None` retries forever.
    pub(crate) retries: Option<u32>,
}

/// A server that this server should have a link to.
#[derive(Debug)]
pub(crate) struct Target {
    pub(crate) kind: LinkKind,
    /// The URLs, which are tried in rotation. Never empty.
    pub(crate) urls: Vec<ServerUrl>,
    pub(crate) schedule: Schedule,
    /// The id of the remote server, from the last handshake or from gossip.
    pub(crate) server: Option<String>,
    /// The addresses of this target that turned out to be this server's own.
    pub(crate) own_addresses: Vec<SocketAddr>,
    pub(crate) state: State,
    attempts: usize,
    failures: u32,
    has_linked: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Due(Time),
    /// The target is being dialled, or has a link.
    Busy,
    /// No dial is needed, since the target is this server, or already has another route.
    Resting,
}

/// The dial targets of routes and leaf remotes.
#[derive(Debug)]
pub(crate) struct Dials {
    pub(crate) targets: BTreeMap<DialId, Target>,
    added: u64,
    pub(super) rng: fastrand::Rng,
}

impl Dials {
    pub(super) fn new(rng: fastrand::Rng) -> Self {
        Self { targets: BTreeMap::new(), added: 0, rng }
    }

    /// Adds a target that is due at once.
    pub(crate) fn add(
        &mut self,
        kind: LinkKind,
        urls: Vec<ServerUrl>,
        schedule: Schedule,
        now: Time,
    ) -> (DialId, &mut Target) {
        self.added += 1;
        let target = Target {
            kind,
            urls,
            schedule,
            server: None,
            own_addresses: Vec::new(),
            state: State::Due(now),
            attempts: 0,
            failures: 0,
            has_linked: false,
        };
        (DialId(self.added), self.targets.entry(DialId(self.added)).or_insert(target))
    }

    /// Resets the failure count after a working link has closed, and schedules a dial after `delay`
    /// plus jitter.
    pub(crate) fn start_over(&mut self, id: DialId, pause: Duration, now: Time) {
        if let Some(target) = self.targets.get_mut(&id) {
            (target.failures, target.has_linked) = (0, true);
            let jitter = share_of(target.schedule.first_pause, &mut self.rng);
            target.state = State::Due(now + pause + jitter);
        }
    }

    /// Counts a failure and schedules the next dial. Removes the target once it has used its
    /// retries plus `extra_retries`.
    pub(crate) fn back_off(&mut self, id: DialId, spare: u32, now: Time) {
        let Some(target) = self.targets.get_mut(&id) else { return };
        let Schedule { first_pause, longest_pause, retries, .. } = target.schedule;
        let pause = first_pause.saturating_mul(1 << target.failures.min(16)).min(longest_pause);
        target.state = State::Due(now + (pause / 2 + share_of(pause / 2, &mut self.rng)));
        target.failures = target.failures.saturating_add(1);
        if retries.is_some_and(|retries| target.failures > retries.saturating_add(spare)) {
            self.targets.remove(&id);
        }
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        self.targets.values().filter_map(Target::due).min()
    }

    pub(super) fn take_due(&mut self, now: Time) -> Vec<Dial> {
        let due = self.targets.iter_mut().filter(|(_, it)| it.due().is_some_and(|due| due <= now));
        due.map(|(&id, target)| {
            let url = target.urls[target.attempts % target.urls.len()].clone();
            (target.state, target.attempts) = (State::Busy, target.attempts + 1);
            let (timeout, own_addresses) = (target.schedule.timeout, target.own_addresses.clone());
            Dial { kind: target.kind, url, timeout, id, own_addresses, seed: self.rng.u64(..) }
        })
        .collect()
    }
}

impl Target {
    fn due(&self) -> Option<Time> {
        match self.state {
            State::Due(time) => Some(time),
            State::Busy | State::Resting => None,
        }
    }
}

/// A random duration up to `span`, so that servers that disconnect together do not redial together.
fn share_of(span: Duration, rng: &mut fastrand::Rng) -> Duration {
    span / 1000 * rng.u32(..=1000)
}

impl ClusterState {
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
        let every = match target.has_linked {
            true => options.reconnect_error_reports,
            false => options.connect_error_reports,
        };
        // A host name that resolved to this server may resolve to no other, so its failures are
        // expected.
        let is_news = target.own_addresses.is_empty() && (attempt == 1 || attempt % every == 0);
        if is_news || options.debug {
            let (kind, address) = (dial.kind.name(), dial.url.address());
            out.log(
                if is_news { Level::Error } else { Level::Debug },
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
        let schedule =
            Schedule { timeout: SECOND, first_pause: SECOND, longest_pause: 4 * SECOND, retries };
        let urls = ["nats://a:1", "nats://b:1"].map(|url| url.parse().unwrap());
        let (id, _) = dials.add(LinkKind::Route, urls.into(), schedule, Time::UNIX_EPOCH);
        (dials, id)
    }

    #[test]
    fn pause_doubles_up_to_the_longest_and_urls_take_turns() {
        let (mut dials, id) = dials(None);
        let mut now = Time::UNIX_EPOCH;
        for (host, most) in [("a", 1), ("b", 2), ("a", 4), ("b", 4)] {
            assert_eq!(dials.take_due(now)[0].url.host, host);
            assert!(dials.take_due(now).is_empty());
            dials.back_off(id, 0, now);
            let due = dials.next_due().unwrap();
            assert!((most * SECOND / 2..=most * SECOND).contains(&(due - now)));
            now = due;
        }
    }

    #[test]
    fn target_is_forgotten_once_its_retries_fail_in_a_row() {
        let (mut dials, id) = dials(Some(1));
        dials.back_off(id, 0, Time::UNIX_EPOCH);
        dials.start_over(id, Duration::ZERO, Time::UNIX_EPOCH);
        dials.back_off(id, 0, Time::UNIX_EPOCH);
        assert!(dials.next_due().is_some());
        dials.back_off(id, 0, Time::UNIX_EPOCH);
        assert_eq!(dials.next_due(), None);
    }
}
