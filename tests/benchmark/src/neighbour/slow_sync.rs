//! Delays the syncs of a running server with `strace`, which works on any program unchanged.

use std::{
    fs::{self, File},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use super::Skipped;
use crate::{client::STALL_TIMEOUT, load::wait_for, server::Server};

/// While this exists, each sync that the server starts is held up. Dropping it releases them.
#[derive(Debug)]
pub(super) struct SlowSync(Child);

impl SlowSync {
    pub(super) fn attach(server: &Server, delay: Duration) -> Result<Self> {
        let log = server.directory().join("strace");
        let strace = Command::new("strace")
            .args(["-f", "-o", "/dev/null", "-e", "trace=fsync,fdatasync", "-e"])
            .arg(format!("inject=fsync,fdatasync:delay_enter={}", delay.as_micros()))
            .args(["-p", &server.pid()?.to_string()])
            .stdin(Stdio::null())
            .stderr(File::create(&log)?)
            .spawn();
        let mut strace =
            Self(strace.map_err(|error| Skipped(format!("strace cannot be run: {error}")))?);
        wait_for("strace to attach", Instant::now() + STALL_TIMEOUT, || {
            let (has_ended, said) = (strace.0.try_wait()?.is_some(), fs::read_to_string(&log)?);
            if has_ended {
                bail!(Skipped(format!("strace cannot attach: {}", said.trim().replace('\n', " "))));
            }
            Ok(said.contains("attached"))
        })?;
        Ok(strace)
    }
}

impl Drop for SlowSync {
    fn drop(&mut self) {
        // SIGTERM lets strace detach from each thread in order.
        if let Ok(None) = self.0.try_wait() {
            let _ = kill(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGTERM);
            let _ = self.0.wait();
        }
    }
}
