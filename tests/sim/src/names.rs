//! The host names of a run.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Debug, Clone, Default)]
pub(crate) struct Names(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    addresses: BTreeMap<String, Vec<IpAddr>>,
    failures: u64,
}

impl Names {
    pub(crate) fn set(&self, name: &str, addresses: Vec<IpAddr>) {
        self.0.lock().addresses.insert(name.into(), addresses);
    }

    pub(crate) fn look_up(&self, name: &str) -> io::Result<Vec<IpAddr>> {
        if name == "localhost" {
            return Ok(vec![Ipv4Addr::LOCALHOST.into()]);
        }
        let mut state = self.0.lock();
        let found = state.addresses.get(name).filter(|addresses| !addresses.is_empty()).cloned();
        state.failures += u64::from(found.is_none());
        found.ok_or_else(|| io::Error::new(ErrorKind::NotFound, "no such host"))
    }

    pub(crate) fn failures(&self) -> u64 {
        self.0.lock().failures
    }
}
