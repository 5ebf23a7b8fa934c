//! A batch of messages and requests, and the check of what became of them.

use std::collections::{BTreeMap, BTreeSet};

use super::model::{Answers, Delivery, Outcome};
use super::{Command, client_name};
use crate::Message;

/// The sid of each client's subscription to its answers.
pub(super) const INBOX: &str = "inbox";

/// How often in a row a message without a reply subject is sent, so that a server's short cut for
/// repeated subjects is taken too.
const REPEATS: usize = 3;

/// What to publish, and what has been received of it.
#[derive(Debug)]
pub struct Round {
    /// Starts each payload, so that a late message of another round is known as such.
    name: String,
    publications: Vec<Publication>,
    /// The sid, subject and payload of each answer that anyone has received.
    seen_answers: BTreeSet<(String, String, String)>,
    /// Each member of a cluster of Go leaves that hears an answer sends it to the hub.
    allows_double_answers: bool,
    double_answer: Option<(String, String, String)>,
}

#[derive(Debug, Clone)]
struct Publication {
    client: usize,
    subject: String,
    is_request: bool,
    outcome: Outcome,
    /// The sid and subject of each delivery, and whether its answer has reached the requester.
    received: Vec<(usize, String, bool)>,
    had_no_responders: bool,
}

impl Round {
    pub(super) fn new(name: String, allows_double_answers: bool) -> Self {
        let (publications, seen_answers) = (Vec::new(), BTreeSet::new());
        Self { name, publications, seen_answers, allows_double_answers, double_answer: None }
    }

    pub(super) fn add(
        &mut self,
        client: usize,
        subject: String,
        is_request: bool,
        outcome: Outcome,
    ) {
        for _ in 0..if is_request { 1 } else { REPEATS } {
            self.publications.push(Publication {
                client,
                subject: subject.clone(),
                is_request,
                outcome: outcome.clone(),
                received: Vec::new(),
                had_no_responders: false,
            });
        }
    }

    /// A round with the same publications, for a further `attempt`. Play only the copies.
    pub fn repeated(&self, attempt: usize) -> Self {
        let name = format!("{}:{attempt}", self.name);
        Self {
            publications: self.publications.clone(),
            ..Self::new(name, self.allows_double_answers)
        }
    }

    /// All that each client must publish. Clients must have asked for `no_responders`.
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

    /// Notes a message that a client has received, and returns what that client must send.
    pub fn receive(&mut self, message: Message) -> Option<String> {
        let Message { subject, sid, reply, payload } = message;
        let payload = String::from_utf8(payload).expect("payloads are text");
        if payload.is_empty() {
            self.publication(subject.rsplit('.').next()?)?.had_no_responders = true;
        } else if let Some((id, delivery)) = payload.split_once(" answered by ") {
            let (_, _, is_answered) =
                &mut self.publication(id)?.received[delivery.parse::<usize>().ok()?];
            *is_answered |= sid == INBOX;
            let twice = self.seen_answers.replace((sid, subject, payload));
            self.double_answer = twice.or(self.double_answer.take());
        } else {
            let received = &mut self.publication(&payload)?.received;
            received.push((sid.parse().expect("only answers go to an inbox"), subject, false));
            let answer = format!("{payload} answered by {}", received.len() - 1);
            return reply.map(|reply| format!("PUB {reply} {}\r\n{answer}\r\n", answer.len()));
        }
        None
    }

    /// The first way in which the messages received so far differ from the model.
    pub fn check(&self) -> Result<(), String> {
        for (index, publication) in self.publications.iter().enumerate() {
            let Publication { client, subject, received, outcome, .. } = publication;
            publication.check().map_err(|fault| {
                let expected: Vec<_> = outcome.deliveries.iter().map(describe).collect();
                format!(
                    "{}-{index} from {} on {subject}: {fault}\nreceived {received:?}\nways {expected:#?}",
                    self.name,
                    client_name(*client),
                )
            })?;
        }
        match &self.double_answer {
            Some(answer) if !self.allows_double_answers => Err(format!("{answer:?} came twice")),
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
    format!("sid {sid} on {subject}, certain {}, {:?}", path.is_certain, path.choice)
}

impl Publication {
    fn check(&self) -> Result<(), String> {
        let mut ways = BTreeMap::<_, Vec<&Delivery>>::new();
        for delivery in &self.outcome.deliveries {
            ways.entry(recipient(delivery)).or_default().push(delivery);
        }
        let mut counts = BTreeMap::<_, usize>::new();
        for (sid, subject, _) in &self.received {
            let way = self.ways_to(*sid, subject).next();
            let way = way.ok_or_else(|| format!("sid {sid} must not get it on {subject}"))?;
            *counts.entry(recipient(way)).or_default() += 1;
        }
        for (recipient, ways) in ways {
            let (count, (least, most)) =
                (counts.get(&recipient).map_or(0, |it| *it), bounds(&ways));
            if !(least..=most).contains(&count) {
                return Err(format!("{recipient} got {count} copies, not {least} to {most}"));
            }
        }
        if self.is_request { self.check_answers() } else { Ok(()) }
    }

    fn check_answers(&self) -> Result<(), String> {
        let has_answer = self.received.iter().any(|(.., is_answered)| *is_answered);
        for (sid, subject, is_answered) in &self.received {
            let arrives = match self.ways_to(*sid, subject).map(|way| way.path.answers).min() {
                Some(Answers::All) => *is_answered,
                Some(Answers::First) => has_answer,
                Some(Answers::Maybe) | None => true,
            };
            if !arrives {
                return Err(format!("the answer of sid {sid} was lost"));
            }
        }
        match self.had_no_responders {
            true if !self.received.is_empty() => Err("it was said to have no responders".into()),
            false if !self.outcome.has_interest && self.outcome.deliveries.is_empty() => {
                Err("interest in it is left over".into())
            }
            _ => Ok(()),
        }
    }

    fn ways_to(&self, sid: usize, subject: &str) -> impl Iterator<Item = &Delivery> {
        self.outcome.deliveries.iter().filter(move |it| it.sid == sid && it.subject == subject)
    }
}

fn recipient(delivery: &Delivery) -> String {
    match delivery.queue {
        Some(queue) => format!("group {queue}"),
        None => format!("sid {} on {}", delivery.sid, delivery.subject),
    }
}

/// The fewest and the most copies that one recipient gets by all its `ways`.
fn bounds(ways: &[&Delivery]) -> (usize, usize) {
    let paths = ways.iter().map(|way| way.path);
    let certain = paths.clone().filter(|path| path.is_certain);
    if ways[0].queue.is_none() {
        return (certain.count(), paths.count());
    }
    let certain: BTreeSet<_> = certain.map(|path| path.choice).collect();
    let all: BTreeSet<_> = paths.map(|path| path.choice).collect();
    (certain.len(), all.iter().map(|choice| choice.times).sum())
}
