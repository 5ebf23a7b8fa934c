//! The `auth_callout` block.

use alloc::vec::Vec;

use crate::config::table::{Key, Table};
use crate::config::value::Value;
use crate::config::{Account, AuthCallout, ConfigError, Warning};

pub(super) const CALLOUT: Table<AuthCallout> = Table(&[&[
    Key::new(&["issuer"], |callout, value, _| {
        callout.issuer = value.string()?.into();
        Ok(())
    }),
    Key::new(&["account", "acc"], |callout, value, _| {
        callout.account = value.non_empty()?.unwrap_or(Account::GLOBAL.into());
        Ok(())
    }),
    Key::new(&["auth_users", "users"], |callout, value, _| {
        callout.auth_users = value.strings()?;
        Ok(())
    }),
    Key::new(&["xkey", "key"], |callout, value, _| {
        callout.xkey = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["allowed_accounts"], |callout, value, _| {
        callout.allowed_accounts = value.strings()?;
        Ok(())
    }),
]]);

pub(super) fn callout(
    block: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<AuthCallout, ConfigError> {
    let callout = CALLOUT.read(AuthCallout::new("", Vec::new()), block, warnings)?;
    callout.check().map_err(|reason| block.error(reason))?;
    Ok(callout)
}
