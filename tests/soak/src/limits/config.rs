//! The limits on a configuration file. The server refuses to start if one is exceeded.

use natsd_e2e::Launch;

pub(super) struct Case {
    pub(super) name: &'static str,
    pub(super) write: fn(Launch) -> Launch,
    pub(super) refusal: &'static str,
}

pub(super) const CASES: &[Case] = &[
    Case {
        name: "config nesting",
        write: |launch| launch.config(format!("a: {}", "[".repeat(1 << 20))),
        refusal: "nest more than 64 deep",
    },
    Case {
        name: "config chain of includes",
        write: |launch| includes(launch, 17, 1),
        refusal: "includes nest more than 16 files deep",
    },
    Case {
        name: "config includes that multiply",
        write: |launch| includes(launch, 12, 10),
        refusal: "expands to more than 128 MiB",
    },
    Case {
        name: "config variables that multiply",
        write: |launch| {
            let line = |n| format!("v{}: [{}]\n", n + 1, format!("$v{n},").repeat(10));
            launch.config(format!("v0: x\n{}", (0..12).map(line).collect::<String>()))
        },
        refusal: "expands to more than 128 MiB",
    },
    Case {
        name: "config file with no end",
        write: |launch| launch.args(["-c", "/dev/zero"]),
        refusal: "larger than 134217728 bytes",
    },
];

/// A chain of `depth` files, each of which includes the next file `times` times.
fn includes(launch: Launch, depth: usize, times: usize) -> Launch {
    let link = |launch: Launch, n| {
        launch.file(&format!("{n}.conf"), format!("include {}.conf\n", n + 1).repeat(times))
    };
    (0..depth).fold(launch, link).file(&format!("{depth}.conf"), "").args(["-c", "0.conf"])
}
