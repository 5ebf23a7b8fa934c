//! How much memory the process may use.

use std::path::Path;
use std::{env, fs};

/// The memory of the machine, or the lowest limit that a control group, `ulimit` or `GOMEMLIMIT`
/// puts on this process.
pub(super) fn find() -> Option<u64> {
    // Deployments of nats-server, the Helm chart among them, state their limit in this variable.
    let stated = env::var("GOMEMLIMIT").ok().filter(|text| !matches!(&**text, "" | "off"));
    let stated = stated.and_then(|text| {
        parse_go_limit(&text).or_else(|| {
            log::warn!(target: "natsd", "Ignoring GOMEMLIMIT={text:?}: expected a size such as 400MiB");
            None
        })
    });
    of_system(|file| fs::read_to_string(file).ok()).into_iter().chain(stated).min()
}

/// A number of bytes, with one of Go's units or none.
fn parse_go_limit(text: &str) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let power = ["B", "KiB", "MiB", "GiB", "TiB"].iter().position(|known| *known == unit);
    let power = power.or(unit.is_empty().then_some(0))?;
    text[..text.len() - unit.len()].parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

/// `read` gives the text of a file.
fn of_system(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    // Where there is no limit, a word stands in place of the number.
    let number = |file: &Path, name: &str| {
        let text = read(file)?;
        let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
        rest.split_whitespace().next()?.parse::<u64>().ok()
    };
    let machine = number("/proc/meminfo".as_ref(), "MemTotal:")? << 10;
    let groups = read("/proc/self/cgroup".as_ref()).unwrap_or_default();
    // A container may see only its own group, as the root, so all ancestors are tried.
    let of_groups = groups.lines().filter_map(memory_group).flat_map(|(root, group, file)| {
        group.ancestors().map(move |group| number(&root.join(group).join(file), ""))
    });
    let of_process = ["Max data size", "Max address space"]
        .map(|name| number("/proc/self/limits".as_ref(), name));
    Some(of_groups.chain(of_process).flatten().fold(machine, u64::min))
}

/// For a line of `/proc/self/cgroup` that can limit memory, in version 2 or 1: where its hierarchy
/// is mounted, the group's path in that, and the name of the file with the limit.
fn memory_group(line: &str) -> Option<(&Path, &Path, &str)> {
    let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
    let (root, file) = match controllers {
        "" => ("/sys/fs/cgroup", "memory.max"),
        _ if controllers.split(',').any(|name| name == "memory") => {
            ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")
        }
        _ => return None,
    };
    Some((root.as_ref(), group.as_ref(), file))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(more: &[(&str, &str)]) -> Option<u64> {
        let files = [more, &[("/proc/meminfo", "MemTotal:   8 kB\nMemFree: 1 kB")]].concat();
        of_system(|path| Some(files.iter().find(|it| path == Path::new(it.0))?.1.into()))
    }

    #[test]
    fn the_lowest_limit_on_the_process_is_its_memory() {
        let limits =
            "Max data size  unlimited  unlimited  bytes\nMax address space  500  600  bytes";
        let service = [
            ("/proc/self/cgroup", "0::/system.slice/natsd.service\n"),
            ("/sys/fs/cgroup/system.slice/natsd.service/memory.max", "max\n"),
            ("/sys/fs/cgroup/system.slice/memory.max", "700\n"),
        ];
        let container = [("/proc/self/cgroup", "0::/\n"), ("/sys/fs/cgroup/memory.max", "900\n")];
        assert_eq!(with(&[]), Some(8192));
        assert_eq!(with(&[("/proc/self/limits", limits)]), Some(500));
        assert_eq!(with(&service), Some(700));
        assert_eq!(with(&container), Some(900));
    }

    #[test]
    fn control_groups_of_version_1_are_heeded() {
        let groups = ("/proc/self/cgroup", "5:cpu,cpuacct:/other\n4:memory:/docker/1\n0::/\n");
        let [own, root] = [
            "/sys/fs/cgroup/memory/docker/1/memory.limit_in_bytes",
            "/sys/fs/cgroup/memory/memory.limit_in_bytes",
        ];
        assert_eq!(with(&[groups, (own, "300\n"), (root, "9223372036854771712\n")]), Some(300));
        assert_eq!(with(&[groups, (root, "400\n")]), Some(400));
        assert_eq!(with(&[groups, (root, "9223372036854771712\n")]), Some(8192));
    }

    #[test]
    fn go_limit_has_binary_units() {
        assert_eq!(
            ["5", "5B", "2KiB", "400MiB"].map(parse_go_limit),
            [5, 5, 2048, 400 << 20].map(Some)
        );
        assert_eq!(["MiB", "1MB", "-1", "1.5GiB", "99999999TiB"].map(parse_go_limit), [None; 5]);
    }
}
