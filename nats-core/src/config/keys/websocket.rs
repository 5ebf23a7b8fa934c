//! The WebSocket listener.

use alloc::string::String;

use super::{authorization, tls, unless_zero};
use crate::config::origin::check_allowed_origin;
use crate::config::table::{Key, Table};
use crate::config::value::{Entry, Port};
use crate::config::websocket::check_response_header;
use crate::config::{Authorization, ConfigError, Options, WebSocket, WebSocketAuthorization};

pub(super) const KEYS: &[Key<Options>] =
    &[Key::new(&["websocket", "ws"], |options, value, warnings| {
        let mut raw = RawWebSocket { port: Port::Unset, settings: WebSocket::default() };
        BLOCK.apply(&mut raw, value, warnings)?;
        options.websocket = raw.port.number().map(|port| WebSocket { port, ..raw.settings });
        match &options.websocket {
            Some(websocket) => websocket.check().map_err(|reason| value.error(reason))?,
            None => warnings.push(value.position.warning("has no effect without a port")),
        }
        Ok(())
    })];

/// A `websocket` block before validation. Without a port, the listener stays off.
pub(super) struct RawWebSocket {
    port: Port,
    settings: WebSocket,
}

pub(super) const BLOCK: Table<RawWebSocket> = Table(&[LISTENER_KEYS, CREDENTIAL_KEYS]);

const LISTENER_KEYS: &[Key<RawWebSocket>] = &[
    Key::new(&["listen"], |raw, value, _| {
        let (host, port) = value.host_port()?;
        raw.settings.host = host.map_or(WebSocket::default().host, String::from);
        raw.port = port;
        Ok(())
    }),
    Key::new(&["host", "net"], |raw, value, _| {
        raw.settings.host = value.non_empty()?.unwrap_or(WebSocket::default().host);
        Ok(())
    }),
    Key::new(&["port"], |raw, value, _| {
        raw.port = value.port()?;
        Ok(())
    }),
    Key::new(&["advertise"], |raw, value, _| {
        raw.settings.advertise = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["tls"], |raw, value, warnings| {
        raw.settings.tls = Some(tls::for_listener(value, warnings)?);
        Ok(())
    }),
    Key::new(&["no_tls"], |raw, value, _| {
        raw.settings.no_tls = value.bool()?;
        Ok(())
    }),
    Key::new(&["same_origin"], |raw, value, _| {
        raw.settings.same_origin = value.bool()?;
        Ok(())
    }),
    Key::new(
        &[
            "allowed_origins",
            "allowed_origin",
            "allow_origins",
            "allow_origin",
            "origins",
            "origin",
        ],
        |raw, value, _| {
            raw.settings.allowed_origins = value.one_or_many(|item| {
                check_allowed_origin(item.string()?).map_err(|reason| item.error(reason))?;
                item.string().map(String::from)
            })?;
            Ok(())
        },
    ),
    Key::new(&["handshake_timeout"], |raw, value, _| {
        raw.settings.handshake_timeout =
            unless_zero(value.seconds()?, WebSocket::default().handshake_timeout);
        Ok(())
    }),
    Key::new(&["compression", "compress"], |raw, value, _| {
        raw.settings.compression = value.bool()?;
        Ok(())
    }),
    Key::new(&["headers"], |raw, value, _| {
        raw.settings.headers = value.entries()?.iter().map(header).collect::<Result<_, _>>()?;
        Ok(())
    }),
    Key::new(&["ping_interval"], |raw, value, warnings| {
        raw.settings.ping_interval = Some(value.duration(warnings)?).filter(|time| !time.is_zero());
        Ok(())
    }),
];

const CREDENTIAL_KEYS: &[Key<RawWebSocket>] = &[
    Key::new(&["authorization", "authentication"], |raw, value, warnings| {
        let Authorization { token, user, password, timeout, .. } =
            Table(&[authorization::SHARED_KEYS]).read(Authorization::default(), value, warnings)?;
        raw.settings.authorization = WebSocketAuthorization { token, user, password, timeout };
        Ok(())
    }),
    Key::new(&["no_auth_user"], |raw, value, _| {
        raw.settings.no_auth_user = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["jwt_cookie"], |raw, value, _| {
        raw.settings.jwt_cookie = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["user_cookie"], |raw, value, _| {
        raw.settings.user_cookie = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["pass_cookie"], |raw, value, _| {
        raw.settings.pass_cookie = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["token_cookie"], |raw, value, _| {
        raw.settings.token_cookie = value.non_empty()?;
        Ok(())
    }),
];

fn header(Entry { key, position, value, .. }: &Entry) -> Result<(String, String), ConfigError> {
    let text = value.string()?;
    check_response_header(key, text).map_err(|reason| position.error(reason))?;
    Ok((key.clone(), text.into()))
}
