//! How much memory the process may use.

use std::path::Path;
use std::sync::Once;
use std::{env, fs};

/// The lowest of the machine's memory and the limits that a cgroup, `ulimit` or `GOMEMLIMIT` sets
/// for this process.
pub(crate) fn find() -> Option<u64> {
    // Deployments of nats-server, including the Helm chart, set their limit in this variable.
    let go_limit = env::var("GOMEMLIMIT").ok().filter(|text| !matches!(&**text, "" | "off"));
    let go_limit = go_limit.and_then(|text| {
        parse_go_limit(&text).or_else(|| {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                log::warn!(target: "natsd", "Ignoring GOMEMLIMIT={text:?}: expected a size such as 400MiB");
            });
            None
        })
    });
    system_limit(|file| fs::read_to_string(file).ok()).into_iter().chain(go_limit).min()
}

/// Parses a number of bytes with an optional Go unit suffix.
fn parse_go_limit(text: &str) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let power = ["B", "KiB", "MiB", "GiB", "TiB"].iter().position(|known| *known == unit);
    let power = power.or(unit.is_empty().then_some(0))?;
    text[..text.len() - unit.len()].parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

/// The lowest of the machine's memory, the cgroup limits and the `ulimit`s. `read` returns the
/// contents of a file.
fn system_limit(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    // Without a limit the file has `max` or `unlimited`, which parses to `None`.
    let number = |file: &Path, name: &str| {
        let text = read(file)?;
        let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
        rest.split_whitespace().next()?.parse::<u64>().ok()
    };
    let machine = number("/proc/meminfo".as_ref(), "MemTotal:")? << 10;
    let groups = read("/proc/self/cgroup".as_ref()).unwrap_or_default();
    // A container may see only its own cgroup, mounted as the root, so all ancestors are tried.
    let cgroup_limits = groups.lines().filter_map(memory_cgroup).flat_map(|(root, group, file)| {
        group.ancestors().map(move |group| number(&root.join(group).join(file), ""))
    });
    let rlimits = ["Max data size", "Max address space"]
        .map(|name| number("/proc/self/limits".as_ref(), name));
    Some(cgroup_limits.chain(rlimits).flatten().fold(machine, u64::min))
}

/// Parses a cgroup v1 or v2 line of `/proc/self/cgroup`. If the cgroup can limit memory, returns
/// the hierarchy's mount point, the cgroup's path in it, and the name of the limit file.
fn memory_cgroup(line: &str) -> Option<(&Path, &Path, &str)> {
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

    fn limit_with_files(more: &[(&str, &str)]) -> Option<u64> {
        let files = [more, &[("/proc/meminfo", "MemTotal:   8 kB\nMemFree: 1 kB")]].concat();
        system_limit(|path| Some(files.iter().find(|it| path == Path::new(it.0))?.1.into()))
    }

    #[test]
    fn lowest_limit_applies() {
        let limits =
            "Max data size  unlimited  unlimited  bytes\nMax address space  500  600  bytes";
        let service = [
            ("/proc/self/cgroup", "0::/system.slice/natsd.service\n"),
            ("/sys/fs/cgroup/system.slice/natsd.service/memory.max", "max\n"),
            ("/sys/fs/cgroup/system.slice/memory.max", "700\n"),
        ];
        let container = [("/proc/self/cgroup", "0::/\n"), ("/sys/fs/cgroup/memory.max", "900\n")];
        assert_eq!(limit_with_files(&[]), Some(8192));
        assert_eq!(limit_with_files(&[("/proc/self/limits", limits)]), Some(500));
        assert_eq!(limit_with_files(&service), Some(700));
        assert_eq!(limit_with_files(&container), Some(900));
    }

    #[test]
    fn cgroup_v1_limits_apply() {
        let groups = ("/proc/self/cgroup", "5:cpu,cpuacct:/other\n4:memory:/docker/1\n0::/\n");
        let [own, root] = [
            "/sys/fs/cgroup/memory/docker/1/memory.limit_in_bytes",
            "/sys/fs/cgroup/memory/memory.limit_in_bytes",
        ];
        assert_eq!(
            limit_with_files(&[groups, (own, "300\n"), (root, "9223372036854771712\n")]),
            Some(300)
        );
        assert_eq!(limit_with_files(&[groups, (root, "400\n")]), Some(400));
        assert_eq!(limit_with_files(&[groups, (root, "9223372036854771712\n")]), Some(8192));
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
