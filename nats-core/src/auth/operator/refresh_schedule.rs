//! When each account's imports must next be rebuilt from its JWT.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;

use crate::types::Date;

/// An account is due when one of its activation tokens becomes valid or expires, and at once after
/// one of its exporters has changed.
#[derive(Debug, Default)]
pub(super) struct RefreshSchedule {
    by_account: BTreeMap<String, Date>,
    by_date: BTreeSet<(Date, String)>,
}

impl RefreshSchedule {
    pub(super) fn set(&mut self, account: &str, due: Option<Date>) {
        if let Some((account, before)) = self.by_account.remove_entry(account) {
            self.by_date.remove(&(before, account));
        }
        if let Some(due) = due {
            self.by_account.insert(account.into(), due);
            self.by_date.insert((due, account.into()));
        }
    }

    pub(super) fn set_due_now(&mut self, account: &str) {
        self.set(account, Some(Date::UNIX_EPOCH));
    }

    pub(super) fn first(&self) -> Option<&(Date, String)> {
        self.by_date.first()
    }
}
