//! The snapshots and restores that are under way: their bounds, and the news of their start and end.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::api::{self, TransferEvent};
use super::restore::{Contents, Restore};
use super::snapshot::Snapshot;
use crate::jetstream::address::Tag;
use crate::jetstream::api::{AuditedClient, Topic};
use crate::jetstream::context::{Caller, Context};
use crate::types::{AccountId, Date, Level, Time};

/// How many transfers an account may have under way.
const MAX_TRANSFERS: usize = 32;

/// The memory that all restores together may take for what they have not yet stored, unless that
/// is more than a quarter of what memory streams may have.
const MAX_HELD: u64 = 256 << 20;

/// The snapshots and restores that are under way.
#[derive(Debug, Default)]
pub(in crate::jetstream) struct Transfers {
    pub(in crate::jetstream) by_number: BTreeMap<u32, Transfer>,
    last_number: u32,
}

#[derive(Debug)]
pub(in crate::jetstream) struct Transfer {
    pub(in crate::jetstream) account: AccountId,
    pub(in crate::jetstream) caller: Caller,
    stream: String,
    started: Date,
    pub(in crate::jetstream) due: Time,
    pub(in crate::jetstream) work: Work,
}

#[derive(Debug)]
pub(in crate::jetstream) enum Work {
    Snapshot(Box<Snapshot>),
    Restore(Box<Restore>),
}

impl Transfers {
    pub(in crate::jetstream) fn next_due(&self) -> Option<Time> {
        self.by_number.values().map(|transfer| transfer.due).min()
    }

    pub(in crate::jetstream) fn check_room(&self, account: AccountId) -> Result<(), &'static str> {
        let count = self.by_number.values().filter(|transfer| transfer.account == account).count();
        if count < MAX_TRANSFERS { Ok(()) } else { Err("too many snapshots and restores at once") }
    }

    /// Adds a transfer, which gets the messages that match `pattern`.
    pub(in crate::jetstream) fn start(
        &mut self,
        (account, stream): (AccountId, &str),
        pattern: &str,
        work: Work,
        cx: &mut Context,
    ) {
        self.last_number = self.last_number.wrapping_add(1);
        let tag = Tag::Transfer(self.last_number);
        cx.post.subscribe(account, pattern, tag);
        if let Work::Snapshot(snapshot) = &work {
            snapshot.watch_subscriber(tag, cx);
        }
        let transfer = Transfer {
            account,
            caller: cx.caller,
            stream: stream.into(),
            started: cx.date(),
            due: cx.now,
            work,
        };
        self.by_number.insert(self.last_number, transfer);
    }

    /// Has a snapshot look for its subscriber again in this step.
    pub(in crate::jetstream) fn handle_interest(&mut self, number: u32, now: Time) {
        if let Some(transfer) = self.by_number.get_mut(&number) {
            transfer.due = now;
        }
    }

    /// Refuses the restores that take the most memory, until the rest are within the limit.
    pub(in crate::jetstream) fn shed_excess(&mut self, cx: &Context) {
        let most = MAX_HELD.min(cx.capacity.memory / 4) as usize;
        let restores =
            self.by_number.values_mut().filter_map(|transfer| match &mut transfer.work {
                Work::Restore(restore) => Some((&mut transfer.due, restore)),
                Work::Snapshot(_) => None,
            });
        let mut restores: Vec<_> = restores.collect();
        restores.sort_by_key(|(_, restore)| restore.held());
        let mut total = 0;
        for (due, restore) in restores {
            total += restore.held();
            if total > most {
                restore
                    .refuse("restores take too much memory: send fewer, or fewer chunks, at once");
                *due = cx.now;
            }
        }
    }

    /// The streams that are being filled, with their accounts.
    pub(in crate::jetstream) fn restores(&self) -> impl Iterator<Item = (AccountId, &Contents)> {
        self.by_number.values().filter_map(|transfer| match &transfer.work {
            Work::Restore(restore) => Some((transfer.account, &restore.contents)),
            Work::Snapshot(_) => None,
        })
    }
}

/// How a transfer ended.
pub(in crate::jetstream) enum Ended {
    Snapshot { error: Option<String> },
    Restore { bytes: u64, error: Option<String> },
}

impl Transfer {
    /// Undoes what [`Transfers::start`] asked of the router for the transfer `number`.
    pub(in crate::jetstream) fn unsubscribe(&self, number: u32, cx: &mut Context) {
        let tag = Tag::Transfer(number);
        cx.post.unsubscribe(tag);
        if let Work::Snapshot(snapshot) = &self.work {
            snapshot.unwatch_subscriber(tag, cx);
        }
    }

    pub(in crate::jetstream) fn announce_end(&self, ended: &Ended, cx: &mut Context) {
        let (start, end) = (Some(self.started.into()), Some(cx.date().into()));
        let event = TransferEvent { start, end, ..TransferEvent::default() };
        let (what, topic, error, event) = match ended {
            Ended::Snapshot { error } => {
                let event = TransferEvent { error: error.as_deref().unwrap_or_default(), ..event };
                ("snapshot", api::SNAPSHOT_ENDED, error, event)
            }
            Ended::Restore { bytes, error } => (
                "restore",
                api::RESTORE_ENDED,
                error,
                TransferEvent { bytes: Some(*bytes), ..event },
            ),
        };
        let (level, news) = match error {
            None => (Level::Info, format!("Completed {what}")),
            Some(error) => (Level::Warn, format!("Failed {what} ({})", error.escape_debug())),
        };
        announce((self.account, &self.stream), (level, &news), topic, event, cx);
    }
}

/// Tells the log and whoever listens for advisories.
pub(in crate::jetstream) fn announce(
    (id, stream): (AccountId, &str),
    (level, news): (Level, &str),
    topic: Topic,
    event: TransferEvent<'_>,
    cx: &mut Context,
) {
    let account = cx.router.read(|router| router.account_name(id).to_string());
    cx.post.log(level, format!("{news} for stream '{account} > {}'", stream.escape_debug()));
    let event = TransferEvent { client: Some(AuditedClient::InAccount { acc: &account }), ..event };
    cx.advise(id, topic, (stream, ""), event);
}
