//! The store's behaviour while its disk is failing or full.

use alloc::format;

use super::{DiskError, Store};
use crate::types::Level;

/// While there is a fault, new messages are refused. Other changes are still attempted, since they
/// may free space.
#[derive(Debug)]
pub(super) struct Fault {
    pub(super) error: DiskError,
    /// Whether a change has been refused or undone because of the fault.
    pub(super) has_refused: bool,
    /// Whether the disk is full, and the first attempt to recover has not ended. File streams wait
    /// for that attempt rather than refuse messages, since the logs may have held the missing
    /// space.
    pub(super) delays_streams: bool,
    recovery: Recovery,
}

/// The next attempt to end a fault. Checkpoints and probes take turns, so that the fault ends as
/// soon as there is space.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Recovery {
    /// Give up the reserve, and use its space to empty the log and to rewrite sparse files.
    Checkpoint,
    /// Take the reserve again. If that succeeds, the fault has ended.
    Probe,
    /// The commit in progress is the probe.
    Probing,
    /// Wait for the next periodic check, or for a file to be deleted.
    Wait,
}

impl Store {
    /// The disk error for which file streams currently refuse new messages, if any.
    #[inline]
    pub(crate) fn fault(&self) -> Option<&DiskError> {
        self.fault.as_ref().map(|fault| &fault.error)
    }

    /// Whether the current fault has caused a change to be refused or undone.
    pub(crate) fn has_refused(&self) -> bool {
        self.fault.as_ref().is_some_and(|fault| fault.has_refused)
    }

    /// `None` if there is no fault.
    pub(super) fn recovery(&self) -> Option<Recovery> {
        self.fault.as_ref().map(|fault| fault.recovery)
    }

    pub(super) fn set_recovery(&mut self, recovery: Recovery) {
        self.fault.iter_mut().for_each(|fault| fault.recovery = recovery);
    }

    /// Starts a fault, unless there is one. Nothing waits for a checkpoint during a fault.
    pub(super) fn fail(&mut self, error: DiskError) {
        if self.fault.is_none() {
            self.report(Level::Error, format!("new messages are refused: {error}"));
            let delays_streams = error == DiskError::Full;
            self.fault = Some(Fault {
                error,
                has_refused: false,
                delays_streams,
                recovery: Recovery::Checkpoint,
            });
            self.notify_erasing();
            self.end_congestion();
            self.retry_unreadable(false);
        }
    }

    /// Lets file streams go on, and refuse messages for as long as the fault lasts.
    pub(super) fn end_fault_delay(&mut self) {
        if self.fault.as_mut().is_some_and(|fault| core::mem::take(&mut fault.delays_streams)) {
            self.end_congestion();
        }
    }

    /// Ends the fault if the probe has succeeded and nothing is left to repair.
    pub(super) fn end_probe(&mut self, has_succeeded: bool) {
        if has_succeeded && self.file_jobs.sealed.is_none() && self.undone.is_empty() {
            self.fault = None;
            return self.report(Level::Info, "the disk works again");
        }
        self.end_fault_delay();
        self.set_recovery(if self.can_free_space() {
            Recovery::Checkpoint
        } else {
            Recovery::Wait
        });
    }
}
