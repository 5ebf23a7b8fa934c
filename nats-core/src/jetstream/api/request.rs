use alloc::string::String;
use alloc::vec::Vec;

use serde::Deserialize;

use super::{ApiError, ApiResult, ConsumerConfig, Nanos, Timestamp, require};

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct ListStreams {
    pub(crate) offset: i64,
    pub(crate) subject: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct ListConsumers {
    pub(crate) offset: i64,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct GetStreamInfo {
    pub(crate) offset: i64,
    pub(crate) deleted_details: bool,
    pub(crate) subjects_filter: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Purge {
    /// The first sequence to keep.
    pub(crate) seq: u64,
    pub(crate) filter: String,
    pub(crate) keep: u64,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct DeleteMessage {
    pub(crate) seq: u64,
    pub(crate) no_erase: bool,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct GetMessage {
    pub(crate) seq: u64,
    pub(crate) last_by_subj: String,
    pub(crate) next_by_subj: String,
    pub(crate) batch: i64,
    pub(crate) max_bytes: i64,
    pub(crate) start_time: Option<Timestamp>,
    pub(crate) multi_last: Vec<String>,
    pub(crate) up_to_seq: u64,
    pub(crate) up_to_time: Option<Timestamp>,
    pub(crate) no_hdr: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct CreateConsumer {
    pub(crate) stream_name: String,
    pub(crate) config: ConsumerConfig,
    pub(crate) action: ConsumerAction,
    pub(crate) pedantic: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ConsumerAction {
    #[default]
    #[serde(rename = "")]
    CreateOrUpdate,
    Create,
    Update,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct PauseConsumer {
    pub(crate) pause_until: Timestamp,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct UnpinConsumer {
    pub(crate) group: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct ResetConsumer {
    pub(crate) seq: u64,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Pull {
    pub(crate) expires: Nanos,
    pub(crate) batch: i64,
    pub(crate) max_bytes: i64,
    pub(crate) no_wait: bool,
    pub(crate) idle_heartbeat: Nanos,
    pub(crate) group: String,
    pub(crate) min_pending: i64,
    pub(crate) min_ack_pending: i64,
    pub(crate) id: String,
    pub(crate) priority: i64,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Nak {
    pub(crate) delay: Nanos,
}

impl GetMessage {
    pub(crate) fn is_empty(&self) -> bool {
        self.seq == 0
            && self.last_by_subj.is_empty()
            && self.next_by_subj.is_empty()
            && self.start_time.is_none()
    }

    pub(crate) fn is_contradictory(&self) -> bool {
        let starts = [self.seq > 0, self.start_time.is_some(), !self.last_by_subj.is_empty()];
        let picks = [
            !self.last_by_subj.is_empty(),
            !self.next_by_subj.is_empty(),
            !self.multi_last.is_empty(),
        ];
        let batches = [self.batch > 0, !self.last_by_subj.is_empty()];
        let ends = [self.up_to_seq > 0, self.up_to_time.is_some()];
        [&starts[..], &picks, &batches, &ends]
            .iter()
            .any(|one_of| one_of.iter().filter(|&&is_set| is_set).count() > 1)
    }

    /// Validates a `STREAM.MSG.GET` request, which returns a single message.
    pub(crate) fn check_single(&self) -> ApiResult {
        let is_single = self.batch <= 0 && self.max_bytes <= 0;
        require(is_single && !self.is_empty() && !self.is_contradictory(), ApiError::BAD_REQUEST)
    }
}
