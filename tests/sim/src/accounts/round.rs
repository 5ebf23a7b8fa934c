//! A batch of messages and requests, and the check of their deliveries against the model.

use std::collections::{BTreeMap, BTreeSet};

use super::model::{Delivery, Expected, Responses};
use super::{Command, client_name};
use crate::Message;

/// The sid of each client's inbox subscription.
pub(super) const INBOX: &str = "inbox";

/// How many times in a row a message without a reply subject is published, so that the server's
/// fast path for repeated subjects is covered too.
const REPEATS: usize = 3;

/// The messages to publish, and the deliveries seen so far.
#[derive(Debug)]
pub struct Round {
    /// The prefix of each payload, which identifies late messages from another round.
    name: String,
    publications: Vec<Publication>,
    /// The sid, subject and payload of each response that any client has received.
    seen_responses: BTreeSet<(String, String, String)>,
    /// Set for Go servers, where each member of a leaf cluster that receives a response forwards it
    /// to the hub.
    allows_duplicate_responses: bool,
    duplicate_response: Option<(String, String, String)>,
}

#[derive(Debug, Clone)]
struct Publication {
    client: usize,
    subject: String,
    is_request: bool,
    expected: Expected,
    /// The sid and subject of each delivery, and whether its response has reached the requester.
    received: Vec<(usize, String, bool)>,
    had_no_responders: bool,
}

impl Round {
    pub(super) fn new(name: String, allows_duplicate_responses: bool) -> Self {
        let (publications, seen_responses) = (Vec::new(), BTreeSet::new());
        Self {
            name,
            publications,
            seen_responses,
            allows_duplicate_responses,
            duplicate_response: None,
        }
    }

    pub(super) fn add(
        &mut self,
        client: usize,
        subject: String,
        is_request: bool,
        expected: Expected,
    ) {
        for _ in 0..if is_request { 1 } else { REPEATS } {
            self.publications.push(Publication {
                client,
                subject: subject.clone(),
                is_request,
                expected: expected.clone(),
                received: Vec::new(),
                had_no_responders: false,
            });
        }
    }

    /// A copy of this round for retry number `attempt`. When retrying, run only the copies.
    pub fn repeated(&self, attempt: usize) -> Self {
        let name = format!("{}:{attempt}", self.name);
        Self {
            publications: self.publications.clone(),
            ..Self::new(name, self.allows_duplicate_responses)
        }
    }

    /// The PUBs that each client must send. Clients must have set `no_responders` in CONNECT.
    pub fn commands(&self) -> Vec<Command> {
        let mut commands = BTreeMap::<_, String>::new();
        for (index, publication) in self.publications.iter().enumerate() {
            let Publication { client, subject, is_request, .. } = publication;
            let id = format!("{}-{index}", self.name);
            let reply = if *is_request { format!(" _INBOX.{client}.{id}") } else { String::new() };
            *commands.entry(*client).or_default() +=
                &format!("PUB {subject}{reply} {}\r\n{id}\r\n", id.len());
        }
        commands.into_iter().collect()
    }

    /// Records a message that a client has received. Returns the response that the client must
    /// send.
    pub fn receive(&mut self, message: Message) -> Option<String> {
        let Message { subject, sid, reply, payload, .. } = message;
        let payload = String::from_utf8(payload).expect("payloads are text");
        if payload.is_empty() {
            self.publication(subject.rsplit('.').next()?)?.had_no_responders = true;
        } else if let Some((id, delivery)) = payload.split_once(" answered by ") {
            let (_, _, is_answered) =
                &mut self.publication(id)?.received[delivery.parse::<usize>().ok()?];
            *is_answered |= sid == INBOX;
            let duplicate = self.seen_responses.replace((sid, subject, payload));
            self.duplicate_response = duplicate.or(self.duplicate_response.take());
        } else {
            let received = &mut self.publication(&payload)?.received;
            received.push((
                sid.parse().expect("only responses are delivered to the inbox sid"),
                subject,
                false,
            ));
            let response = format!("{payload} answered by {}", received.len() - 1);
            return reply.map(|reply| format!("PUB {reply} {}\r\n{response}\r\n", response.len()));
        }
        None
    }

    /// Returns an error that describes the first difference between the deliveries and the model.
    pub fn check(&self) -> Result<(), String> {
        for (index, publication) in self.publications.iter().enumerate() {
            let Publication { client, subject, received, expected, .. } = publication;
            publication.check().map_err(|error| {
                let paths: Vec<_> = expected.deliveries.iter().map(describe).collect();
                format!(
                    "{}-{index} from {} on {subject}: {error}\nreceived {received:?}\npaths {paths:#?}",
                    self.name,
                    client_name(*client),
                )
            })?;
        }
        match &self.duplicate_response {
            Some(response) if !self.allows_duplicate_responses => {
                Err(format!("{response:?} came twice"))
            }
            _ => Ok(()),
        }
    }

    /// The publication that `id` names, unless it belongs to an earlier round.
    fn publication(&mut self, id: &str) -> Option<&mut Publication> {
        let index = id.strip_prefix(&format!("{}-", self.name))?;
        self.publications.get_mut(index.parse::<usize>().ok()?)
    }
}

fn describe(Delivery { sid, subject, path, .. }: &Delivery) -> String {
    format!("sid {sid} on {subject}, required {}, {:?}", path.is_required, path.selection)
}

impl Publication {
    fn check(&self) -> Result<(), String> {
        let mut deliveries = BTreeMap::<_, Vec<&Delivery>>::new();
        for delivery in &self.expected.deliveries {
            deliveries.entry(recipient(delivery)).or_default().push(delivery);
        }
        let mut counts = BTreeMap::<_, usize>::new();
        for (sid, subject, _) in &self.received {
            let delivery = self.deliveries_to(*sid, subject).next();
            let delivery =
                delivery.ok_or_else(|| format!("sid {sid} must not get it on {subject}"))?;
            *counts.entry(recipient(delivery)).or_default() += 1;
        }
        for (recipient, deliveries) in deliveries {
            let (count, (min, max)) =
                (counts.get(&recipient).map_or(0, |it| *it), bounds(&deliveries));
            if !(min..=max).contains(&count) {
                return Err(format!("{recipient} got {count} copies, not {min} to {max}"));
            }
        }
        if self.is_request { self.check_responses() } else { Ok(()) }
    }

    fn check_responses(&self) -> Result<(), String> {
        let has_response = self.received.iter().any(|(.., is_answered)| *is_answered);
        for (sid, subject, is_answered) in &self.received {
            let arrives = match self
                .deliveries_to(*sid, subject)
                .map(|delivery| delivery.path.responses)
                .min()
            {
                Some(Responses::All) => *is_answered,
                Some(Responses::First) => has_response,
                Some(Responses::Maybe) | None => true,
            };
            if !arrives {
                return Err(format!("the response of sid {sid} was lost"));
            }
        }
        match self.had_no_responders {
            true if !self.received.is_empty() => {
                Err("a delivered request got a no-responders status".into())
            }
            false if !self.expected.has_interest && self.expected.deliveries.is_empty() => {
                Err("stale interest prevented a no-responders status".into())
            }
            _ => Ok(()),
        }
    }

    fn deliveries_to(&self, sid: usize, subject: &str) -> impl Iterator<Item = &Delivery> {
        self.expected.deliveries.iter().filter(move |it| it.sid == sid && it.subject == subject)
    }
}

fn recipient(delivery: &Delivery) -> String {
    match delivery.queue {
        Some(queue) => format!("group {queue}"),
        None => format!("sid {} on {}", delivery.sid, delivery.subject),
    }
}

/// The minimum and maximum number of copies that one recipient gets from its `deliveries`.
fn bounds(deliveries: &[&Delivery]) -> (usize, usize) {
    let paths = deliveries.iter().map(|delivery| delivery.path);
    let required = paths.clone().filter(|path| path.is_required);
    if deliveries[0].queue.is_none() {
        return (required.count(), paths.count());
    }
    let required: BTreeSet<_> = required.map(|path| path.selection).collect();
    let all: BTreeSet<_> = paths.map(|path| path.selection).collect();
    (required.len(), all.iter().map(|selection| selection.max_servers).sum())
}
