//! The `cluster` block.

use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use super::{authorization, tls, users};
use crate::config::table::{Key, Table};
use crate::config::value::Value;
use crate::config::{
    Authorization, Cluster, ConfigError, Permissions, ServerUrl, Tls, Warning, advertise, cluster,
};

pub(super) const BLOCK: Table<Cluster> = Table(&[BLOCK_KEYS]);

const BLOCK_KEYS: &[Key<Cluster>] = &[
    Key::new(&["name"], |cluster, value, _| {
        cluster.name = value.non_empty()?;
        cluster
            .name
            .iter()
            .try_for_each(|name| cluster::check_name(name))
            .map_err(|reason| value.error(reason))
    }),
    Key::new(&["listen"], |cluster, value, _| {
        let (host, port) = value.host_port()?;
        if let Some(host) = host {
            cluster.host = host.into();
        }
        cluster.port = port.number();
        Ok(())
    }),
    Key::new(&["host", "net"], |cluster, value, _| {
        cluster.host = value.non_empty()?.unwrap_or(Cluster::default().host);
        Ok(())
    }),
    Key::new(&["port"], |cluster, value, _| {
        cluster.port = value.port()?.number();
        Ok(())
    }),
    Key::new(&["advertise", "cluster_advertise"], |cluster, value, _| {
        cluster.advertise = value.non_empty()?;
        let address = cluster.advertise.as_deref();
        address.map_or(Ok(()), advertise::check).map_err(|reason| value.error(reason))
    }),
    Key::new(&["no_advertise"], |cluster, value, _| {
        cluster.no_advertise = value.bool()?;
        Ok(())
    }),
    Key::new(&["routes"], |cluster, value, _| {
        cluster.routes = value.list_of(|item| {
            let url = server_url(item)?;
            cluster::check_route_url(&url).map(|()| url).map_err(|reason| item.error(reason))
        })?;
        Ok(())
    }),
    Key::new(&["authorization"], read_authorization),
    Key::new(&["permissions"], |cluster, value, warnings| {
        cluster.permissions = Some(for_routes(users::permissions(value, warnings)?, value)?);
        Ok(())
    }),
    Key::new(&["tls"], |cluster, value, warnings| {
        cluster.tls = Some(tls_block(value, warnings)?);
        Ok(())
    }),
    Key::new(&["connect_retries"], |cluster, value, _| {
        cluster.connect_retries = retries(value)?;
        Ok(())
    }),
    Key::new(&["connect_backoff"], |cluster, value, _| {
        cluster.connect_backoff = value.bool()?;
        Ok(())
    }),
    Key::new(&["ping_interval"], |cluster, value, warnings| {
        cluster.ping_interval = optional_duration(value, warnings)?;
        Ok(())
    }),
    Key::new(&["ping_max"], |cluster, value, _| {
        cluster.ping_max = Some(value.integer_in(0..=u32::MAX)?).filter(|&max| max > 0);
        Ok(())
    }),
    Key::new(&["write_deadline"], |cluster, value, warnings| {
        cluster.write_deadline = optional_duration(value, warnings)?;
        Ok(())
    }),
    Key::new(&["write_timeout"], |cluster, value, _| {
        cluster.write_timeout = super::listener::write_timeout(value)?;
        Ok(())
    }),
    Key::go_only(&["pool_size"]),
    Key::go_only(&["accounts"]),
    Key::go_only(&["compression"]),
];

pub(super) fn server_url(value: &Value) -> Result<ServerUrl, ConfigError> {
    value.string()?.parse().map_err(|_| value.error(ServerUrl::EXPECTED))
}

/// Reads a `tls` block that is also used to dial.
pub(super) fn tls_block(block: &Value, warnings: &mut Vec<Warning>) -> Result<Tls, ConfigError> {
    let tls = tls::BLOCK.read(Tls::default(), block, warnings)?;
    if tls.insecure {
        let text = "the certificates of dialled servers will not be verified";
        warnings.push(block.position.warning(text));
    }
    Ok(tls)
}

pub(super) fn retries(value: &Value) -> Result<u32, ConfigError> {
    Ok(value.integer()?.max(0).try_into().unwrap_or(u32::MAX))
}

/// Reads the `authorization` of the block `owner`, which has at most one user and its password.
pub(super) fn single_user(
    owner: &str,
    block: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Authorization, ConfigError> {
    let auth = authorization::BLOCK.read(Authorization::default(), block, warnings)?;
    let unsupported = [
        (!auth.users.is_empty(), "allow multiple users"),
        (auth.token.is_some(), "support tokens"),
        (auth.callout.is_some(), "support callouts"),
    ];
    match unsupported.into_iter().find(|(is_set, _)| *is_set) {
        Some((_, what)) => Err(block.error(format!("{owner} authorization does not {what}"))),
        None => Ok(auth),
    }
}

fn read_authorization(
    cluster: &mut Cluster,
    block: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<(), ConfigError> {
    let auth = single_user("cluster", block, warnings)?;
    if let Some(permissions) = auth.default_permissions {
        warnings.push(block.position.warning("permissions belong in the cluster block itself"));
        cluster.permissions.get_or_insert(for_routes(permissions, block)?);
    }
    if auth.proxy_required {
        warnings.push(block.position.warning("proxy_required has no effect on routes"));
    }
    (cluster.user, cluster.password) = (auth.user, auth.password);
    cluster.auth_timeout = auth.timeout;
    Ok(())
}

fn for_routes(permissions: Permissions, block: &Value) -> Result<Permissions, ConfigError> {
    cluster::check_permissions(&permissions)
        .map(|()| permissions)
        .map_err(|reason| block.error(reason))
}

pub(super) fn optional_duration(
    value: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Option<Duration>, ConfigError> {
    Ok(Some(value.duration(warnings)?).filter(|time| !time.is_zero()))
}
