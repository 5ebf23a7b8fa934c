//! The adapter passes the conformance check.

use std::num::NonZeroUsize;

use compio::driver::{DriverType, ProactorBuilder};
use nats_runtime_common::conformance::check;
use natsd_compio::Compio;

const TWO: NonZeroUsize = NonZeroUsize::new(2).unwrap();

#[test]
fn one_thread_conforms() {
    check(Compio::new(NonZeroUsize::MIN).unwrap()).unwrap();
}

#[test]
fn two_threads_conform() {
    check(Compio::new(TWO).unwrap()).unwrap();
}

#[test]
fn two_threads_conform_without_io_uring() {
    let mut proactor = ProactorBuilder::new();
    proactor.driver_type(DriverType::Poll);
    check(Compio::with_proactor(TWO, &proactor).unwrap()).unwrap();
}
