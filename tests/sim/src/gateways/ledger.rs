//! What was subscribed, published and received in a run, and the checks of that record.

use std::collections::{BTreeMap, BTreeSet};

use super::topology::{Appearance, Topology, matches};
use crate::{Message, Totals};

/// The client of one account on one server.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) server: usize,
    pub(super) account: usize,
}

#[derive(Debug, Clone)]
pub(super) struct Subscription {
    pub(super) place: Place,
    pub(super) pattern: String,
    pub(super) queue: Option<&'static str>,
    /// The subscription is for the responses to its client's requests.
    pub(super) is_inbox: bool,
    pub(super) is_active: bool,
}

/// A published message. Its payload is `m` and its index in the ledger.
#[derive(Debug)]
pub(super) struct Publication {
    place: Place,
    subject: String,
    appearances: Vec<Appearance>,
    is_request: bool,
    /// The sid and subject of each delivery. The response to a delivery has the payload `r`, the
    /// message's index, a dot and the delivery's index.
    deliveries: Vec<(usize, String)>,
    /// The sid that received a response, and the delivery that the response answers.
    responses: Vec<(usize, usize)>,
    had_no_responders: bool,
}

/// A message that a server wrote to a gateway.
#[derive(Debug)]
pub(super) struct Crossing {
    pub(super) from_cluster: usize,
    pub(super) to_cluster: usize,
    pub(super) subject: String,
}

/// What must receive one copy of a message.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Recipient {
    Plain {
        sid: usize,
        subject: String,
    },
    /// A stream import joins the queue groups of the same name in two accounts.
    Group {
        name: &'static str,
        is_republished: bool,
    },
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// Every subscription ever made, indexed by sid.
    pub(super) subscriptions: Vec<Subscription>,
    pub(super) publications: Vec<Publication>,
}

impl Ledger {
    /// Records a message, and returns the PUB that sends it.
    pub(super) fn publish(
        &mut self,
        topology: &Topology,
        place: Place,
        subject: &str,
        inbox: Option<&str>,
    ) -> String {
        let number = self.publications.len();
        self.publications.push(Publication {
            place,
            subject: subject.into(),
            appearances: topology.appearances(place.account, subject),
            is_request: inbox.is_some(),
            deliveries: Vec::new(),
            responses: Vec::new(),
            had_no_responders: false,
        });
        let reply = inbox.map(|inbox| format!(" {inbox}.{number}")).unwrap_or_default();
        log::debug!("{place:?} publishes m{number} on {subject}{reply}");
        publish_command(&format!("{subject}{reply}"), &format!("m{number}"))
    }

    /// Records what a client has received. Returns the response that it must send.
    pub(super) fn receive(&mut self, message: Message) -> Option<String> {
        let parse = |text: &str| text.parse::<usize>().expect("a number");
        let (sid, payload) = (parse(&message.sid), String::from_utf8_lossy(&message.payload));
        log::debug!("sid {sid} gets {payload} on {} {:?}", message.subject, message.reply);
        if let Some(number) = payload.strip_prefix('m') {
            let deliveries = &mut self.publications[parse(number)].deliveries;
            let response = format!("r{number}.{}", deliveries.len());
            deliveries.push((sid, message.subject));
            return Some(publish_command(&message.reply?, &response));
        }
        if let Some((number, delivery)) =
            payload.strip_prefix('r').and_then(|it| it.split_once('.'))
        {
            self.publications[parse(number)].responses.push((sid, parse(delivery)));
        } else {
            assert_eq!(message.status(), Some(503), "{message:?}");
            self.publications[parse(message.subject.rsplit('.').next()?)].had_no_responders = true;
        }
        None
    }

    /// The subscriptions that are active, with their sids.
    pub(super) fn active(&self) -> impl Iterator<Item = (usize, &Subscription)> {
        self.subscriptions.iter().enumerate().filter(|(_, it)| it.is_active)
    }
}

fn publish_command(subject_and_reply: &str, payload: &str) -> String {
    format!("PUB {subject_and_reply} {}\r\n{payload}\r\n", payload.len())
}

/// Checks one message.
pub(super) struct Check<'a> {
    pub(super) topology: &'a Topology,
    pub(super) ledger: &'a Ledger,
    pub(super) message: &'a Publication,
    pub(super) crossings: &'a [Crossing],
}

impl Check<'_> {
    /// What holds even during faults: nothing is misdelivered or doubled, and nothing loops.
    pub(super) fn at_most_once(&self) -> Result<(), String> {
        // A leaf that moves to another hub can get a message from both, or get its own back.
        let can_move = |sid: usize| self.topology.can_move(self.server_of(sid));
        let mut seen = BTreeSet::new();
        for (sid, subject) in &self.message.deliveries {
            let recipient = self.recipient(*sid, self.appearance(*sid, subject)?);
            if !seen.insert(recipient.clone())
                && (!can_move(*sid) || matches!(recipient, Recipient::Group { .. }))
            {
                return Err(format!("{recipient:?} got it twice"));
            }
        }
        let responses = self.message.responses.iter().filter(|(sid, _)| !can_move(*sid));
        if let Some(response) = first_duplicate(responses) {
            return Err(format!("the response {response:?} came twice"));
        }
        if let Some(crossing) = first_duplicate(self.crossed()) {
            return Err(format!("it crossed twice: {crossing:?}"));
        }
        match self.crossings.iter().find(|it| it.from_cluster != self.crossings[0].from_cluster) {
            Some(crossing) => Err(format!("a second cluster sent it: {crossing:?}")),
            None => Ok(()),
        }
    }

    /// What holds if the links and the interest were complete when the message was published, and
    /// no subscription has changed since. `homes` has the cluster with gateways that each server is
    /// in or behind.
    pub(super) fn exactly_once(&self, homes: &[usize], totals: &mut Totals) -> Result<(), String> {
        self.at_most_once()?;
        let home = homes[self.message.place.server];
        let mut missing = self.expected();
        let mut wanted = BTreeSet::new();
        for (index, (sid, subject)) in self.message.deliveries.iter().enumerate() {
            let (appearance, server) = (self.appearance(*sid, subject)?, self.server_of(*sid));
            let recipient = self.recipient(*sid, appearance);
            let members = missing.remove(&recipient).filter(|members| members.contains(sid));
            let members = members.ok_or_else(|| format!("sid {sid} got a copy too many"))?;
            let is_answered = self.responses_to(index) == 1;
            if self.message.is_request && appearance.can_respond && !is_answered {
                return Err(format!("the response of sid {sid} did not arrive once"));
            }
            if homes[server] == home {
                continue;
            }
            if let Some(member) = members.iter().find(|&&it| self.is_preferred(it, homes)) {
                return Err(format!(
                    "{recipient:?} got it in another cluster, not at sid {member}"
                ));
            }
            wanted.insert((homes[server], appearance.is_republished));
            let events = [
                ("deliveries across a gateway", true),
                ("... to a queue group", matches!(recipient, Recipient::Group { .. })),
                ("... to a leaf", self.topology.leaf_account(server).is_some()),
                ("... to a leaf of a leaf", self.topology.top_leaf(server) != server),
                ("... through a stream import", !appearance.can_respond),
                ("... through a service import", appearance.is_republished),
                ("... with a response", is_answered),
            ];
            events.into_iter().for_each(|(event, happened)| totals.add(event, happened.into()));
        }
        if !missing.is_empty() {
            return Err(format!("it did not reach {missing:?}"));
        }
        let crossed: BTreeSet<_> = self.crossed().collect();
        if crossed != wanted {
            return Err(format!("it crossed to {crossed:?}, but was wanted in {wanted:?}"));
        }
        self.no_responders_status(totals)
    }

    fn no_responders_status(&self, totals: &mut Totals) -> Result<(), String> {
        let Publication { is_request, had_no_responders, deliveries, .. } = self.message;
        totals.add("no-responders statuses", u64::from(*had_no_responders));
        // A service import is interest in itself.
        let is_imported = self.message.appearances.iter().any(|it| it.is_republished);
        match (had_no_responders, deliveries.is_empty()) {
            (true, false) => Err("a delivered request got a no-responders status".into()),
            (false, true) if *is_request && !is_imported => {
                Err("interest is left over: no no-responders status came".into())
            }
            _ => Ok(()),
        }
    }

    /// Each recipient, with the sids that may receive its copy.
    fn expected(&self) -> BTreeMap<Recipient, Vec<usize>> {
        let mut expected = BTreeMap::<_, Vec<_>>::new();
        for (sid, subscription) in self.ledger.active() {
            for appearance in self.message.appearances.iter().filter(|it| subscription.wants(it)) {
                expected.entry(self.recipient(sid, appearance)).or_default().push(sid);
            }
        }
        expected
    }

    /// Whether a queue member must be picked before those of other clusters. A member behind the
    /// publisher's own leaf need not be: that leaf may pick its hub, which sends nothing back.
    fn is_preferred(&self, sid: usize, homes: &[usize]) -> bool {
        let (publisher, member) = (self.message.place.server, self.server_of(sid));
        let tree = |server| self.topology.cluster_of(self.topology.top_leaf(server));
        let shares_leaf =
            self.topology.leaf_account(publisher).is_some() && tree(publisher) == tree(member);
        member == publisher || (homes[member] == homes[publisher] && !shares_leaf)
    }

    /// The cluster that each crossing entered, and whether a service import had published it.
    fn crossed(&self) -> impl Iterator<Item = (usize, bool)> {
        self.crossings.iter().map(|it| (it.to_cluster, it.subject != self.message.subject))
    }

    fn responses_to(&self, delivery: usize) -> usize {
        let at_inbox = |sid: usize| self.ledger.subscriptions[sid].is_inbox;
        self.message.responses.iter().filter(|it| it.1 == delivery && at_inbox(it.0)).count()
    }

    fn appearance(&self, sid: usize, subject: &str) -> Result<&Appearance, String> {
        let subscription = &self.ledger.subscriptions[sid];
        let found = self
            .message
            .appearances
            .iter()
            .find(|it| it.subject == subject && subscription.wants(it));
        found.ok_or_else(|| format!("sid {sid} must not get it on {subject}"))
    }

    fn recipient(&self, sid: usize, appearance: &Appearance) -> Recipient {
        match self.ledger.subscriptions[sid].queue {
            Some(name) => Recipient::Group { name, is_republished: appearance.is_republished },
            None => Recipient::Plain { sid, subject: appearance.subject.clone() },
        }
    }

    fn server_of(&self, sid: usize) -> usize {
        self.ledger.subscriptions[sid].place.server
    }
}

impl Subscription {
    fn wants(&self, appearance: &Appearance) -> bool {
        self.place.account == appearance.account && matches(&self.pattern, &appearance.subject)
    }
}

fn first_duplicate<T: Ord>(mut items: impl Iterator<Item = T>) -> Option<T> {
    let mut seen = BTreeSet::new();
    items.find_map(|item| seen.replace(item))
}
