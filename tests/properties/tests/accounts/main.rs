//! Accounts, imports and permissions, checked through the public API of nats-core.

mod fixture;
mod generated;
mod naive;
mod requests;
