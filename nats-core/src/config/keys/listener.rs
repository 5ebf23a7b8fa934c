//! The client listener, and the limits on its connections.

use super::unless_zero;
use crate::config::table::Key;
use crate::config::validate::{self, MAX_LENGTH};
use crate::config::value::Value;
use crate::config::{ConfigError, Options, WriteTimeout, advertise};

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["listen"], |options, value, _| {
        let (host, port) = value.host_port()?;
        if let Some(host) = host {
            options.host = host.into();
        }
        options.port = port.number().unwrap_or(Options::default().port);
        Ok(())
    }),
    Key::new(&["host", "net"], |options, value, _| {
        options.host = value.non_empty()?.unwrap_or(Options::default().host);
        Ok(())
    }),
    Key::new(&["port"], |options, value, _| {
        options.port = value.port()?.number().unwrap_or(Options::default().port);
        Ok(())
    }),
    Key::new(&["server_name"], |options, value, _| {
        validate::check_server_name(value.string()?).map_err(|reason| value.error(reason))?;
        options.server_name = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["max_payload"], |options, value, _| {
        let bytes = value.integer_in(0..=MAX_LENGTH)?;
        options.max_payload = unless_zero(bytes, Options::default().max_payload);
        Ok(())
    }),
    Key::new(&["max_control_line"], |options, value, _| {
        let bytes = value.integer_in(0..=MAX_LENGTH)?;
        options.max_control_line = unless_zero(bytes, Options::default().max_control_line);
        Ok(())
    }),
    Key::new(&["max_connections", "max_conn"], |options, value, _| {
        // Unlike other limits, zero or less refuses every client.
        options.max_connections = usize::try_from(value.integer()?.max(0)).unwrap_or(usize::MAX);
        Ok(())
    }),
    Key::new(&["max_subscriptions", "max_subs"], |options, value, _| {
        options.max_subscriptions = value.limit()?;
        Ok(())
    }),
    Key::new(&["max_pending"], |options, value, _| {
        options.max_pending = unless_zero(value.size()?, Options::default().max_pending);
        Ok(())
    }),
    Key::new(&["max_pending_total"], |options, value, _| {
        options.max_pending_total = Some(value.size()?).filter(|&bytes| bytes > 0);
        Ok(())
    }),
    Key::new(&["write_deadline"], |options, value, warnings| {
        let time = value.duration(warnings)?;
        options.write_deadline = unless_zero(time, Options::default().write_deadline);
        Ok(())
    }),
    Key::new(&["ping_interval"], |options, value, warnings| {
        let time = value.duration(warnings)?;
        options.ping_interval = unless_zero(time, Options::default().ping_interval);
        Ok(())
    }),
    Key::new(&["ping_max"], |options, value, _| {
        options.ping_max =
            unless_zero(value.integer_in(0..=u32::MAX)?, Options::default().ping_max);
        Ok(())
    }),
    Key::new(&["no_header_support"], |options, value, _| {
        options.headers = !value.bool()?;
        Ok(())
    }),
    Key::new(&["client_advertise"], |options, value, _| {
        options.client_advertise = value.non_empty()?;
        let address = options.client_advertise.as_deref();
        address.map_or(Ok(()), advertise::check).map_err(|reason| value.error(reason))
    }),
    Key::new(&["max_subscription_tokens", "max_sub_tokens"], |options, value, _| {
        options.max_subscription_tokens = Some(value.integer_in(1..=255)?);
        Ok(())
    }),
    Key::new(&["write_timeout"], |options, value, _| {
        options.write_timeout = write_timeout(value)?;
        Ok(())
    }),
    Key::new(&["no_fast_producer_stall"], |options, value, _| {
        options.no_fast_producer_stall = value.bool()?;
        Ok(())
    }),
];

pub(super) fn write_timeout(value: &Value) -> Result<Option<WriteTimeout>, ConfigError> {
    match value.string()? {
        "default" => Ok(None),
        "close" => Ok(Some(WriteTimeout::Close)),
        "retry" => Ok(Some(WriteTimeout::Retry)),
        _ => Err(value.error("must be \"default\", \"close\" or \"retry\"")),
    }
}
