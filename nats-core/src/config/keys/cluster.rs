//! The top-level keys for routes and gateways.

use super::{gateway, routes, unless_zero};
use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["cluster"], |options, value, warnings| {
        routes::BLOCK.apply(&mut options.cluster, value, warnings)
    }),
    Key::new(&["gateway"], |options, value, warnings| {
        gateway::read_block(&mut options.gateway, value, warnings)
    }),
    Key::new(&["connect_error_reports"], |options, value, _| {
        let default = Options::default().connect_error_reports;
        options.connect_error_reports = unless_zero(value.integer_in(0..=u32::MAX)?, default);
        Ok(())
    }),
    Key::new(&["reconnect_error_reports"], |options, value, _| {
        let default = Options::default().reconnect_error_reports;
        options.reconnect_error_reports = unless_zero(value.integer_in(0..=u32::MAX)?, default);
        Ok(())
    }),
];
