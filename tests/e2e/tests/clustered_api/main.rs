//! What a JetStream cluster shows on the wire. Most tests also run against the Go server.

/// Generates the test `NAME::tokio`, for what only natsd has or does.
macro_rules! on_natsd {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            natsd_e2e::target_tests!($name: tokio Tokio);
        })+
    };
}

mod advisories;
mod leaders;
mod limits;
mod members;
mod monitoring;
mod outages;
mod placement;
mod scaling;
mod streams;
mod support;
