//! The client protocol and the life of a connection, on every runtime.

mod program;
