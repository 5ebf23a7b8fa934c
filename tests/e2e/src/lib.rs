//! End-to-end tests of natsd.
