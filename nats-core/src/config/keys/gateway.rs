//! The `gateway` block.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::vec::Vec;

use super::routes::{self, optional_duration};
use crate::config::table::{Key, Table};
use crate::config::value::Value;
use crate::config::{ConfigError, Gateway, RemoteGateway, ServerUrl, Warning, advertise, gateway};

pub(super) fn read_block(
    gateway: &mut Gateway,
    block: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<(), ConfigError> {
    Table(&[BLOCK_KEYS]).apply(gateway, block, warnings)?;
    if gateway.name.is_none() && gateway.port.is_none() && *gateway != Gateway::default() {
        warnings.push(block.position.warning("has no effect without a name and a port"));
    }
    Ok(())
}

const BLOCK_KEYS: &[Key<Gateway>] = &[
    Key::new(&["name"], |gateway, value, _| {
        gateway.name = value.non_empty()?;
        let name = gateway.name.as_deref();
        name.map_or(Ok(()), gateway::check_name).map_err(|reason| value.error(reason))
    }),
    Key::new(&["listen"], |gateway, value, _| {
        let (host, port) = value.host_port()?;
        if let Some(host) = host {
            gateway.host = host.into();
        }
        gateway.port = port.number();
        Ok(())
    }),
    Key::new(&["host", "net"], |gateway, value, _| {
        gateway.host = value.non_empty()?.unwrap_or(Gateway::default().host);
        Ok(())
    }),
    Key::new(&["port"], |gateway, value, _| {
        gateway.port = value.port()?.number();
        Ok(())
    }),
    Key::new(&["advertise"], |gateway, value, _| {
        gateway.advertise = value.non_empty()?;
        let address = gateway.advertise.as_deref();
        address.map_or(Ok(()), advertise::check).map_err(|reason| value.error(reason))
    }),
    Key::new(&["gateways"], read_remotes),
    Key::new(&["reject_unknown", "reject_unknown_cluster"], |gateway, value, _| {
        gateway.reject_unknown = value.bool()?;
        Ok(())
    }),
    Key::new(&["authorization"], |gateway, value, warnings| {
        let auth = routes::single_user("gateway", value, warnings)?;
        if auth.default_permissions.is_some() {
            warnings.push(value.position.warning("permissions have no effect on gateways"));
        }
        if auth.proxy_required {
            warnings.push(value.position.warning("proxy_required has no effect on gateways"));
        }
        (gateway.user, gateway.password) = (auth.user, auth.password);
        gateway.auth_timeout = auth.timeout;
        Ok(())
    }),
    Key::new(&["tls"], |gateway, value, warnings| {
        gateway.tls = Some(routes::tls_block(value, warnings)?);
        Ok(())
    }),
    Key::new(&["connect_retries"], |gateway, value, _| {
        gateway.connect_retries = routes::retries(value)?;
        Ok(())
    }),
    Key::new(&["connect_backoff"], |gateway, value, _| {
        gateway.connect_backoff = value.bool()?;
        Ok(())
    }),
    Key::new(&["write_deadline"], |gateway, value, warnings| {
        gateway.write_deadline = optional_duration(value, warnings)?;
        Ok(())
    }),
    Key::new(&["write_timeout"], |gateway, value, _| {
        gateway.write_timeout = super::listener::write_timeout(value)?;
        Ok(())
    }),
];

const REMOTE_KEYS: &[Key<RemoteGateway>] = &[
    Key::new(&["name"], |remote, value, _| {
        remote.name = value.string()?.into();
        Ok(())
    }),
    Key::new(&["url"], |remote, value, _| {
        remote.urls.push(url(value)?);
        Ok(())
    }),
    Key::new(&["urls"], |remote, value, _| {
        remote.urls.extend(value.list_of(url)?);
        Ok(())
    }),
    Key::new(&["tls"], |remote, value, warnings| {
        remote.tls = Some(routes::tls_block(value, warnings)?);
        Ok(())
    }),
];

fn read_remotes(
    gateway: &mut Gateway,
    list: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<(), ConfigError> {
    let mut names = BTreeSet::new();
    gateway.remotes = list.list_of(|item| {
        let remote = Table(&[REMOTE_KEYS]).read(RemoteGateway::new("", []), item, warnings)?;
        remote.check().map_err(|reason| item.error(reason))?;
        if !names.insert(remote.name.clone()) {
            let text = format!("replaces the earlier entry for {:?}", remote.name);
            warnings.push(item.position.warning(text));
        }
        Ok(remote)
    })?;
    Ok(())
}

fn url(value: &Value) -> Result<ServerUrl, ConfigError> {
    let url = routes::server_url(value)?;
    gateway::check_url(&url).map(|()| url).map_err(|reason| value.error(reason))
}
