//! The `authorization` block.

use alloc::format;
use core::time::Duration;

use super::{callout, users};
use crate::config::table::{Key, Table};
use crate::config::{Authorization, Options, validate};

/// A timeout above this is most likely `1m` without its quotes, which is a million seconds.
const LONG_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) const KEYS: &[Key<Options>] =
    &[Key::new(&["authorization"], |options, value, warnings| {
        let mut auth = Authorization::default();
        BLOCK.apply(&mut auth, value, warnings)?;
        validate::check_credentials(&auth).map_err(|reason| value.error(reason))?;
        if auth.password.is_some() && auth.user.is_none() {
            warnings.push(value.position.warning("a password has no effect without a user"));
        }
        if auth.proxy_required && auth.user.is_none() && auth.token.is_none() {
            let text =
                "proxy_required applies only to a token or a single user; set it on each user";
            warnings.push(value.position.warning(text));
        }
        auth.is_bare_block = !auth.is_declared();
        options.authorization = auth;
        Ok(())
    })];

pub(super) const BLOCK: Table<Authorization> = Table(&[SHARED_KEYS, BLOCK_KEYS]);

/// The shared credentials and the timeout, which are the only keys of the WebSocket listener's
/// `authorization` block.
pub(super) const SHARED_KEYS: &[Key<Authorization>] = &[
    Key::new(&["token"], |auth, value, _| {
        auth.token = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["user", "username"], |auth, value, _| {
        auth.user = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["password", "pass"], |auth, value, _| {
        auth.password = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["timeout"], |auth, value, warnings| {
        let time = value.seconds()?;
        if time > LONG_TIMEOUT {
            let advice = format!("{time:?} is long; a duration such as \"1m\" needs its quotes");
            warnings.push(value.position.warning(advice));
        }
        auth.timeout = Some(time).filter(|time| !time.is_zero());
        Ok(())
    }),
];

const BLOCK_KEYS: &[Key<Authorization>] = &[
    Key::new(&["users"], |auth, value, warnings| {
        auth.users = users::users(value, warnings)?;
        Ok(())
    }),
    Key::new(
        &["default_permissions", "default_permission", "permissions"],
        |auth, value, warnings| {
            auth.default_permissions = Some(users::permissions(value, warnings)?);
            Ok(())
        },
    ),
    Key::new(&["auth_callout", "auth_hook"], |auth, value, warnings| {
        auth.callout = Some(callout::callout(value, warnings)?);
        Ok(())
    }),
    Key::new(&["proxy_required"], |auth, value, _| {
        auth.proxy_required = value.bool()?;
        Ok(())
    }),
];
