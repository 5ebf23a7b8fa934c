//! The configuration keys. Each file has the top-level keys of one topic, and the tables for the
//! blocks under those keys.

mod accounts;
mod authorization;
mod callout;
mod cluster;
mod compression;
mod feature_flags;
mod gateway;
mod jetstream;
mod leafnodes;
mod listener;
mod logging;
mod mappings;
mod monitoring;
mod observability;
mod ocsp;
mod operator;
mod other;
mod process;
mod proxies;
mod routes;
mod sharing;
#[cfg(test)]
mod tests;
mod tls;
mod users;
mod websocket;

pub(super) use self::operator::read_operators;
use super::Options;
use super::table::Table;

pub(super) const TOP_LEVEL: Table<Options> = Table(&[
    listener::KEYS,
    logging::KEYS,
    authorization::KEYS,
    process::KEYS,
    tls::KEYS,
    ocsp::KEYS,
    websocket::KEYS,
    monitoring::KEYS,
    accounts::KEYS,
    operator::KEYS,
    cluster::KEYS,
    leafnodes::KEYS,
    jetstream::KEYS,
    feature_flags::KEYS,
    proxies::KEYS,
    other::KEYS,
]);

/// Most keys read a zero as "use the default".
fn unless_zero<T: Default + PartialEq>(value: T, default: T) -> T {
    if value == T::default() { default } else { value }
}
