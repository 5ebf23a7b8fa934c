//! The time from publishing to delivery, at a fixed offered rate.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::throughput;
use crate::{
    delivery::InOrder,
    load::{PubSub, Traffic},
    metric::Sample,
    server::{Launcher, Server},
    stats::{Latencies, Schedule},
};

const SIZE: usize = 128;
const TIMER_TOKEN: usize = 100;

pub(crate) fn idle(launcher: Launcher, duration: Duration, rate: u32) -> Result<Sample> {
    launcher.with_server(|server| paced(server, duration, rate))
}

/// Measures latency while another publisher sends to another subscriber at full speed.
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
        flood.verify()?;
        sample
    })
}

fn connect<'a>(
    server: &Server,
    traffic: &'a Traffic,
    subject: &str,
) -> Result<PubSub<'a, InOrder<'a>>> {
    throughput::connect(server, traffic, &[format!("SUB {subject} 1\r\n")], InOrder::new)
}

fn paced(server: &Server, duration: Duration, rate: u32) -> Result<Sample> {
    let traffic = Traffic::block("paced", SIZE);
    let mut pub_sub = connect(server, &traffic, "paced")?;
    let schedule = Schedule::per_second(rate);
    let warm_up = schedule.due_by(duration / 5);
    // Twice the usual duration, because p99.9 depends on one message in a thousand.
    let total = warm_up + schedule.due_by(2 * duration);
    let mut latencies = Latencies::new();

    // A timerfd, because the reactor's poll timeout has only millisecond resolution.
    let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
    pub_sub.reactor.watch(&timer, TIMER_TOKEN)?;
    let start = Instant::now();
    while pub_sub.progress() < total {
        let due = schedule.due_by(start.elapsed()).min(total);
        while pub_sub.publish(due - pub_sub.published())? {}
        if pub_sub.published() == due && due < total {
            // A zero duration would disarm the timer.
            let wait = schedule.time_of(due).saturating_sub(start.elapsed());
            let wait = wait.max(Duration::from_nanos(1));
            timer.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?;
        }
        let before = pub_sub.progress();
        pub_sub.receive(true)?;
        let now = start.elapsed();
        for index in before.max(warm_up)..pub_sub.progress() {
            latencies.record(now - schedule.time_of(index));
        }
    }
    pub_sub.verify()?;
    Ok(latencies.percentiles())
}
