//! Fetches account JWTs: from the URL resolver through a job, or else from the full resolvers of
//! other servers through a `CLAIMS.LOOKUP` request.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::format;
use alloc::string::String;
use core::time::Duration;

use super::settings;
use crate::auth::service::job::JobKey;
use crate::auth::service::{
    Job, JobId, Outcome, ReceivedMessage, StepContext, Task, new_inbox, number_in_inbox,
};
use crate::config::Resolver;
use crate::protocol::Message;
use crate::types::Time;

/// The most fetches that run at once.
const MAX_RUNNING: usize = 128;

/// The most fetches that wait to run, and for how long.
const MAX_QUEUED: usize = 1 << 12;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) const TOO_MANY: &str = "too many accounts are being fetched";

/// The end of one fetch.
pub(super) struct Fetched {
    pub(super) number: u64,
    pub(super) key: String,
    /// The JWT, which is not yet verified, or why there is none.
    pub(super) result: Result<String, String>,
}

#[derive(Default)]
pub(super) struct Fetches {
    /// The prefix of the reply subjects of lookups. The last token is the number of the fetch.
    inbox: String,
    last_number: u64,
    /// By number, each account key with the time at which it is given up.
    queued: BTreeMap<u64, (String, Time)>,
    running: BTreeMap<u64, Fetch>,
    jobs: VecDeque<Job>,
    results: VecDeque<Fetched>,
}

struct Fetch {
    key: String,
    /// Set for a lookup. The driver limits the time of a job.
    deadline: Option<Time>,
    /// The number of servers that may still respond to a lookup, if that is known.
    responders: Option<usize>,
}

impl Fetches {
    /// Subscribes to the responses to lookups with `tag`.
    pub(super) fn subscribe(&mut self, tag: u64, step: &mut StepContext<'_>) {
        (self.inbox, _) = new_inbox(&mut step.auth.entropy);
        if let Some(system) = step.cx.router.system_account() {
            step.send_queue.subscribe(system, format!("{}.*", self.inbox).as_bytes(), None, tag);
        }
    }

    /// Whether there is a URL or a server to ask for the account `key`.
    pub(super) fn has_source(key: &str, step: &StepContext<'_>) -> bool {
        let router = &*step.cx.router;
        let is_asked =
            |system| !router.responders(system, lookup_subject(key).as_bytes()).is_empty();
        matches!(settings(router), Some(Resolver::Url(_)))
            || router.system_account().is_some_and(is_asked)
    }

    /// Queues a fetch of a valid account key, and returns its number, unless the queue is full.
    pub(super) fn push(&mut self, key: &str, now: Time) -> Option<u64> {
        (self.queued.len() < MAX_QUEUED).then(|| {
            self.last_number += 1;
            self.queued.insert(self.last_number, (key.into(), now + QUEUE_TIMEOUT));
            self.last_number
        })
    }

    /// Drops a fetch unless it has started.
    pub(super) fn cancel(&mut self, number: u64) {
        self.queued.remove(&number);
    }

    /// Ends the fetches that are out of time, and starts others. Returns the next deadline.
    pub(super) fn advance(&mut self, step: &mut StepContext<'_>) -> Option<Time> {
        let now = step.cx.now;
        let is_late = |_: &u64, fetch: &mut Fetch| fetch.deadline.is_some_and(|it| it <= now);
        for (number, Fetch { key, .. }) in self.running.extract_if(.., is_late) {
            let result = Err("fetching jwt timed out".into());
            self.results.push_back(Fetched { number, key, result });
        }
        while let Some(first) = self.queued.first_entry() {
            let has_room = self.running.len() < MAX_RUNNING;
            if !has_room && now < first.get().1 {
                break;
            }
            let (number, (key, _)) = first.remove_entry();
            match has_room {
                true => self.start(number, key, step),
                false => {
                    self.results.push_back(Fetched { number, key, result: Err(TOO_MANY.into()) })
                }
            }
        }
        let queue_deadline = self.queued.values().next().map(|(_, deadline)| *deadline);
        self.running.values().filter_map(|fetch| fetch.deadline).chain(queue_deadline).min()
    }

    fn start(&mut self, number: u64, key: String, step: &mut StepContext<'_>) {
        let router = &*step.cx.router;
        let (mut deadline, mut responders) = (None, None);
        match (settings(router), router.system_account()) {
            (Some(settings @ (Resolver::Full(_) | Resolver::Cache(_))), Some(system)) => {
                let (subject, reply) = (lookup_subject(&key), format!("{}.{number}", self.inbox));
                let request = Message::new(subject.as_bytes(), b"").with_reply(reply.as_bytes());
                step.send_queue.publish(system, request);
                let receivers = router.responders(system, subject.as_bytes());
                responders = (!receivers.is_partial).then_some(receivers.connections.len());
                deadline = Some(step.cx.now + settings.timeout());
            }
            _ => {
                let task = Task::FetchAccount { key: key.clone() };
                self.jobs.push_back(Job { id: JobId(JobKey::Fetch(number)), task });
            }
        }
        self.running.insert(number, Fetch { key, deadline, responders });
    }

    /// Takes the first JWT. An empty response means that its sender lacks the account.
    pub(super) fn handle_lookup_response(&mut self, response: &ReceivedMessage) {
        let Some(number) = number_in_inbox(&response.subject) else { return };
        let Some(Fetch { responders, .. }) = self.running.get_mut(&number) else { return };
        *responders = responders.map(|count| count.saturating_sub(1));
        if !response.payload.is_empty() {
            self.finish(number, |_| Ok(String::from_utf8_lossy(&response.payload).into()));
        } else if *responders == Some(0) {
            self.finish(number, |_| Err("account jwt not found".into()));
        }
    }

    pub(super) fn handle_outcome(&mut self, number: u64, outcome: Outcome) {
        self.finish(number, |key| match outcome {
            Outcome::Accounts(mut jwts) => jwts.remove(key).ok_or("account jwt not found".into()),
            Outcome::Failed(error) => Err(error),
            _ => Err("unexpected outcome".into()),
        });
    }

    fn finish(&mut self, number: u64, result: impl FnOnce(&str) -> Result<String, String>) {
        if let Some(Fetch { key, .. }) = self.running.remove(&number) {
            self.results.push_back(Fetched { number, result: result(&key), key });
        }
    }

    pub(super) fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    pub(super) fn has_results(&self) -> bool {
        !self.results.is_empty()
    }

    pub(super) fn poll_result(&mut self) -> Option<Fetched> {
        self.results.pop_front()
    }
}

fn lookup_subject(key: &str) -> String {
    format!("$SYS.REQ.ACCOUNT.{key}.CLAIMS.LOOKUP")
}
