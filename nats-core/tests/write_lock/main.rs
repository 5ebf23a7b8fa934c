//! The work under the write lock is bounded, and follows what an operation touches.

mod closing;
mod driver;
mod imports;
mod links;
mod reload;
mod requests;
