//! Converts the permissions in a user JWT, or in a signing key's scope, to [`Permissions`].

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::config::{ConnectionType, Permissions, Responses, Rules};
use crate::jwt::{
    PermissionClaims, ResponseClaims, RuleClaims, UserPermissionLimits, is_allowed_subject, limit,
};
use crate::subject::is_well_formed;

/// Returns `None` if the claims set no permissions.
pub(crate) fn to_permissions(claims: &PermissionClaims) -> Option<Permissions> {
    let defaults = Responses::default();
    let responses = claims.resp.as_ref().map(|&ResponseClaims { max, ttl }| Responses {
        max: if max == 0 { defaults.max } else { limit(max) },
        expires: if ttl == 0 { defaults.expires } else { limit(ttl).map(Duration::from_nanos) },
    });
    let (publish, subscribe) = (to_rules(&claims.publish, 1), to_rules(&claims.subscribe, 2));
    Some(Permissions { publish, subscribe, responses }).filter(|it| *it != Permissions::default())
}

/// Converts allow and deny lists, without the entries that are valid in a JWT but match nothing.
/// `max_words` is 2 if an entry may have a queue group, else 1.
fn to_rules(claims: &RuleClaims, max_words: usize) -> Rules {
    let is_kept = |entry: &&String| {
        let is_allowed = entry.splitn(max_words, ' ').all(is_allowed_subject);
        // Split at any white space, so that a stray line break does not disable a deny entry.
        let can_match = entry.split_ascii_whitespace().all(is_well_formed);
        !is_allowed || can_match || entry.contains("{{")
    };
    let [allow, mut deny]: [Vec<_>; 2] =
        [&claims.allow, &claims.deny].map(|list| list.iter().filter(is_kept).cloned().collect());
    // An empty allow list would allow everything.
    if allow.is_empty() && !claims.allow.is_empty() {
        deny.push(">".into());
    }
    Rules { allow, deny }
}

/// Whether the JWT allows connections of this type. Unknown type names match nothing.
pub(crate) fn allows_connection_type(
    permission_limits: &UserPermissionLimits,
    kind: ConnectionType,
) -> bool {
    let names = &permission_limits.allowed_connection_types;
    names.is_empty() || names.iter().any(|name| ConnectionType::from_name(name) == Some(kind))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_permissions_that_match_nothing_are_left_out() {
        let deny = r#"{"deny":["a\n","b\tq","c q","d.>.x","e.>.x q","f q.>.x"]}"#;
        let json = alloc::format!(r#"{{"pub":{deny},"sub":{deny}}}"#);
        let claims = serde_json::from_str::<UserPermissionLimits>(&json).unwrap().permissions;
        let Permissions { publish, subscribe, .. } = to_permissions(&claims).unwrap();
        assert_eq!(subscribe.deny, ["a\n", "b\tq", "c q"]);
        // A publish permission cannot have a queue group, so these entries are kept, and the user
        // is refused.
        assert_eq!(publish.deny, ["a\n", "b\tq", "c q", "e.>.x q", "f q.>.x"]);
    }
}
