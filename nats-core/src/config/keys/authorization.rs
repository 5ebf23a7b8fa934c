//! The `authorization` block.

use alloc::format;
use core::time::Duration;

use super::unless_zero;
use crate::config::table::{Key, Table};
use crate::config::value::Value;
use crate::config::{Authorization, ConfigError, Options, Secret, validate};

/// A timeout above this is most likely `1m` without its quotes, which is a million seconds.
const LONG_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) const KEYS: &[Key<Options>] =
    &[Key::new(&["authorization"], |options, value, warnings| {
        let mut auth = Authorization::default();
        BLOCK.apply(&mut auth, value, warnings)?;
        validate::credentials(&auth).map_err(|why| value.error(why))?;
        if auth.password.is_some() && auth.user.is_none() {
            warnings.push(value.position.warning("a password has no effect without a user"));
        }
        options.authorization = auth;
        Ok(())
    })];

pub(super) const BLOCK: Table<Authorization> = Table(&[BLOCK_KEYS]);

const BLOCK_KEYS: &[Key<Authorization>] = &[
    Key::new(&["token"], |auth, value, _| {
        auth.token = secret(value)?;
        Ok(())
    }),
    Key::new(&["user", "username"], |auth, value, _| {
        auth.user = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["password", "pass"], |auth, value, _| {
        auth.password = secret(value)?;
        Ok(())
    }),
    Key::new(&["timeout"], |auth, value, warnings| {
        let time = value.seconds()?;
        if time > LONG_TIMEOUT {
            let advice = format!("{time:?} is long; a duration such as \"1m\" needs its quotes");
            warnings.push(value.position.warning(advice));
        }
        auth.timeout = unless_zero(time, Authorization::default().timeout);
        Ok(())
    }),
    Key::unsupported(&["users"]),
    Key::unsupported(&["default_permissions", "default_permission", "permissions"]),
    Key::unsupported(&["auth_callout", "auth_hook"]),
    Key::unsupported(&["proxy_required"]),
];

fn secret(value: &Value) -> Result<Option<Secret>, ConfigError> {
    let secret = value.non_empty()?;
    secret.iter().try_for_each(validate::plain_secret).map_err(|why| value.error(why))?;
    Ok(secret)
}
