//! A naive model of permissions and imports, which compares patterns by trying sample subjects.

use nats_core::config::{Account, Import, Permissions, Rules, ShareKind};

pub(crate) fn matches(pattern: &str, subject: &str) -> bool {
    match (pattern.split_once('.'), subject.split_once('.')) {
        _ if pattern == ">" => true,
        (None, None) => pattern == "*" || pattern == subject,
        (Some((pattern_token, pattern)), Some((subject_token, subject))) => {
            matches(pattern_token, subject_token) && matches(pattern, subject)
        }
        _ => false,
    }
}

/// Whether `wide` matches every subject that `narrow` matches. No pattern contains the token `z`.
pub(crate) fn covers(wide: &str, narrow: &str) -> bool {
    let fixed = narrow.replace('*', "z");
    ["z", "z.z", "z.z.z"].iter().all(|rest| matches(wide, &fixed.replace('>', rest)))
}

/// The patterns of the permission entries that apply to `queue`, and whether each names a queue.
fn entries<'a>(list: &'a [String], queue: Option<&str>) -> Vec<(&'a str, bool)> {
    let entry = |entry: &'a String| match entry.split_once(' ') {
        None => Some((entry.as_str(), false)),
        Some((pattern, named)) => matches(named, queue?).then_some((pattern, true)),
    };
    list.iter().filter_map(entry).collect()
}

fn list_covers(list: &[String], pattern: &str, queue: Option<&str>) -> bool {
    entries(list, queue).iter().any(|(entry, _)| covers(entry, pattern))
}

pub(crate) fn may_publish(Permissions { publish, .. }: &Permissions, subject: &str) -> bool {
    (publish.allow.is_empty() || list_covers(&publish.allow, subject, None))
        && !list_covers(&publish.deny, subject, None)
}

pub(crate) fn may_subscribe(permissions: &Permissions, pattern: &str, queue: Option<&str>) -> bool {
    let Rules { allow, deny, .. } = &permissions.subscribe;
    let mut for_queues = allow.iter().filter_map(|entry| entry.split_once(' '));
    let groups_are_named = queue.is_some() && for_queues.any(|(entry, _)| covers(entry, pattern));
    let allowed = entries(allow, queue)
        .iter()
        .any(|&(entry, named)| covers(entry, pattern) && (named || !groups_are_named));
    (allow.is_empty() || allowed) && !list_covers(deny, pattern, queue)
}

pub(crate) fn may_receive(permissions: &Permissions, subject: &str, queue: Option<&str>) -> bool {
    !list_covers(&permissions.subscribe.deny, subject, queue)
}

/// The prefix that `import` adds. A generated import adds either nothing or one token.
fn prefix(import: &Import) -> &str {
    import.to.strip_suffix(&import.subject).unwrap()
}

/// Each account that a message published in `origin` reaches, with the message's subject there.
pub(crate) fn destinations(
    accounts: &[Account],
    origin: &str,
    subject: &str,
) -> Vec<(String, String)> {
    let mut found = follow_service_imports(accounts, origin, subject);
    for importer in accounts {
        let streams = importer.imports.iter().filter(|import| import.kind == ShareKind::Stream);
        for import in streams.filter(|it| it.account == origin && matches(&it.subject, subject)) {
            found.push((importer.name.clone(), format!("{}{subject}", prefix(import))));
        }
    }
    found
}

fn follow_service_imports(
    accounts: &[Account],
    account: &str,
    subject: &str,
) -> Vec<(String, String)> {
    let mut found = vec![(account.to_owned(), subject.to_owned())];
    let imports = &accounts.iter().find(|it| it.name == account).unwrap().imports;
    for import in
        imports.iter().filter(|it| it.kind == ShareKind::Service && matches(&it.to, subject))
    {
        found.extend(follow_service_imports(
            accounts,
            &import.account,
            &subject[prefix(import).len()..],
        ));
    }
    found
}
