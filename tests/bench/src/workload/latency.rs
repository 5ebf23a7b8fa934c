//! The time from publishing to delivery, at a fixed offered rate.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::stream;
use crate::{
    delivery::InOrder,
    load::{Flow, Traffic},
    metric::Sample,
    server::{Launcher, Server},
    stats::{Latencies, Schedule},
};

const SIZE: usize = 128;
const TIMER_TOKEN: usize = 100;

pub(crate) fn idle(launcher: Launcher, duration: Duration, rate: u32) -> Result<Sample> {
    launcher.with_server(|server| paced(server, duration, rate))
}

/// Another publisher sends flat out to another subscriber meanwhile.
pub(crate) fn flooded(launcher: Launcher, duration: Duration, rate: u32) -> Result<Sample> {
    let traffic = Traffic::block("flood", SIZE);
    launcher.with_server(|server| {
        let mut flood = connect(server, &traffic, "flood")?;
        let stop = AtomicBool::new(false);
        let (sample, flooded) = thread::scope(|scope| {
            let flooding = scope.spawn(|| flood.flood(|| stop.load(Relaxed)));
            let sample = paced(server, duration, rate);
            stop.store(true, Relaxed);
            (sample, flooding.join().expect("the flood does not panic"))
        });
        flooded?;
        flood.audit()?;
        sample
    })
}

fn connect<'a>(
    server: &Server,
    traffic: &'a Traffic,
    subject: &str,
) -> Result<Flow<'a, InOrder<'a>>> {
    stream::connect(server, traffic, &[format!("SUB {subject} 1\r\n")], InOrder::new)
}

fn paced(server: &Server, duration: Duration, rate: u32) -> Result<Sample> {
    let traffic = Traffic::block("paced", SIZE);
    let mut flow = connect(server, &traffic, "paced")?;
    let schedule = Schedule::per_second(rate);
    let warm_up = schedule.due_by(duration / 5);
    // Twice the usual length, because p99.9 rests on one message in a thousand.
    let total = warm_up + schedule.due_by(2 * duration);
    let mut latencies = Latencies::new();

    // The reactor's own timeout counts in milliseconds.
    let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
    flow.reactor.watch(&timer, TIMER_TOKEN)?;
    let start = Instant::now();
    while flow.progress() < total {
        let due = schedule.due_by(start.elapsed()).min(total);
        while flow.publish(due - flow.published())? {}
        if flow.published() == due && due < total {
            // Zero would switch the timer off.
            let wait = schedule.time_of(due).saturating_sub(start.elapsed());
            let wait = wait.max(Duration::from_nanos(1));
            timer.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?;
        }
        let before = flow.progress();
        flow.receive(true)?;
        let now = start.elapsed();
        for index in before.max(warm_up)..flow.progress() {
            latencies.record(now - schedule.time_of(index));
        }
    }
    flow.audit()?;
    Ok(latencies.percentiles())
}
