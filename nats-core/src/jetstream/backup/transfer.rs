//! The snapshots and restores in progress: their limits, log lines and advisories.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::api::{self, TransferEvent};
use super::restore::Restore;
use super::snapshot::Snapshot;
use crate::jetstream::account::PerStorage;
use crate::jetstream::api::{AdvisoryType, AuditedClient, Storage};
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
    by_number: BTreeMap<u32, Transfer>,
    by_due: BTreeSet<(Time, u32)>,
    by_stream: BTreeSet<(StreamId, u32)>,
    by_account: BTreeSet<(AccountId, u32)>,
    /// The memory that all restores use for data that is not yet stored, and what they have stored.
    restore_memory: usize,
    restored_bytes: PerStorage<u64>,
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
        self.by_due.first().map(|&(due, _)| due)
    }

    /// Takes the transfer that has been due for the longest, with its number.
    pub(in crate::jetstream) fn take_due(&mut self, now: Time) -> Option<(u32, Transfer)> {
        let &(_, number) = self.by_due.first().filter(|(due, _)| *due <= now)?;
        Some((number, self.take(number)?))
    }

    /// Takes a transfer of a stream, with its number.
    pub(in crate::jetstream) fn take_one_of(&mut self, id: StreamId) -> Option<(u32, Transfer)> {
        let number = numbers_of(&self.by_stream, id).next()?;
        Some((number, self.take(number)?))
    }

    /// Removes a transfer, to end it or to [put](Self::put) it back changed.
    pub(in crate::jetstream) fn take(&mut self, number: u32) -> Option<Transfer> {
        let transfer = self.by_number.remove(&number)?;
        self.by_due.remove(&(transfer.due, number));
        self.by_stream.remove(&(transfer.stream_id(), number));
        self.by_account.remove(&(transfer.account, number));
        if let Some(restore) = transfer.restore() {
            self.restore_memory -= restore.memory_used();
            self.restored_bytes[restore.contents.config.storage] -= restore.contents.stored_bytes;
        }
        Some(transfer)
    }

    pub(in crate::jetstream) fn put(&mut self, number: u32, transfer: Transfer) {
        self.by_due.insert((transfer.due, number));
        self.by_stream.insert((transfer.stream_id(), number));
        self.by_account.insert((transfer.account, number));
        if let Some(restore) = transfer.restore() {
            self.restore_memory += restore.memory_used();
            self.restored_bytes[restore.contents.config.storage] += restore.contents.stored_bytes;
        }
        self.by_number.insert(number, transfer);
    }

    pub(in crate::jetstream) fn check_limit(&self, account: AccountId) -> Result<(), &'static str> {
        let count = numbers_of(&self.by_account, account).count();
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
            caller: cx.caller.clone(),
            stream: stream.into(),
            started: cx.date(),
            due: cx.now,
            kind,
        };
        self.put(self.last_number, transfer);
    }

    /// Makes a snapshot check its subscriber again in this step.
    pub(in crate::jetstream) fn handle_interest(&mut self, number: u32, now: Time) {
        self.wake(number, now);
    }

    /// Wakes the transfers of a stream that the store has reported as ready.
    pub(in crate::jetstream) fn handle_ready(&mut self, id: StreamId) {
        let numbers: Vec<_> = numbers_of(&self.by_stream, id).collect();
        numbers.into_iter().for_each(|number| self.wake(number, Time::UNIX_EPOCH));
    }

    fn wake(&mut self, number: u32, due: Time) {
        if let Some(transfer) = self.take(number) {
            self.put(number, Transfer { due, ..transfer });
        }
    }

    /// Aborts the restores that use the most memory, until the others are within the limit.
    pub(in crate::jetstream) fn enforce_memory_limit(&mut self, cx: &Context) {
        let max = MAX_RESTORE_MEMORY.min(cx.capacity.memory / 4) as usize;
        if self.restore_memory <= max {
            return;
        }
        let size = |(&number, it): (&u32, &Transfer)| Some((it.restore()?.memory_used(), number));
        let mut sizes: Vec<_> = self.by_number.iter().filter_map(size).collect();
        sizes.sort_unstable();
        while self.restore_memory > max
            && let Some((_, number)) = sizes.pop()
            && let Some(mut transfer) = self.take(number)
        {
            if let TransferKind::Restore(restore) = &mut transfer.kind {
                restore
                    .abort("restores take too much memory: send fewer, or fewer chunks, at once");
            }
            self.put(number, Transfer { due: cx.now, ..transfer });
        }
    }

    /// The bytes that the restores of an account have stored, and those of all restores.
    pub(in crate::jetstream) fn restored_bytes(
        &self,
        id: AccountId,
        storage: Storage,
    ) -> (u64, u64) {
        let own = numbers_of(&self.by_account, id).filter_map(|it| self.by_number[&it].restore());
        let own = own.map(|restore| &restore.contents).filter(|it| it.config.storage == storage);
        (own.map(|contents| contents.stored_bytes).sum(), self.restored_bytes[storage])
    }
}

fn numbers_of<K: Ord + Copy>(index: &BTreeSet<(K, u32)>, key: K) -> impl Iterator<Item = u32> {
    index.range((key, 0)..=(key, u32::MAX)).map(|&(_, number)| number)
}

pub(in crate::jetstream) enum TransferResult {
    Snapshot { error: Option<String> },
    Restore { bytes: u64, error: Option<String> },
}

impl Transfer {
    fn restore(&self) -> Option<&Restore> {
        match &self.kind {
            TransferKind::Restore(restore) => Some(restore),
            TransferKind::Snapshot(_) => None,
        }
    }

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
