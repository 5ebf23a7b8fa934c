//! The `feature_flags` block.

use alloc::format;
use alloc::string::String;

use crate::config::Options;
use crate::config::table::{GO_ONLY, Key};

pub(super) const KEYS: &[Key<Options>] =
    &[Key::new(&["feature_flags"], |options, value, warnings| {
        for entry in value.entries()? {
            let is_on = entry.value.bool()?;
            let flags = &mut options.go_feature_flags;
            let go_only = match &*entry.key.to_ascii_lowercase() {
                "js_ack_fc_v2" => {
                    options.jetstream.ack_subjects_v2 = Some(is_on);
                    continue;
                }
                "js_api_reply_v2" => {
                    options.jetstream.api_replies_v2 = is_on;
                    continue;
                }
                "js_raft_delete_range" => &mut flags.raft_delete_range,
                "js_snapshot_sources" => &mut flags.snapshot_sources,
                // Releases of `nats-server` add and retire flags, so one file has to suit several.
                _ => {
                    let name = entry.key.chars().take(64).collect::<String>();
                    warnings.push(
                        entry.position.warning(format!("Unsupported: {name:?} has no effect")),
                    );
                    continue;
                }
            };
            *go_only = is_on;
            warnings.push(entry.value.position.warning(GO_ONLY).within(&entry.key));
        }
        Ok(())
    })];
