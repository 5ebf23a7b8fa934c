//! The WebSocket listener.

use alloc::string::String;

use super::{authorization, tls, unless_zero};
use crate::config::origin::allowed_origin;
use crate::config::table::{Key, Table};
use crate::config::value::{Entry, Port};
use crate::config::websocket::response_header;
use crate::config::{Authorization, ConfigError, Options, WebSocket, WebSocketAuthorization};

pub(super) const KEYS: &[Key<Options>] =
    &[Key::new(&["websocket", "ws"], |options, value, warnings| {
        let mut draft = Draft { port: Port::Unset, rest: WebSocket::default() };
        BLOCK.apply(&mut draft, value, warnings)?;
        options.websocket = draft.port.number().map(|port| WebSocket { port, ..draft.rest });
        match &options.websocket {
            Some(websocket) => websocket.check().map_err(|why| value.error(why))?,
            None => warnings.push(value.position.warning("has no effect without a port")),
        }
        Ok(())
    })];

/// A `websocket` block before validation. Without a port, the listener stays off.
pub(super) struct Draft {
    port: Port,
    rest: WebSocket,
}

pub(super) const BLOCK: Table<Draft> = Table(&[LISTENER_KEYS, CREDENTIAL_KEYS]);

const LISTENER_KEYS: &[Key<Draft>] = &[
    Key::new(&["listen"], |draft, value, _| {
        let (host, port) = value.host_port()?;
        draft.rest.host = host.map_or(WebSocket::default().host, String::from);
        draft.port = port;
        Ok(())
    }),
    Key::new(&["host", "net"], |draft, value, _| {
        draft.rest.host = value.non_empty()?.unwrap_or(WebSocket::default().host);
        Ok(())
    }),
    Key::new(&["port"], |draft, value, _| {
        draft.port = value.port()?;
        Ok(())
    }),
    Key::new(&["advertise"], |draft, value, _| {
        draft.rest.advertise = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["tls"], |draft, value, warnings| {
        draft.rest.tls = Some(tls::for_listener(value, warnings)?);
        Ok(())
    }),
    Key::new(&["no_tls"], |draft, value, _| {
        draft.rest.no_tls = value.bool()?;
        Ok(())
    }),
    Key::new(&["same_origin"], |draft, value, _| {
        draft.rest.same_origin = value.bool()?;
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
        |draft, value, _| {
            draft.rest.allowed_origins = value.one_or_many(|item| {
                allowed_origin(item.string()?).map_err(|why| item.error(why))?;
                item.string().map(String::from)
            })?;
            Ok(())
        },
    ),
    Key::new(&["handshake_timeout"], |draft, value, _| {
        draft.rest.handshake_timeout =
            unless_zero(value.seconds()?, WebSocket::default().handshake_timeout);
        Ok(())
    }),
    Key::new(&["compression", "compress"], |draft, value, _| {
        draft.rest.compression = value.bool()?;
        Ok(())
    }),
    Key::new(&["headers"], |draft, value, _| {
        draft.rest.headers = value.entries()?.iter().map(header).collect::<Result<_, _>>()?;
        Ok(())
    }),
    Key::new(&["ping_interval"], |draft, value, warnings| {
        draft.rest.ping_interval = Some(value.duration(warnings)?).filter(|time| !time.is_zero());
        Ok(())
    }),
];

const CREDENTIAL_KEYS: &[Key<Draft>] = &[
    Key::new(&["authorization", "authentication"], |draft, value, warnings| {
        let Authorization { token, user, password, timeout, .. } =
            Table(&[authorization::SHARED_KEYS]).read(Authorization::default(), value, warnings)?;
        draft.rest.authorization = WebSocketAuthorization { token, user, password, timeout };
        Ok(())
    }),
    Key::new(&["no_auth_user"], |draft, value, _| {
        draft.rest.no_auth_user = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["jwt_cookie"], |draft, value, _| {
        draft.rest.jwt_cookie = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["user_cookie"], |draft, value, _| {
        draft.rest.user_cookie = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["pass_cookie"], |draft, value, _| {
        draft.rest.pass_cookie = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["token_cookie"], |draft, value, _| {
        draft.rest.token_cookie = value.non_empty()?;
        Ok(())
    }),
];

fn header(Entry { key, position, value, .. }: &Entry) -> Result<(String, String), ConfigError> {
    let text = value.string()?;
    response_header(key, text).map_err(|why| position.error(why))?;
    Ok((key.clone(), text.into()))
}
