//! The `proxies` block, and the `proxy` block of a leaf remote.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::config::table::{Key, Table};
use crate::config::value::Value;
use crate::config::{ConfigError, HttpProxy, Options, Secret, ServerUrl, Warning, validate};

pub(super) const KEYS: &[Key<Options>] = &[Key::new(&["proxies"], |options, value, warnings| {
    BLOCK.apply(&mut options.trusted_proxies, value, warnings)
})];

pub(super) const BLOCK: Table<Vec<String>> =
    Table(&[&[Key::new(&["trusted"], |keys, value, warnings| {
        *keys = value.list_of(|block| {
            let key = TRUSTED.read(String::new(), block, warnings)?;
            validate::check_proxy_key(&key).map(|()| key).map_err(|reason| block.error(reason))
        })?;
        Ok(())
    })]]);

pub(super) const TRUSTED: Table<String> =
    Table(&[&[Key::new(&["key", "public_key"], |key, value, _| {
        *key = value.string()?.into();
        Ok(())
    })]]);

/// A `proxy` block before validation, which needs all keys.
#[derive(Default)]
pub(super) struct RawHttpProxy {
    url: Option<ServerUrl>,
    username: Option<Secret>,
    password: Option<Secret>,
    timeout: Option<Duration>,
}

pub(super) const HTTP_PROXY: Table<RawHttpProxy> = Table(&[&[
    Key::new(&["url"], |raw, value, _| {
        let invalid = |_| value.error("expected a URL such as http://host:port");
        raw.url =
            value.non_empty::<String>()?.map(|url| url.parse().map_err(invalid)).transpose()?;
        Ok(())
    }),
    Key::new(&["username"], |raw, value, _| {
        raw.username = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["password"], |raw, value, _| {
        raw.password = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["timeout"], |raw, value, warnings| {
        raw.timeout = Some(value.duration(warnings)?).filter(|time| !time.is_zero());
        Ok(())
    }),
]]);

/// Reads a remote's `proxy` block. Without a URL, there is no proxy.
pub(super) fn http_proxy(
    block: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Option<HttpProxy>, ConfigError> {
    let RawHttpProxy { url, username, password, timeout } =
        HTTP_PROXY.read(RawHttpProxy::default(), block, warnings)?;
    let Some(mut url) = url else {
        warnings.push(block.position.warning("has no url, so the hub is dialled directly"));
        return Ok(None);
    };
    match (username, password) {
        (Some(user), Some(password)) => (url.user, url.password) = (user, Some(password)),
        (None, None) => {}
        _ => return Err(block.error("username and password must both be set, or neither")),
    }
    if url.scheme == "https" {
        let text = "as in nats-server, the request to the proxy is sent without TLS";
        warnings.push(block.position.warning(text));
    }
    let proxy = HttpProxy { url, timeout };
    proxy.check().map(|()| Some(proxy)).map_err(|reason| block.error(reason))
}
