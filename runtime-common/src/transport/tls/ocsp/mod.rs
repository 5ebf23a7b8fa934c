//! Revocation checks by OCSP.
//!
//! - `staple` keeps the status of the server's own certificates, for its handshakes.
//! - `members` checks the other end of a route, if the route listener staples.
//! - `peer` checks a peer's chain for `ocsp_peer`, with the responses in `cache`.
//! - `responder` asks for a status.

mod cache;
pub(super) mod members;
pub(super) mod peer;
mod responder;
mod staple;

use std::collections::HashMap;
use std::sync::Arc;

use nats_core::config::Options;
use nats_core::parts::{OcspCacheStats, checks_ocsp_peers};
use parking_lot::Mutex;

use self::cache::PeerCache;
use self::responder::Subject;
pub(super) use self::staple::{Staple, StaplePolicy};
use super::x509::ocsp::Response;
use crate::reload::Commit;
use crate::shared::Shared;

/// The most certificates, of this server and of the other members, whose last response is kept.
const MAX_REMEMBERED: usize = 4096;

/// The OCSP state of one server that outlasts a reload.
#[derive(Default)]
pub(crate) struct OcspState {
    cache: Mutex<Option<Arc<PeerCache>>>,
    peer_requests: peer::Requests,
    /// The newest response for each certificate, by its SHA-256, for when no responder answers.
    remembered: Mutex<HashMap<[u8; 32], Arc<Response>>>,
    /// Held while a staple is written, since a `Directory` allows one change at a time.
    staple_files: Mutex<()>,
}

impl OcspState {
    /// Reads the cache that `options` name, and returns the step that puts it in use.
    pub(crate) fn prepare(shared: &Arc<Shared>, options: &Options) -> Commit {
        let settings = options.ocsp_cache.as_ref().filter(|_| checks_ocsp_peers(options));
        let previous = shared.transports.ocsp.cache.lock().clone();
        let cache = settings.map(|settings| PeerCache::open(shared, settings, previous.as_deref()));
        let shared = shared.clone();
        Box::new(move || {
            cache.iter().for_each(|cache| cache.keep_saved(&shared));
            *shared.transports.ocsp.cache.lock() = cache;
        })
    }

    pub(crate) fn cache_stats(&self) -> Option<OcspCacheStats> {
        self.cache.lock().clone().map(|cache| cache.stats())
    }

    fn remember(&self, subject: &Subject, response: &Arc<Response>) {
        let mut remembered = self.remembered.lock();
        if remembered.len() >= MAX_REMEMBERED {
            let oldest = remembered.values().map(|it| it.this_update).min();
            remembered.retain(|_, it| Some(it.this_update) != oldest);
        }
        let kept = remembered.entry(subject.sha256).or_insert_with(|| response.clone());
        if kept.this_update <= response.this_update {
            *kept = response.clone();
        }
    }

    fn recall(&self, subject: &Subject) -> Option<Arc<Response>> {
        self.remembered.lock().get(&subject.sha256).cloned()
    }
}

/// The system clock, as Unix time in seconds.
fn unix_now(shared: &Shared) -> i64 {
    (crate::date::read(&*shared.runtime).unix_nanos() / 1_000_000_000).cast_signed()
}

/// Formats Unix time in seconds as in RFC 3339. No time gives the text that Go has for that.
fn date_text(seconds: Option<i64>) -> String {
    let date = seconds.and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    date.map_or("0001-01-01T00:00:00Z".into(), |date| date.to_string())
}
