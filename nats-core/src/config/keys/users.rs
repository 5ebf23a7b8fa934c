//! Users and their permissions, in the `authorization` block or in an account.

use alloc::string::String;
use alloc::vec::Vec;
use core::num::NonZeroU32;

use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{
    ConfigError, ConnectionType, Credential, Permissions, Responses, Rules, Secret, User, Warning,
};

/// A user block before validation of its credentials, which needs all keys.
pub(super) struct RawUser {
    user: User,
    password: Option<Secret>,
    nkey: Option<String>,
}

pub(super) const USER: Table<RawUser> = Table(&[&[
    Key::new(&["user", "username"], |raw, value, _| {
        raw.user.name = value.string()?.into();
        Ok(())
    }),
    Key::new(&["password", "pass"], |raw, value, _| {
        raw.password = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["nkey"], |raw, value, _| {
        raw.nkey = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["permissions", "permission", "authorization"], |raw, value, warnings| {
        raw.user.permissions = Some(permissions(value, warnings)?);
        Ok(())
    }),
    Key::new(&["allowed_connection_types", "connection_types", "clients"], |raw, value, _| {
        raw.user.connection_types = value.one_or_many(|item| {
            ConnectionType::from_name(item.string()?)
                .ok_or_else(|| item.error("unknown connection type"))
        })?;
        Ok(())
    }),
    Key::new(&["max_connections", "max_conn"], |raw, value, _| {
        raw.user.max_connections = value.limit()?;
        Ok(())
    }),
    Key::new(&["max_publish_rate"], |raw, value, _| {
        raw.user.max_publish_rate = NonZeroU32::new(value.integer_in(0..=u32::MAX)?);
        Ok(())
    }),
    Key::new(&["proxy_required"], |raw, value, _| {
        raw.user.proxy_required = value.bool()?;
        Ok(())
    }),
]]);

pub(super) const PERMISSIONS: Table<Permissions> = Table(&[&[
    Key::new(&["publish", "pub", "import"], |permissions, value, warnings| {
        permissions.publish = rules(value, warnings)?;
        Ok(())
    }),
    Key::new(&["subscribe", "sub", "export"], |permissions, value, warnings| {
        permissions.subscribe = rules(value, warnings)?;
        Ok(())
    }),
    Key::new(&["allow_responses", "publish_allow_responses"], |permissions, value, warnings| {
        permissions.responses = match value.bool() {
            Ok(allowed) => allowed.then(Responses::default),
            Err(_) => Some(RESPONSES.read(Responses::default(), value, warnings)?),
        };
        Ok(())
    }),
]]);

pub(super) const RULES: Table<Rules> = Table(&[&[
    Key::new(&["allow"], |rules, value, warnings| {
        rules.allow = allow_list(value, warnings)?;
        Ok(())
    }),
    Key::new(&["deny"], |rules, value, _| {
        rules.deny = value.strings()?;
        Ok(())
    }),
]]);

/// Zero keeps the default, and a negative value means unlimited.
pub(super) const RESPONSES: Table<Responses> = Table(&[&[
    Key::new(&["max", "max_msgs", "max_messages", "max_responses"], |responses, value, _| {
        match value.integer()? {
            0 => {}
            max => responses.max = u32::try_from(max).ok(),
        }
        Ok(())
    }),
    Key::new(&["expires", "expiration", "ttl"], |responses, value, _| {
        if value.string()?.starts_with('-') {
            responses.expires = None;
        } else if !value.seconds()?.is_zero() {
            responses.expires = Some(value.seconds()?);
        }
        Ok(())
    }),
]]);

pub(super) fn users(list: &Value, warnings: &mut Vec<Warning>) -> Result<Vec<User>, ConfigError> {
    list.list_of(|block| {
        let blank = RawUser { user: User::with_password("", ""), password: None, nkey: None };
        let RawUser { mut user, password, nkey } = USER.read(blank, block, warnings)?;
        match nkey {
            None => user.credential = Credential::Password(password.unwrap_or_default()),
            Some(key) if user.name.is_empty() && password.is_none() => {
                (user.name, user.credential) = (key, Credential::NKey);
            }
            Some(_) => return Err(block.error("Nkey users do not take usernames or passwords")),
        }
        user.check().map_err(|reason| block.error(reason))?;
        Ok(user)
    })
}

pub(super) fn permissions(
    block: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Permissions, ConfigError> {
    let permissions = PERMISSIONS.read(Permissions::default(), block, warnings)?;
    permissions.check().map_err(|reason| block.error(reason))?;
    Ok(permissions)
}

/// Reads a block with `allow` and `deny`, or just the allowed subjects.
fn rules(value: &Value, warnings: &mut Vec<Warning>) -> Result<Rules, ConfigError> {
    match value.kind {
        ValueKind::Block(_) => RULES.read(Rules::default(), value, warnings),
        _ => Ok(Rules { allow: allow_list(value, warnings)?, deny: Vec::new() }),
    }
}

fn allow_list(value: &Value, warnings: &mut Vec<Warning>) -> Result<Vec<String>, ConfigError> {
    let allowed = value.strings()?;
    if allowed.is_empty() {
        let advice = "an empty list restricts nothing; to allow nothing, write deny: \">\"";
        warnings.push(value.position.warning(advice));
    }
    Ok(allowed)
}
