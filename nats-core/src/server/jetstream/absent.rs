//! JetStream's place in a build without the `jetstream` feature.

use super::Server;
use super::driver::LocalDriver;
use crate::config::ConfigError;
use crate::monitor::Query;
use crate::types::Time;

#[derive(Debug, Default)]
pub(super) struct LocalJetStream {}

impl LocalJetStream {
    pub(super) fn request_report(&mut self, _: Query, _: &mut LocalDriver) -> bool {
        false
    }

    pub(super) fn request_shutdown(&mut self) -> bool {
        false
    }

    pub(super) fn poll_timeout(&self, _: &LocalDriver) -> Option<Time> {
        None
    }

    pub(super) fn is_running(&self) -> bool {
        false
    }
}

impl Server {
    pub(super) fn start_jetstream_in_memory(&mut self, _: [u8; 32]) -> Result<(), ConfigError> {
        Err(ConfigError::new("this build lacks the feature `jetstream`").within("jetstream"))
    }

    pub(super) fn run_jetstream(&mut self) -> bool {
        false
    }
}
