//! The choice of servers for a stream's replicas.

use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::fmt;

use super::api::{self, ApiError, ApiResult, Placement, StreamConfig};

/// A server with this tag is given no replica.
const NO_PLACEMENT_TAG: &str = "!jetstream";

/// A member of the cluster or supercluster.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Candidate<'a> {
    pub(crate) name: &'a str,
    pub(crate) cluster: &'a str,
    /// Its `server_tags`, in lower case.
    pub(crate) tags: &'a [String],
    pub(crate) is_online: bool,
    /// Whether it is in lame duck mode or being evacuated. It then counts as offline.
    pub(crate) is_leaving: bool,
    /// The bytes of the stream's storage type that are neither used nor reserved.
    pub(crate) available: u64,
    /// The number of streams that it has a replica of.
    pub(crate) streams: usize,
    /// How many of those streams are replicated.
    pub(crate) groups: usize,
    pub(crate) max_groups: Option<u64>,
}

impl<'a> Candidate<'a> {
    fn is_usable(&self) -> bool {
        self.is_online && !self.is_leaving
    }

    fn has_tag(&self, tag: &str) -> bool {
        self.tags.contains(&tag.trim().to_lowercase())
    }

    /// The first of the placement's tags that rules this server out.
    fn unmet_tag<'t>(&self, placement: &'t Placement) -> Option<&'t str> {
        placement.tags.iter().map(String::as_str).find(|tag| match tag.strip_prefix('!') {
            Some(excluded) => self.has_tag(excluded),
            None => !self.has_tag(tag),
        })
    }

    fn tag_with_prefix(&self, prefix: &str) -> Option<&'a str> {
        self.tags.iter().map(String::as_str).find(|tag| tag.starts_with(prefix))
    }
}

/// Why servers were passed over.
#[derive(Debug, Default)]
struct Reasons<'a> {
    offline: bool,
    no_placement_tag: bool,
    no_room: bool,
    tag_not_unique: bool,
    too_many_groups: bool,
    missing_tags: BTreeSet<&'a str>,
    excluded_tags: BTreeSet<&'a str>,
}

impl<'a> Reasons<'a> {
    /// Whether `server` can take a new replica, whichever others do. If not, notes the reason.
    fn admits(&mut self, server: &Candidate<'_>, config: &'a StreamConfig) -> bool {
        let is_at_group_limit = server.max_groups.is_some_and(|max| server.groups as u64 >= max);
        if server.has_tag(NO_PLACEMENT_TAG) {
            self.no_placement_tag = true;
        } else if let Some(tag) = server.unmet_tag(&config.placement) {
            match tag.strip_prefix('!') {
                Some(excluded) => self.excluded_tags.insert(excluded),
                None => self.missing_tags.insert(tag),
            };
        } else if api::limit(config.max_bytes) > Some(server.available) {
            self.no_room = true;
        } else if config.num_replicas > 1 && is_at_group_limit {
            self.too_many_groups = true;
        } else {
            return true;
        }
        false
    }
}

impl fmt::Display for Reasons<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("no suitable peers for placement")?;
        let reasons = [
            (self.offline, "peer offline"),
            (self.no_placement_tag, "exclude tag set"),
            (self.no_room, "insufficient storage"),
            (self.tag_not_unique, "server tag not unique"),
            (self.too_many_groups, "miscellaneous issue"),
        ];
        for (_, text) in reasons.iter().filter(|(applies, _)| *applies) {
            write!(out, ", {text}")?;
        }
        for (what, tags) in [("not matched", &self.missing_tags), ("excluded", &self.excluded_tags)]
        {
            if !tags.is_empty() {
                let tags: Vec<_> = tags.iter().copied().collect();
                write!(out, ", tags {what} ['{}']", tags.join("', '"))?;
            }
        }
        Ok(())
    }
}

/// Chooses `config.num_replicas` servers among `candidates`, none of which is in `exclude`. They are all
/// in the placement's cluster or, if it names none, in the first of `clusters` that has enough.
///
/// The servers in `keep` have a replica already. They come first, in that order, if they match the
/// placement's tags. The rest are the least loaded that fit. An offline server is added only if no
/// online one fits, and only if a majority of the result is online.
///
/// With `unique_tag`, each added server has a tag with that prefix which no other in the result has,
/// unless the placement itself names a tag with that prefix.
pub(crate) fn place(
    config: &StreamConfig,
    clusters: &[&str],
    unique_tag: Option<&str>,
    keep: &[String],
    exclude: &[&str],
    candidates: &[Candidate<'_>],
    rng: &mut fastrand::Rng,
) -> ApiResult<Vec<String>> {
    let (named, mut reasons) = ([config.placement.cluster.as_str()], Reasons::default());
    let clusters = if named == [""] { clusters } else { &named };
    let chosen = clusters.iter().find_map(|&cluster| {
        let allowed =
            candidates.iter().filter(|it| it.cluster == cluster && !exclude.contains(&it.name));
        choose(config, unique_tag, keep, allowed, &mut reasons, rng)
    });
    chosen.ok_or_else(|| ApiError::no_peers(reasons))
}

/// Chooses among the `allowed` servers of one cluster, or adds to `reasons` why that is impossible.
fn choose<'a, 's>(
    config: &'a StreamConfig,
    unique_tag: Option<&str>,
    keep: &[String],
    allowed: impl Iterator<Item = &'s Candidate<'s>> + Clone,
    reasons: &mut Reasons<'a>,
    rng: &mut fastrand::Rng,
) -> Option<Vec<String>> {
    let placement = &config.placement;
    let wanted = usize::try_from(config.num_replicas).unwrap_or(0).max(1);
    let mut chosen: Vec<_> = keep
        .iter()
        .filter_map(|name| allowed.clone().find(|server| server.name == name))
        .filter(|server| server.unmet_tag(placement).is_none())
        .take(wanted)
        .collect();
    let kept = chosen.len();

    let mut others: Vec<_> = allowed
        .filter(|server| chosen.iter().all(|member| member.name != server.name))
        .filter(|server| reasons.admits(server, config))
        .collect();
    rng.shuffle(&mut others);
    others.sort_by_key(|server| {
        let groups = if wanted > 1 { server.groups } else { 0 };
        let is_full = server.available == 0;
        (!server.is_usable(), is_full, groups, server.streams, Reverse(server.available))
    });

    let unique_prefix = unique_tag.map(str::to_lowercase).filter(|prefix| {
        let mut named = placement.tags.iter().map(|tag| tag.trim_start_matches('!').to_lowercase());
        !prefix.is_empty() && !named.any(|tag| tag.starts_with(prefix))
    });
    for server in others {
        if chosen.len() == wanted {
            break;
        }
        let is_unique = unique_prefix.as_deref().is_none_or(|prefix| {
            let own = server.tag_with_prefix(prefix);
            own.is_some() && chosen.iter().all(|other| other.tag_with_prefix(prefix) != own)
        });
        match is_unique {
            true => chosen.push(server),
            false => reasons.tag_not_unique = true,
        }
    }

    if chosen.len() < wanted {
        return None;
    }
    let has_majority = chosen.iter().filter(|server| server.is_usable()).count() > wanted / 2;
    if !has_majority && chosen[kept..].iter().any(|server| !server.is_usable()) {
        reasons.offline = true;
        return None;
    }
    Some(chosen.iter().map(|server| server.name.into()).collect())
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    fn strings(texts: &[&str]) -> Vec<String> {
        texts.iter().map(ToString::to_string).collect()
    }

    fn server<'a>(name: &'a str, tags: &'a [String]) -> Candidate<'a> {
        Candidate {
            name,
            cluster: "east",
            tags,
            is_online: true,
            is_leaving: false,
            available: 1000,
            streams: 0,
            groups: 0,
            max_groups: None,
        }
    }

    fn untagged() -> [Candidate<'static>; 4] {
        ["a", "b", "c", "d"].map(|name| server(name, &[]))
    }

    fn config(num_replicas: i64, tags: &[&str]) -> StreamConfig {
        let placement = Placement { tags: strings(tags), ..Placement::default() };
        StreamConfig { num_replicas, placement, ..StreamConfig::default() }
    }

    /// Every outcome over many seeds: the sorted names, or the reasons of the error.
    fn outcomes(
        config: &StreamConfig,
        unique_tag: Option<&str>,
        (keep, exclude): (&[&str], &[&str]),
        servers: &[Candidate<'_>],
    ) -> Vec<String> {
        let outcome = |seed| {
            let rng = &mut fastrand::Rng::with_seed(seed);
            match place(
                config,
                &["east", "west"],
                unique_tag,
                &strings(keep),
                exclude,
                servers,
                rng,
            ) {
                Ok(mut names) => {
                    names.sort();
                    names.concat()
                }
                Err(error) => {
                    assert_eq!((error.code, error.err_code), (400, 10005));
                    error.description.replace("no suitable peers for placement", "refused")
                }
            }
        };
        (0..64).map(outcome).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn fresh(config: &StreamConfig, servers: &[Candidate<'_>]) -> Vec<String> {
        outcomes(config, None, (&[], &[]), servers)
    }

    #[test]
    fn equal_servers_are_chosen_at_random() {
        assert_eq!(fresh(&config(3, &[]), &untagged()), ["abc", "abd", "acd", "bcd"]);
        assert_eq!(fresh(&config(5, &[]), &untagged()), ["refused"]);
    }

    #[test]
    fn less_loaded_and_roomier_servers_come_first() {
        let mut servers = untagged();
        (servers[0].groups, servers[0].streams) = (1, 1);
        (servers[1].streams, servers[2].streams, servers[3].streams) = (5, 5, 5);
        servers[3].available += 1;
        assert_eq!(fresh(&config(3, &[]), &servers), ["bcd"]);
        assert_eq!(fresh(&config(1, &[]), &servers), ["a"]);
        servers[0].available = 0;
        assert_eq!(fresh(&config(1, &[]), &servers), ["d"]);
    }

    #[test]
    fn tags_are_required_or_excluded_in_any_case() {
        let tags = [&["ssd", "eu"][..], &["ssd"], &["ssd", "!jetstream"]].map(strings);
        let servers = [server("a", &tags[0]), server("b", &tags[1]), server("c", &tags[2])];
        assert_eq!(fresh(&config(2, &["SSD"]), &servers), ["ab"]);
        assert_eq!(fresh(&config(1, &["ssd", "!EU"]), &servers), ["b"]);
        assert_eq!(
            fresh(&config(1, &["!eu", "x"]), &servers),
            ["refused, exclude tag set, tags not matched ['x'], tags excluded ['eu']"]
        );
        assert_eq!(
            fresh(&config(1, &["eu", "x"]), &servers[..2]),
            ["refused, tags not matched ['eu', 'x']"]
        );
    }

    #[test]
    fn all_replicas_are_in_the_named_cluster_or_in_the_first_that_fits() {
        let (ssd, mut servers) = (strings(&["ssd"]), untagged());
        servers[1..].iter_mut().for_each(|server| server.cluster = "west");
        servers[3].tags = &ssd;
        assert_eq!(fresh(&config(1, &[]), &servers), ["a"]);
        assert_eq!(fresh(&config(1, &["ssd"]), &servers), ["d"]);
        assert_eq!(fresh(&config(3, &[]), &servers), ["bcd"]);
        assert_eq!(fresh(&config(4, &[]), &servers), ["refused"]);
        let in_cluster = |name: &str, keep| {
            let mut config = config(1, &[]);
            config.placement.cluster = name.into();
            outcomes(&config, None, (keep, &[]), &servers)
        };
        assert_eq!(in_cluster("west", &["a"]), ["b", "c", "d"]);
        assert_eq!(in_cluster("north", &[]), ["refused"]);
    }

    #[test]
    fn replicas_get_different_unique_tags() {
        let tags = [&["az:1"][..], &["az:1"], &["az:2"], &[]].map(strings);
        let mut servers = untagged();
        servers.iter_mut().zip(&tags).for_each(|(server, tags)| server.tags = tags);
        let unique = |config, keep| outcomes(&config, Some("az:"), (keep, &[]), &servers);
        assert_eq!(unique(config(2, &[]), &[]), ["ac", "bc"]);
        assert_eq!(unique(config(2, &[]), &["b"]), ["bc"]);
        assert_eq!(unique(config(3, &[]), &[]), ["refused, server tag not unique"]);
        assert_eq!(unique(config(2, &["az:1"]), &[]), ["ab"]);
    }

    #[test]
    fn a_new_replica_needs_room_and_a_free_group() {
        let mut servers = untagged();
        servers[0].available = 999;
        (servers[1].groups, servers[1].max_groups) = (2, Some(2));
        let sized = |replicas| StreamConfig { max_bytes: 1000, ..config(replicas, &[]) };
        assert_eq!(fresh(&sized(2), &servers), ["cd"]);
        assert_eq!(fresh(&sized(1), &servers), ["b", "c", "d"]);
        assert_eq!(
            fresh(&sized(3), &servers),
            ["refused, insufficient storage, miscellaneous issue"]
        );
        assert_eq!(outcomes(&sized(4), None, (&["a", "b"], &[]), &servers), ["abcd"]);
    }

    #[test]
    fn offline_servers_are_a_last_resort_and_a_minority() {
        let mut servers = untagged();
        (servers[0].is_online, servers[1].is_leaving) = (false, true);
        assert_eq!(fresh(&config(2, &[]), &servers), ["cd"]);
        assert_eq!(fresh(&config(3, &[]), &servers), ["acd", "bcd"]);
        assert_eq!(fresh(&config(4, &[]), &servers), ["refused, peer offline"]);
        assert_eq!(fresh(&config(1, &[]), &servers[..2]), ["refused, peer offline"]);
    }

    #[test]
    fn members_are_kept_in_order_unless_excluded_or_unfit() {
        let ssd = strings(&["ssd"]);
        let mut servers = untagged();
        (servers[1].tags, servers[3].tags, servers[2].is_online) = (&ssd, &ssd, false);
        let change = |config, keep, exclude| outcomes(&config, None, (keep, exclude), &servers);
        assert_eq!(change(config(1, &[]), &["b", "a", "c"], &[]), ["b"]);
        assert_eq!(change(config(3, &[]), &["a", "b", "c"], &["a"]), ["bcd"]);
        assert_eq!(change(config(2, &[]), &["gone", "c"], &["a", "b"]), ["cd"]);
        assert_eq!(change(config(2, &["ssd"]), &["a", "b"], &[]), ["bd"]);
        assert_eq!(change(config(4, &[]), &["a", "b", "c", "d"], &["a"]), ["refused"]);
    }
}
