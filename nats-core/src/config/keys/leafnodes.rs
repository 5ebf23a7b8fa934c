//! The `leafnodes` block.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::{compression, proxies, tls, unless_zero};
use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{
    Account, ConfigError, LeafAuthorization, LeafRemote, LeafUser, Leafnodes, Options, Secret, Tls,
    User, Warning, leaf, validate,
};

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["leafnodes", "leaf"], |options, value, warnings| {
        options.leafnodes = BLOCK.read(Leafnodes::default(), value, warnings)?;
        Ok(())
    }),
    Key::new(&["default_js_domain"], |options, value, _| {
        for entry in value.entries()? {
            let domain = entry.value.string()?;
            validate::check_domain(domain).map_err(|reason| entry.value.error(reason))?;
            options.default_js_domain.insert(entry.key.clone(), domain.into());
        }
        Ok(())
    }),
];

pub(super) const BLOCK: Table<Leafnodes> = Table(&[&[
    Key::new(&["listen"], |leafnodes, value, _| {
        let (host, port) = value.host_port()?;
        leafnodes.host = host.map_or(Leafnodes::default().host, String::from);
        leafnodes.port = port.number();
        Ok(())
    }),
    Key::new(&["host", "net"], |leafnodes, value, _| {
        leafnodes.host = value.non_empty()?.unwrap_or(Leafnodes::default().host);
        Ok(())
    }),
    Key::new(&["port"], |leafnodes, value, _| {
        leafnodes.port = value.port()?.number();
        Ok(())
    }),
    Key::new(&["advertise", "leafnode_advertise"], |leafnodes, value, _| {
        leafnodes.advertise = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["no_advertise"], |leafnodes, value, _| {
        leafnodes.no_advertise = value.bool()?;
        Ok(())
    }),
    Key::new(&["tls"], |leafnodes, value, warnings| {
        leafnodes.tls = Some(tls::for_optional_listener(value, warnings)?);
        Ok(())
    }),
    Key::new(&["authorization"], |leafnodes, value, warnings| {
        leafnodes.authorization = authorization(value, warnings)?;
        Ok(())
    }),
    Key::new(&["min_version", "minimum_version"], |leafnodes, value, _| {
        leaf::check_min_version(value.string()?).map_err(|reason| value.error(reason))?;
        leafnodes.min_version = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["isolate_leafnode_interest", "isolate"], |leafnodes, value, _| {
        leafnodes.isolate = value.bool()?;
        Ok(())
    }),
    Key::new(&["remotes"], |leafnodes, value, warnings| {
        leafnodes.remotes = value.list_of(|block| {
            let remote = REMOTE.read(LeafRemote::new([]), block, warnings)?;
            remote.check().map_err(|reason| block.error(reason))?;
            Ok(remote)
        })?;
        Ok(())
    }),
    Key::new(
        &["reconnect", "reconnect_delay", "reconnect_interval"],
        |leafnodes, value, warnings| {
            let default = Leafnodes::default().reconnect_interval;
            leafnodes.reconnect_interval = unless_zero(value.duration(warnings)?, default);
            Ok(())
        },
    ),
    Key::new(&["dial_timeout"], |leafnodes, value, warnings| {
        let default = Leafnodes::default().dial_timeout;
        leafnodes.dial_timeout = unless_zero(value.duration(warnings)?, default);
        Ok(())
    }),
    Key::new(&["write_deadline"], |leafnodes, value, warnings| {
        leafnodes.write_deadline = Some(value.duration(warnings)?).filter(|time| !time.is_zero());
        Ok(())
    }),
    Key::new(&["write_timeout"], |leafnodes, value, _| {
        leafnodes.write_timeout = super::listener::write_timeout(value)?;
        Ok(())
    }),
    Key::new(&["compression"], |leafnodes, value, warnings| {
        leafnodes.compression = compression::read(value, warnings)?;
        Ok(())
    }),
]]);

pub(super) const REMOTE: Table<LeafRemote> = Table(&[&[
    Key::new(&["url", "urls"], |remote, value, _| {
        remote.urls = value.one_or_many(super::routes::server_url)?;
        Ok(())
    }),
    Key::new(&["no_randomize", "dont_randomize"], |remote, value, _| {
        remote.no_randomize = value.bool()?;
        Ok(())
    }),
    Key::new(&["ignore_discovered_servers"], |remote, value, _| {
        remote.ignore_discovered_servers = value.bool()?;
        Ok(())
    }),
    Key::new(&["account", "local"], |remote, value, _| {
        remote.account = account(value)?;
        Ok(())
    }),
    Key::new(&["credentials", "creds"], |remote, value, _| {
        remote.credentials = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["nkey", "seed"], |remote, value, _| {
        remote.nkey = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["tls"], |remote, value, warnings| {
        let tls = tls::BLOCK.read(Tls::default(), value, warnings)?;
        if tls.insecure {
            warnings.push(value.position.warning("the hub's certificate will not be verified"));
        }
        remote.tls = Some(tls);
        Ok(())
    }),
    Key::new(&["hub"], |remote, value, _| {
        remote.hub = value.bool()?;
        Ok(())
    }),
    Key::new(&["deny_imports", "deny_import"], |remote, value, _| {
        remote.deny_imports = value.strings()?;
        Ok(())
    }),
    Key::new(&["deny_exports", "deny_export"], |remote, value, _| {
        remote.deny_exports = value.strings()?;
        Ok(())
    }),
    Key::new(&["isolate_leafnode_interest", "isolate"], |remote, value, _| {
        remote.isolate = value.bool()?;
        Ok(())
    }),
    Key::new(&["request_isolation"], |remote, value, _| {
        remote.request_isolation = value.bool()?;
        Ok(())
    }),
    Key::new(
        &["ws_compression", "ws_compress", "websocket_compression", "websocket_compress"],
        |remote, value, _| {
            remote.ws_compression = value.bool()?;
            Ok(())
        },
    ),
    Key::new(&["ws_no_masking", "websocket_no_masking"], |remote, value, _| {
        remote.ws_no_masking = value.bool()?;
        Ok(())
    }),
    Key::new(&["first_info_timeout"], |remote, value, warnings| {
        remote.first_info_timeout =
            unless_zero(value.duration(warnings)?, remote.first_info_timeout);
        Ok(())
    }),
    Key::new(&["dial_timeout"], |remote, value, warnings| {
        remote.dial_timeout = Some(value.duration(warnings)?).filter(|time| !time.is_zero());
        Ok(())
    }),
    Key::new(&["disabled"], |remote, value, _| {
        remote.disabled = value.bool()?;
        Ok(())
    }),
    Key::new(&["compression"], |remote, value, warnings| {
        remote.compression = compression::read(value, warnings)?;
        Ok(())
    }),
    Key::new(&["jetstream_cluster_migrate", "js_cluster_migrate"], |remote, value, warnings| {
        remote.leader_migrate_delay = match value.kind {
            ValueKind::Block(_) => Some(MIGRATE.read_known(Duration::ZERO, value, warnings)?),
            _ => value.bool()?.then_some(Duration::ZERO),
        };
        Ok(())
    }),
    Key::new(&["proxy"], |remote, value, warnings| {
        remote.proxy = proxies::http_proxy(value, warnings)?;
        Ok(())
    }),
]]);

const MIGRATE: Table<Duration> =
    Table(&[&[Key::new(&["leader_migrate_delay"], |delay, value, warnings| {
        *delay = value.duration(warnings)?;
        Ok(())
    })]]);

/// An `authorization` block or an entry of its `users`, before validation, which needs all keys.
#[derive(Default)]
pub(super) struct RawLeafAuth {
    name: Option<String>,
    password: Secret,
    nkey: Option<String>,
    auth: LeafAuthorization,
}

pub(super) const AUTHORIZATION: Table<RawLeafAuth> = Table(&[USER_KEYS, AUTHORIZATION_KEYS]);

const USER_KEYS: &[Key<RawLeafAuth>] = &[
    Key::new(&["user", "username"], |raw, value, _| {
        raw.name = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["password", "pass"], |raw, value, _| {
        raw.password = value.string()?.into();
        Ok(())
    }),
    Key::new(&["account"], |raw, value, _| {
        raw.auth.account = account(value)?;
        Ok(())
    }),
    Key::new(&["proxy_required"], |raw, value, _| {
        raw.auth.proxy_required = value.bool()?;
        Ok(())
    }),
];

const AUTHORIZATION_KEYS: &[Key<RawLeafAuth>] = &[
    Key::new(&["nkey"], |raw, value, _| {
        raw.nkey = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["timeout"], |raw, value, _| {
        raw.auth.timeout = Some(value.seconds()?).filter(|time| !time.is_zero());
        Ok(())
    }),
    Key::new(&["users"], |raw, value, warnings| {
        raw.auth.users = value.list_of(|block| {
            let RawLeafAuth { name, password, auth, .. } =
                Table(&[USER_KEYS]).read(RawLeafAuth::default(), block, warnings)?;
            let mut user = User::with_password(name.unwrap_or_default(), password);
            user.proxy_required = auth.proxy_required;
            user.check().map_err(|reason| block.error(reason))?;
            Ok(LeafUser::new(user, auth.account))
        })?;
        Ok(())
    }),
];

fn authorization(
    block: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<LeafAuthorization, ConfigError> {
    let RawLeafAuth { name, password, nkey, mut auth } =
        AUTHORIZATION.read(RawLeafAuth::default(), block, warnings)?;
    let single = name.map(|name| User::with_password(name, password)).or(nkey.map(User::with_nkey));
    if let Some(user) = single {
        if !auth.users.is_empty() {
            return Err(block.error("can not have a single user/pass or nkey and a users array"));
        }
        user.check().map_err(|reason| block.error(reason))?;
        auth.users.push(LeafUser::new(user, &auth.account));
    }
    if auth.proxy_required && auth.users.is_empty() {
        warnings.push(block.position.warning("proxy_required has no effect without a user here"));
    }
    Ok(auth)
}

fn account(value: &Value) -> Result<String, ConfigError> {
    Ok(value.non_empty()?.unwrap_or(Account::GLOBAL.into()))
}

#[cfg(test)]
mod tests {
    use alloc::format;

    use super::*;
    use crate::config::testing::assert_fails;

    fn read(block: &str) -> Result<Leafnodes, ConfigError> {
        let options: Options = format!("accounts {{ A {{}} }}, leafnodes {{ {block} }}").parse()?;
        options.validate().map(|()| options.leafnodes)
    }

    #[test]
    fn single_user_is_a_list_of_one() {
        let single = read("authorization { user: u, pass: p, account: A }").unwrap();
        let listed = read("authorization { users: [{ user: u, pass: p, account: A }] }").unwrap();
        assert_eq!(single.authorization.users, [LeafUser::new(User::with_password("u", "p"), "A")]);
        assert_eq!(single.authorization.users, listed.authorization.users);
    }

    #[test]
    fn settings_that_cannot_work_are_refused() {
        for (block, error) in [
            ("remotes: [{ account: A }]", "a remote needs a url"),
            ("remotes: [{ url: 'nats://h', account: B }]", "cannot find local account \"B\""),
            ("remotes: [{ urls: ['ws://h', 'nats://h'] }]", "mix of websocket"),
            ("remotes: [{ url: 'nats://h' }, { url: 'nats://h' }]", "duplicate remote"),
            ("remotes: [{ url: 'nats://h', nkey: SUAhunter2 }]", "not a valid seed"),
            ("remotes: [{ url: 'nats://h', deny_imports: 'a..b' }]", "subject is not valid"),
            ("remotes: [{ url: 'ws://h', proxy { url: 'socks5://p' } }]", "must be http or https"),
            ("remotes: [{ url: 'ws://h', proxy { url: 'http://p', username: u } }]", "both be set"),
            ("compression: gzip", "unsupported compression mode"),
            ("compression { rtt_thresholds: ['2ms', '0s', '1ms'] }", "ascending order"),
            ("compression { rtt_thresholds: ['0s'] }", "above zero"),
            ("compression { rtts: ['1s', '2s', '3s', '4s', '5s'] }", "no more than 4"),
            ("remotes: [{ url: 'tls://h', tls { cert_file: c } }]", "and 'key_file', or neither"),
            ("authorization { account: B }", "cannot find local account \"B\""),
            ("authorization { user: u, users: [{ user: v }] }", "and a users array"),
            ("authorization { users: [{ user: v }, { user: v }] }", "duplicate user \"v\""),
            ("authorization { nkey: U }", "Not a valid public nkey"),
            ("min_version: '2.7.9'", "at least 2.8.0"),
        ] {
            assert_fails(read(block), error);
        }
    }
}
