//! [`Runtime`] for pointers to a runtime.

use std::io;
use std::net::{IpAddr, SocketAddr};
#[cfg(unix)]
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;
use std::task::Context;
use std::time::{Instant, SystemTime};

#[cfg(feature = "jetstream")]
use super::Disk;
#[cfg(unix)]
use super::LocalListener;
use super::{
    BoxFuture, Directory, Listener, ProcessLimits, ProcessUsage, Runtime, Socket, TimeZone,
};

macro_rules! forward {
    ($($(#[$cfg:meta])? fn $name:ident($($argument:ident: $kind:ty),*) $(-> $result:ty)?;)+) => {
        $($(#[$cfg])? fn $name(&self, $($argument: $kind),*) $(-> $result)? {
            (**self).$name($($argument),*)
        })+
    };
}

macro_rules! implement_for {
    ($pointer:ty) => {
        // A method that is not forwarded would use its default, and bypass the runtime.
        #[deny(clippy::missing_trait_methods)]
        impl Runtime for $pointer {
            forward! {
                fn spawn(task: BoxFuture<()>);
                fn spawn_on(thread: usize, task: BoxFuture<()>);
                fn spawn_blocking(job: Box<dyn FnOnce() + Send>);
                fn sleep_until(deadline: Instant) -> BoxFuture<()>;
                fn listen(address: SocketAddr) -> io::Result<Box<dyn Listener>>;
                #[cfg(unix)]
                fn listen_unix(listener: UnixListener) -> io::Result<Box<dyn LocalListener>>;
                #[cfg(unix)]
                fn bind_unix(path: &Path, mode: Option<u32>) -> io::Result<Box<dyn LocalListener>>;
                fn connect(address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>>;
                fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>>;
                #[cfg(feature = "jetstream")]
                fn open_disk(folder: &Path) -> io::Result<Box<dyn Disk>>;
                #[cfg(feature = "jetstream")]
                fn temporary_folder() -> io::Result<Box<dyn AsRef<Path> + Send + Sync>>;
                fn open_directory(path: &Path) -> io::Result<Box<dyn Directory>>;
                fn read_file(path: &Path) -> io::Result<Vec<u8>>;
                fn time_zone(name: Option<&str>) -> io::Result<TimeZone>;
                fn process_limits() -> ProcessLimits;
                fn process_usage() -> ProcessUsage;
                fn local_addresses() -> Vec<IpAddr>;
                fn reschedule(cx: &mut Context<'_>);
                fn now() -> Instant;
                fn system_time() -> SystemTime;
                fn seed() -> io::Result<[u8; 32]>;
            }
        }
    };
}

implement_for!(Box<dyn Runtime>);
implement_for!(Arc<dyn Runtime>);
