//! The frames dropped from a slow consumer's queue, and their top subjects for the log.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::fmt;

use super::frames::Frames;
use crate::protocol::{Limits, Parsed, ServerOp};
use crate::types::Traffic;

/// The number of subjects in the log line.
const LOGGED_SUBJECTS: usize = 5;

/// The most subjects counted at a time. At this number, the half with the fewest bytes is dropped.
const MAX_COUNTED_SUBJECTS: usize = 8192;

/// The frames that were queued for a slow consumer when it was closed.
#[derive(Debug, Default)]
pub struct DroppedFrames {
    /// Empty after an eviction, whose purpose is to free the frames at once.
    pub(super) frames: Vec<Frames>,
    pub(super) eviction: Option<Eviction>,
}

/// The figures for the log line of a connection that was closed for `max_pending_total`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Eviction {
    pub(crate) limit: usize,
    pub(crate) pending: usize,
}

/// The subjects with the most bytes in a slow consumer's queue, largest first.
#[derive(Debug)]
pub struct TopSubjects {
    top: Vec<(Vec<u8>, Traffic)>,
    all: Traffic,
    pub(crate) eviction: Option<Eviction>,
}

impl DroppedFrames {
    /// Finds the top subjects. Parses every frame, which may be many megabytes, so call it with no
    /// lock held.
    pub fn top_subjects(self) -> TopSubjects {
        let limits = Limits::new(usize::MAX, usize::MAX);
        let mut subjects = BTreeMap::<Vec<u8>, Traffic>::new();
        let mut all = Traffic::default();
        for frames in self.frames {
            let bytes = frames.slices().collect::<Vec<_>>().concat();
            let mut rest = &bytes[..];
            while let Ok(Parsed::Complete { op, len }) = ServerOp::parse(rest, &limits) {
                rest = &rest[len..];
                let ServerOp::Msg { message, .. } = op else { continue };
                all.add_message(len);
                match subjects.get_mut(message.subject) {
                    Some(traffic) => traffic.add_message(len),
                    None => subjects.entry(message.subject.into()).or_default().add_message(len),
                }
                if subjects.len() == MAX_COUNTED_SUBJECTS {
                    subjects = largest(subjects, MAX_COUNTED_SUBJECTS / 2).into_iter().collect();
                }
            }
        }
        TopSubjects { top: largest(subjects, LOGGED_SUBJECTS), all, eviction: self.eviction }
    }
}

fn largest(subjects: BTreeMap<Vec<u8>, Traffic>, count: usize) -> Vec<(Vec<u8>, Traffic)> {
    let mut subjects: Vec<_> = subjects.into_iter().collect();
    subjects.sort_by_key(|(_, traffic)| Reverse(traffic.bytes));
    subjects.truncate(count);
    subjects
}

/// The end of a log line, or nothing if no message was queued.
impl fmt::Display for TopSubjects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Traffic { mut messages, mut bytes, .. } = self.all;
        let mut separator = "; queued:";
        for (subject, traffic) in &self.top {
            let subject = String::from_utf8_lossy(subject);
            write!(
                f,
                "{separator} {subject:?} ({} msgs, {} bytes)",
                traffic.messages, traffic.bytes
            )?;
            messages -= traffic.messages;
            bytes -= traffic.bytes;
            separator = ",";
        }
        if messages > 0 {
            write!(f, ", others ({messages} msgs, {bytes} bytes)")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use alloc::format;
    use alloc::string::ToString;

    use super::*;

    fn line(frames: impl IntoIterator<Item = String>) -> String {
        let runs = frames.into_iter().map(|it| Frames { bytes: it.into(), shared: Vec::new() });
        DroppedFrames { frames: runs.collect(), eviction: None }.top_subjects().to_string()
    }

    #[test]
    fn top_subject_is_found_after_many_unique_inboxes() {
        let inboxes =
            (0..3 * MAX_COUNTED_SUBJECTS).map(|n| format!("MSG _INBOX.{n:06} 1 0\r\n\r\n"));
        let line = line(inboxes.chain(["MSG late 1 2\r\nhi\r\nPING\r\n".repeat(10)]));
        assert!(line.starts_with(r#"; queued: "late" (10 msgs, 180 bytes), "_INBOX."#), "{line}");
        let others = 3 * MAX_COUNTED_SUBJECTS - (LOGGED_SUBJECTS - 1);
        assert!(line.ends_with(&format!(", others ({others} msgs, {} bytes)", others * 25)));
    }

    #[test]
    fn queue_without_messages_lists_no_subjects() {
        assert_eq!(line(["PONG\r\n".into()]), "");
    }
}
