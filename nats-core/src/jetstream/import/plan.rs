//! Everything that can refuse an import before it writes: keys, settings and disk space.

use alloc::string::String;
use alloc::vec::Vec;

use super::{Import, ImportError};
use crate::jetstream::api::Compression;
use crate::jetstream::go_store::{GoStream, MetaState, Sample};
use crate::store::{self, StoreError, StoredMessage};

/// The most that a message takes in a segment and an index beyond its contents, also encrypted.
const MESSAGE_OVERHEAD: usize = 64;
/// The store compresses this many bytes at a time.
const COMPRESSED_BLOCK: usize = 16 << 10;
/// The space for a stream's or a consumer's settings in the logs, the catalogs and the reserve.
const SETTINGS_BYTES: u64 = 8 << 10;
/// The space for the logs and the reserve of an idle store, and of one that is being filled.
const MIN_OVERHEAD: u64 = 12 << 20;
const MAX_OVERHEAD: u64 = 96 << 20;

#[derive(Debug)]
pub(super) struct Plan<'a> {
    pub(super) streams: Vec<GoStream<'a>>,
    /// The system account and the meta group's state, if the streams are to be a cluster's.
    pub(super) meta: Option<(String, MetaState)>,
    /// The damage to the streams' settings, and to the meta group's log.
    pub(super) damage: Vec<String>,
    /// The size of the streams' blocks.
    pub(super) bytes: u64,
}

impl<'a> Import<'a> {
    pub(super) fn plan(&self) -> Result<Plan<'a>, ImportError> {
        let mut plan = Plan { streams: Vec::new(), meta: None, damage: Vec::new(), bytes: 0 };
        let settings = &self.options.jetstream;
        let can_join = nats_raft::IS_AVAILABLE && self.options.can_join_jetstream_cluster();
        if let Some(account) = &self.survey.system_account
            && can_join
            && settings.clustered != Some(false)
        {
            let meta = self.source.meta_state(account)?;
            if meta.log.is_damaged {
                let what = "the cluster's list of streams and consumers: its Raft log cannot be \
                            read to the end. What no other member lists is not imported";
                plan.damage.push(what.into());
            }
            plan.meta = Some((account.clone(), meta));
        }
        let mut needed = 0;
        for account in self.survey.accounts.keys() {
            for files in self.source.streams(account)? {
                let Some(mut stream) = files.stream(&mut plan.damage)? else { continue };
                if plan.meta.is_none() && stream.config.num_replicas > 1 {
                    if settings.clustered != Some(false) {
                        return Err(ImportError::NotClustered(stream.files.title()));
                    }
                    stream.config.num_replicas = 1;
                }
                // The consumers are read again when they are imported, one stream's at a time.
                let consumers = stream.consumers(&mut Vec::new())?.len() as u64;
                let (read, written) = estimate(&stream)?;
                (plan.bytes, needed) =
                    (plan.bytes + read, needed + written + (1 + consumers) * SETTINGS_BYTES);
                plan.streams.push(stream);
            }
        }
        needed += MAX_OVERHEAD.min(MIN_OVERHEAD + 3 * needed);
        match self.free_space().map_err(StoreError::from)? {
            Some(free) if free < needed => Err(ImportError::NoRoom { needed, free }),
            _ => Ok(plan),
        }
    }

    fn free_space(&self) -> Result<Option<u64>, store::DiskError> {
        let sizes = self.disk.list()?.into_iter().map(|file| self.disk.size(file));
        let used: u64 = sizes.sum::<Result<_, _>>()?;
        Ok(self.disk.capacity().map(|capacity| capacity.saturating_sub(used)))
    }
}

/// The size of a stream's blocks, and the size of its messages in the store, judged by a sample.
fn estimate(stream: &GoStream<'_>) -> Result<(u64, u64), ImportError> {
    let (mut written, mut block) = (0, Vec::new());
    let is_compressed = stream.config.compression == Compression::S2;
    let size_of =
        |block: &[u8]| if is_compressed { lz4_flex::compress(block).len() } else { block.len() };
    let sample = stream.files.sample(|StoredMessage { subject, headers, payload, .. }| {
        written += MESSAGE_OVERHEAD;
        [subject, headers, payload].iter().for_each(|part| block.extend_from_slice(part));
        if block.len() >= COMPRESSED_BLOCK {
            written += size_of(&block);
            block.clear();
        }
    })?;
    let Sample { all_bytes, sampled_bytes } = sample;
    let scaled = (written + size_of(&block)) as u128 * u128::from(all_bytes);
    Ok((all_bytes, (scaled / u128::from(sampled_bytes.max(1))) as u64))
}
