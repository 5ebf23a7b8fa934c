//! The keys of the HTTP monitoring listener, and the server's tags and metadata.

use alloc::string::String;

use super::unless_zero;
use crate::config::table::Key;
use crate::config::value::Value;
use crate::config::{ConfigError, Monitoring, Options};

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["http"], |options, value, _| {
        options.monitoring.http_port = listen(&mut options.monitoring.host, value)?;
        Ok(())
    }),
    Key::new(&["https"], |options, value, _| {
        options.monitoring.https_port = listen(&mut options.monitoring.host, value)?;
        Ok(())
    }),
    Key::new(&["http_port", "monitor_port"], |options, value, _| {
        options.monitoring.http_port = value.port()?.number();
        Ok(())
    }),
    Key::new(&["https_port"], |options, value, _| {
        options.monitoring.https_port = value.port()?.number();
        Ok(())
    }),
    Key::new(&["http_base_path"], |options, value, _| {
        options.monitoring.base_path = value.string()?.into();
        Ok(())
    }),
    Key::new(&["http_user"], |options, value, _| {
        options.monitoring.user = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["http_password"], |options, value, _| {
        options.monitoring.password = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["max_closed_clients"], |options, value, _| {
        options.monitoring.max_closed_clients =
            unless_zero(value.size()?, Monitoring::default().max_closed_clients);
        Ok(())
    }),
    Key::new(&["server_tags"], |options, value, _| {
        let tags = &mut options.monitoring.tags;
        for tag in value.one_or_many(Value::string)? {
            let tag = tag.trim().to_lowercase();
            if !tag.is_empty() && !tags.contains(&tag) {
                tags.push(tag);
            }
        }
        Ok(())
    }),
    Key::new(&["server_metadata"], |options, value, _| {
        for entry in value.entries()? {
            options.monitoring.metadata.insert(entry.key.clone(), entry.value.string()?.into());
        }
        Ok(())
    }),
];

/// Stores the host of `value`, and returns its port.
fn listen(host: &mut Option<String>, value: &Value) -> Result<Option<u16>, ConfigError> {
    let (name, port) = value.host_port()?;
    *host = name.map(Into::into);
    Ok(port.number())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::testing::assert_fails;

    fn read(text: &str) -> Result<Monitoring, ConfigError> {
        let options: Options = text.parse()?;
        options.validate().map(|()| options.monitoring)
    }

    #[test]
    fn port_zero_is_off_and_minus_one_is_a_free_port() {
        assert_eq!(read("http_port: 0").unwrap().port(), None);
        let monitoring = read("http: 'localhost:-1'").unwrap();
        assert_eq!((monitoring.port(), monitoring.host.as_deref()), (Some(0), Some("localhost")));
    }

    #[test]
    fn tags_are_trimmed_lowercased_and_deduplicated() {
        assert_eq!(read("server_tags: [' EU ', eu, '', ssd]").unwrap().tags, ["eu", "ssd"]);
    }

    #[test]
    fn conflicting_monitoring_settings_are_refused() {
        assert_fails(read("http_port: 1, https_port: 2"), "both HTTP and HTTPS");
        assert_fails(read("http_user: ann"), "needs an http_password");
        assert_fails(read("http_user: 'a:b', http_password: c"), "colon");
        assert_fails(read("http_password: $2a$11$abc"), "bcrypt");
    }
}
