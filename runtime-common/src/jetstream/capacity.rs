//! How much of the machine JetStream may use, where the options set no limit.

use std::fs;
use std::path::Path;

use nats_core::parts::Capacity;

/// The limits of `nats-server` on systems that do not tell their size.
const UNKNOWN_MEMORY: u64 = 256 << 20;
const UNKNOWN_STORAGE: u64 = 1 << 40;

pub(super) fn measure(folder: &Path) -> Capacity {
    let share = |bytes| bytes / 4 * 3;
    // What the store holds counts as room, or each restart would lower the limit.
    let storage = free_space(folder).map(|free| free + size_of(folder));
    Capacity {
        memory: total_memory(|file| fs::read_to_string(file).ok()).map_or(UNKNOWN_MEMORY, share),
        storage: storage.map_or(UNKNOWN_STORAGE, share),
    }
}

fn size_of(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten();
    files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
}

/// The memory of the machine, or the lowest limit that a control group or `ulimit` puts on this
/// process. `read` gives the text of a file.
fn total_memory(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let field = |file: &Path, name: &str| {
        let text = read(file)?;
        let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
        rest.split_whitespace().next().map(String::from)
    };
    // Where there is no limit, a word stands in place of the number.
    let number = |file: &Path, name| field(file, name)?.parse::<u64>().ok();
    let machine = number("/proc/meminfo".as_ref(), "MemTotal:")? << 10;
    let group = field("/proc/self/cgroup".as_ref(), "0::/").unwrap_or_default();
    let of_groups = Path::new(&group)
        .ancestors()
        .map(|group| number(&Path::new("/sys/fs/cgroup").join(group).join("memory.max"), ""));
    let of_process = ["Max data size", "Max address space"]
        .map(|name| number("/proc/self/limits".as_ref(), name));
    Some(of_groups.chain(of_process).flatten().fold(machine, u64::min))
}

#[cfg(unix)]
fn free_space(folder: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(folder).ok()?;
    disk.f_bavail.checked_mul(disk.f_frsize)
}

#[cfg(not(unix))]
fn free_space(_: &Path) -> Option<u64> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_process_is_its_memory() {
        let with = |more: &[(&str, &str)]| {
            let files = [more, &[("/proc/meminfo", "MemTotal:   8 kB\nMemFree: 1 kB")]].concat();
            total_memory(|path| Some(files.iter().find(|it| path == Path::new(it.0))?.1.into()))
        };
        let limits =
            "Max data size  unlimited  unlimited  bytes\nMax address space  500  600  bytes";
        let service = [
            ("/proc/self/cgroup", "0::/system.slice/natsd.service\n"),
            ("/sys/fs/cgroup/system.slice/natsd.service/memory.max", "max\n"),
            ("/sys/fs/cgroup/system.slice/memory.max", "700\n"),
        ];
        assert_eq!(with(&[]), Some(8192));
        assert_eq!(with(&[("/proc/self/limits", limits)]), Some(500));
        assert_eq!(with(&service), Some(700));
        assert_eq!(with(&[("/sys/fs/cgroup/memory.max", "900\n")]), Some(900));
    }
}
