//! The adapter passes the conformance check, and adapters with a fault do not.

mod buffered;
mod faulty_runtime;
mod faulty_socket;

use std::thread;

use nats_runtime_smol::Smol;
use nats_runtime_smol::conformance::check;

use crate::buffered::Buffering;
use crate::faulty_runtime::Faulty;

#[test]
fn smol_conforms() {
    check(Smol::global()).unwrap();
}

#[cfg(feature = "async-std")]
#[test]
fn async_std_conforms() {
    check(Smol::async_std()).unwrap();
}

/// The one way in which a [`Faulty`] runtime differs from a correct one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fault {
    SpawnNeedsContext,
    SpawnPollsAtOnce,
    OutsideWakesAreLost,
    JobsRunAsTasks,
    NestedJobsRunAtOnce,
    ClockIsBehind,
    TimersNeedContext,
    TimersAreNotCancelled,
    SeedIsFixed,
    ResolveDropsPort,
    #[cfg(feature = "jetstream")]
    DiskForgets,
    ListenHidesError,
    AcceptReturnsOwnAddress,
    ListenerStaysOpen,
    ConnectHidesError,
    ThreadWithoutSpawnOn,
    ReadDropsExcess,
    ReadNeverWakes,
    ReadKeepsDataInBuffer,
    EndOfStreamIsPending,
    RescheduleNeverWakes,
    RescheduleNeverYields,
    WriteBlocks,
    WriteNeedsContext,
    WriteFailsDuringRead,
    WriteCountsOneSlice,
    WritableNeverWakes,
    AlwaysWritable,
    OneWaker,
    NoNodelay,
    ShutdownEndsInput,
    SocketStaysOpen,
    SystemTimePanics,
    DefaultFlush(Buffering),
    ShutdownSkipsBuffer,
    UnboundedBuffer,
    /// No fault: the socket buffers, and does so correctly.
    Flushes(Buffering),
}

/// Each adapter, and the check that must fail on it.
const CASES: &[(Fault, Option<&str>)] = &[
    (Fault::SpawnNeedsContext, Some("spawn")),
    (Fault::SpawnPollsAtOnce, Some("spawn")),
    (Fault::OutsideWakesAreLost, Some("wake")),
    (Fault::JobsRunAsTasks, Some("spawn_blocking")),
    (Fault::NestedJobsRunAtOnce, Some("spawn_blocking")),
    (Fault::ClockIsBehind, Some("sleep_until")),
    (Fault::TimersNeedContext, Some("timer_threads")),
    (Fault::TimersAreNotCancelled, Some("timer_drop")),
    (Fault::SeedIsFixed, Some("seed")),
    (Fault::ResolveDropsPort, Some("resolve")),
    #[cfg(feature = "jetstream")]
    (Fault::DiskForgets, Some("open_disk")),
    (Fault::ListenHidesError, Some("listen")),
    (Fault::AcceptReturnsOwnAddress, Some("accept")),
    (Fault::ListenerStaysOpen, Some("listener_drop")),
    (Fault::ConnectHidesError, Some("connect")),
    (Fault::ThreadWithoutSpawnOn, Some("spawn_on")),
    (Fault::ReadDropsExcess, Some("read")),
    (Fault::ReadNeverWakes, Some("read")),
    (Fault::ReadKeepsDataInBuffer, Some("read_buffer")),
    (Fault::EndOfStreamIsPending, Some("end_of_stream")),
    (Fault::RescheduleNeverWakes, Some("reschedule")),
    (Fault::RescheduleNeverYields, Some("reschedule")),
    (Fault::DefaultFlush(Buffering::AllForTask), Some("try_flush")),
    (Fault::DefaultFlush(Buffering::AllForThread), Some("try_flush")),
    (Fault::DefaultFlush(Buffering::AllForPoll), Some("try_flush")),
    #[cfg(target_os = "linux")]
    (Fault::DefaultFlush(Buffering::RestForThread), Some("try_flush")),
    (Fault::WriteBlocks, Some("try_write_blocks")),
    (Fault::WriteNeedsContext, Some("try_write_blocks")),
    (Fault::WriteFailsDuringRead, Some("try_write")),
    (Fault::UnboundedBuffer, Some("would_block")),
    (Fault::WritableNeverWakes, Some("poll_writable")),
    (Fault::AlwaysWritable, Some("poll_writable")),
    (Fault::WriteCountsOneSlice, Some("partial_writes")),
    (Fault::OneWaker, Some("separate_wakers")),
    #[cfg(target_os = "linux")]
    (Fault::NoNodelay, Some("nodelay")),
    (Fault::ShutdownEndsInput, Some("shutdown_write")),
    (Fault::ShutdownSkipsBuffer, Some("shutdown_write")),
    (Fault::SocketStaysOpen, Some("socket_drop")),
    (Fault::SystemTimePanics, Some("large_messages")),
    (Fault::Flushes(Buffering::AllForTask), None),
    (Fault::Flushes(Buffering::AllForPoll), None),
    (Fault::Flushes(Buffering::RestForThread), None),
];

/// The cases run at once, because many of them wait for a time limit.
#[test]
fn each_fault_fails_the_check_for_its_rule() {
    let runs: Vec<_> =
        CASES.iter().map(|&(fault, _)| thread::spawn(move || check(Faulty::new(fault)))).collect();
    let mut wrong = Vec::new();
    for (run, (fault, expected)) in runs.into_iter().zip(CASES) {
        let failure = run.join().unwrap().err();
        println!("{fault:?}: {:?}", failure.as_ref().map(|it| &it.observed));
        if failure.as_ref().map(|it| it.check) != *expected {
            wrong.push(format!("{fault:?} should fail {expected:?}, but gave {failure:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_failure_prints_its_check_rule_and_advice() {
    let failure = check(Faulty::new(Fault::SeedIsFixed)).unwrap_err();
    let text = format!("{failure:?}");
    for part in ["`seed` failed", failure.rule, "the same bytes", "Keep the default `seed`"] {
        assert!(text.contains(part), "{text}");
    }
}
