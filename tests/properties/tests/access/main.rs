//! Accounts, imports and permissions, checked through the public API of nats-core.

mod naive;
mod requests;
mod tenants;
mod world;
