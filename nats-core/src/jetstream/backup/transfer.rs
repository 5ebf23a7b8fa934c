//! The snapshots and restores in progress: their limits, log lines and advisories.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::api::{self, TransferEvent};
use super::restore::{Restore, RestoreContents};
use super::snapshot::Snapshot;
use crate::jetstream::api::{AdvisoryType, AuditedClient};
use crate::jetstream::context::{Caller, Context};
use crate::jetstream::keys::SubscriptionTag;
use crate::store::StreamId;
use crate::types::{AccountId, Date, Level, Time};

/// The maximum number of concurrent transfers per account.
const MAX_TRANSFERS: usize = 32;

/// The memory that all restores together may use for data that is not yet stored. Also capped at a
/// quarter of the memory capacity.
const MAX_RESTORE_MEMORY: u64 = 256 << 20;

/// The snapshots and restores in progress.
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
    pub(in crate::jetstream) kind: TransferKind,
}

#[derive(Debug)]
pub(in crate::jetstream) enum TransferKind {
    Snapshot(Box<Snapshot>),
    Restore(Box<Restore>),
}

impl Transfers {
    pub(in crate::jetstream) fn next_due(&self) -> Option<Time> {
        self.by_number.values().map(|transfer| transfer.due).min()
    }

    pub(in crate::jetstream) fn check_limit(&self, account: AccountId) -> Result<(), &'static str> {
        let count = self.by_number.values().filter(|transfer| transfer.account == account).count();
        if count < MAX_TRANSFERS { Ok(()) } else { Err("too many snapshots and restores at once") }
    }

    /// Adds a transfer, and subscribes it to `pattern`.
    pub(in crate::jetstream) fn start(
        &mut self,
        (account, stream): (AccountId, &str),
        pattern: &str,
        kind: TransferKind,
        cx: &mut Context,
    ) {
        self.last_number = self.last_number.wrapping_add(1);
        let tag = SubscriptionTag::Transfer(self.last_number);
        cx.output.subscribe(account, pattern, tag);
        if let TransferKind::Snapshot(snapshot) = &kind {
            snapshot.watch_subscriber(tag, cx);
        }
        let transfer = Transfer {
            account,
            caller: cx.caller,
            stream: stream.into(),
            started: cx.date(),
            due: cx.now,
            kind,
        };
        self.by_number.insert(self.last_number, transfer);
    }

    /// Makes a snapshot check its subscriber again in this step.
    pub(in crate::jetstream) fn handle_interest(&mut self, number: u32, now: Time) {
        if let Some(transfer) = self.by_number.get_mut(&number) {
            transfer.due = now;
        }
    }

    /// Wakes the transfers of a stream that the store has reported as ready.
    pub(in crate::jetstream) fn handle_ready(&mut self, id: StreamId) {
        let waiting = self.by_number.values_mut().filter(|transfer| transfer.stream_id() == id);
        waiting.for_each(|transfer| transfer.due = Time::UNIX_EPOCH);
    }

    /// Aborts the restores that use the most memory, until the others are within the limit.
    pub(in crate::jetstream) fn enforce_memory_limit(&mut self, cx: &Context) {
        let max = MAX_RESTORE_MEMORY.min(cx.capacity.memory / 4) as usize;
        let restores =
            self.by_number.values_mut().filter_map(|transfer| match &mut transfer.kind {
                TransferKind::Restore(restore) => Some((&mut transfer.due, restore)),
                TransferKind::Snapshot(_) => None,
            });
        let mut restores: Vec<_> = restores.collect();
        restores.sort_by_key(|(_, restore)| restore.memory_used());
        let mut total = 0;
        for (due, restore) in restores {
            total += restore.memory_used();
            if total > max {
                restore
                    .abort("restores take too much memory: send fewer, or fewer chunks, at once");
                *due = cx.now;
            }
        }
    }

    /// The streams that are being restored, with their accounts.
    pub(in crate::jetstream) fn restores(
        &self,
    ) -> impl Iterator<Item = (AccountId, &RestoreContents)> {
        self.by_number.values().filter_map(|transfer| match &transfer.kind {
            TransferKind::Restore(restore) => Some((transfer.account, &restore.contents)),
            TransferKind::Snapshot(_) => None,
        })
    }
}

pub(in crate::jetstream) enum TransferResult {
    Snapshot { error: Option<String> },
    Restore { bytes: u64, error: Option<String> },
}

impl Transfer {
    /// The stream in the store that the transfer reads or fills.
    pub(in crate::jetstream) fn stream_id(&self) -> StreamId {
        match &self.kind {
            TransferKind::Snapshot(snapshot) => snapshot.stream_id,
            TransferKind::Restore(restore) => restore.contents.id,
        }
    }

    /// Removes the subscription and watch that [`Transfers::start`] added for the transfer
    /// `number`.
    pub(in crate::jetstream) fn unsubscribe(&self, number: u32, cx: &mut Context) {
        let tag = SubscriptionTag::Transfer(number);
        cx.output.unsubscribe(tag);
        if let TransferKind::Snapshot(snapshot) = &self.kind {
            snapshot.unwatch_subscriber(tag, cx);
        }
    }

    pub(in crate::jetstream) fn report_end(
        &self,
        transfer_result: &TransferResult,
        cx: &mut Context,
    ) {
        let (start, end) = (Some(self.started.into()), Some(cx.date().into()));
        let event = TransferEvent { start, end, ..TransferEvent::default() };
        let (what, advisory_type, error, event) = match transfer_result {
            TransferResult::Snapshot { error } => {
                let event = TransferEvent { error: error.as_deref().unwrap_or_default(), ..event };
                ("snapshot", api::SNAPSHOT_ENDED, error, event)
            }
            TransferResult::Restore { bytes, error } => (
                "restore",
                api::RESTORE_ENDED,
                error,
                TransferEvent { bytes: Some(*bytes), ..event },
            ),
        };
        let (level, summary) = match error {
            None => (Level::Info, format!("Completed {what}")),
            Some(error) => (Level::Warn, format!("Failed {what} ({})", error.escape_debug())),
        };
        log_and_send_advisory(
            (self.account, &self.stream),
            (level, &summary),
            advisory_type,
            event,
            cx,
        );
    }
}

/// Logs the start or end of a transfer, and publishes its advisory.
pub(in crate::jetstream) fn log_and_send_advisory(
    (id, stream): (AccountId, &str),
    (level, summary): (Level, &str),
    advisory_type: AdvisoryType,
    event: TransferEvent<'_>,
    cx: &mut Context,
) {
    let account = cx.router.read(|router| router.account_name(id).to_string());
    cx.output.log(level, format!("{summary} for stream '{account} > {}'", stream.escape_debug()));
    let event = TransferEvent { client: Some(AuditedClient::InAccount { acc: &account }), ..event };
    cx.send_advisory(id, advisory_type, (stream, ""), event);
}
