//! Validation of options, whether they come from a file, from flags or from code.

use alloc::format;

use super::{Authorization, ConfigError, Options, Tls, WebSocket, advertise, duration};
use crate::jwt::nkey::PublicKey;

/// Clients store the lengths that a server announces in signed 32-bit integers.
pub(super) const MAX_LENGTH: usize = i32::MAX as usize;

impl Options {
    /// Checks that a server can run with these options.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let check =
            |key, rule: CheckResult| rule.map_err(|reason| ConfigError::new(reason).within(key));

        check("host", require(!self.host.is_empty(), "cannot be empty"))?;
        check("server_name", self.server_name.as_deref().map_or(Ok(()), check_server_name))?;
        for (key, length) in
            [("max_payload", self.max_payload), ("max_control_line", self.max_control_line)]
        {
            check(key, require(length > 0, "cannot be zero"))?;
            check(key, require(length <= MAX_LENGTH, "must be below 2 GiB"))?;
        }
        if self.max_payload > self.max_pending {
            return Err(ConfigError::new(format!(
                "max_payload ({}) cannot be higher than max_pending ({})",
                self.max_payload, self.max_pending
            )));
        }
        let holds_a_message = self.max_pending_total.is_none_or(|total| total >= self.max_payload);
        check("max_pending_total", require(holds_a_message, "cannot be lower than max_payload"))?;
        check("tls", self.tls.iter().try_for_each(Tls::check_for_listener))?;
        check("websocket", self.websocket.iter().try_for_each(WebSocket::check))?;
        for (key, tls) in self.tls_blocks().filter(|(key, _)| !is_between_clustered_servers(key)) {
            let only_for_routes = "verify_cert_and_check_known_urls not supported in this context";
            check(key, require(!tls.check_known_urls, only_for_routes))?;
        }
        self.validate_ocsp()?;
        check("proxies", self.trusted_proxies.iter().try_for_each(|key| check_proxy_key(key)))?;
        self.cluster.validate()?;
        self.validate_gateway()?;
        self.validate_leafnodes()?;
        check("connect_error_reports", require(self.connect_error_reports > 0, "cannot be zero"))?;
        check(
            "reconnect_error_reports",
            require(self.reconnect_error_reports > 0, "cannot be zero"),
        )?;
        check("monitoring", self.monitoring.validate())?;
        check("jetstream.store", self.jetstream.check_store())?;
        if self.jetstream.enabled && self.jetstream.clustered == Some(true) {
            let key = "jetstream.clustered";
            check(key, require(self.server_name.is_some(), "needs a server_name"))?;
            check(
                key,
                require(
                    self.cluster.port.is_some() || self.has_gateways(),
                    "needs a cluster port or a gateway",
                ),
            )?;
        }
        check("jetstream.domain", self.jetstream.domain.as_deref().map_or(Ok(()), check_domain))?;
        check(
            "client_advertise",
            self.client_advertise.as_deref().map_or(Ok(()), advertise::check),
        )?;
        let has_time_to_close = self.lame_duck_grace_period < self.lame_duck_duration;
        let too_long = "should be strictly lower than lame_duck_duration";
        check("lame_duck_grace_period", require(has_time_to_close, too_long))?;
        let lacks_tls = self.monitoring.https_port.is_some() && self.tls.is_none();
        check("https", require(!lacks_tls, "TLS cert and key required for HTTPS"))?;
        check("ping_max", require(self.ping_max > 0, "cannot be zero"))?;
        for (key, interval) in [
            ("ping_interval", self.ping_interval),
            ("write_deadline", self.write_deadline),
            ("authorization.timeout", self.effective_auth_timeout()),
        ] {
            check(key, require(!interval.is_zero(), "cannot be zero"))?;
            check(key, require(interval <= duration::MAX, "is too long"))?;
        }
        check("authorization", check_credentials(&self.authorization))?;
        super::access::check_access(self).map_err(ConfigError::new)
    }
}

/// Whether the `tls` block `key` is for routes or gateways, which always verify the other end.
pub(super) fn is_between_clustered_servers(key: &str) -> bool {
    matches!(key, "cluster.tls" | "gateway.tls" | "gateway.gateways.tls")
}

/// The result of a check. The error has no position, so that a key's setter can add one.
pub(super) type CheckResult = Result<(), &'static str>;

pub(super) fn require(holds: bool, otherwise: &'static str) -> CheckResult {
    if holds { Ok(()) } else { Err(otherwise) }
}

pub(super) fn check_proxy_key(key: &str) -> CheckResult {
    require(PublicKey::parse_any(key).is_some(), "a proxy needs a public nkey as its key")
}

pub(super) fn check_server_name(name: &str) -> CheckResult {
    require(!name.contains(char::is_whitespace), "server name cannot contain spaces")
}

pub(super) fn check_domain(name: &str) -> CheckResult {
    let is_token = !name.contains(|c: char| c.is_whitespace() || ".*>".contains(c));
    require(is_token, "invalid domain name: may not contain blanks, ., * or >")
}

pub(super) fn check_credentials(auth: &Authorization) -> CheckResult {
    let has_login = auth.user.is_some() || auth.password.is_some();
    require(!(has_login && auth.token.is_some()), "cannot have a user/pass and token")
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;
    use core::time::Duration;

    use super::*;
    use crate::config::Store;

    #[track_caller]
    fn refused(change: fn(&mut Options), reason: &str) {
        let mut options = Options::default();
        change(&mut options);
        let error = options.validate().unwrap_err();
        assert!(error.to_string().contains(reason), "{error}");
        assert_eq!(error.line(), None);
    }

    #[test]
    fn clustered_jetstream_needs_a_name_and_a_cluster_port() {
        let parse = |more| {
            format!("jetstream {{ clustered: true, unique_tag: ' AZ:' }}, {more}")
                .parse::<Options>()
        };
        for (more, error) in
            [("cluster { port: 1 }", "server_name"), ("server_name: a", "cluster port")]
        {
            assert!(
                parse(more).unwrap().validate().unwrap_err().to_string().contains(error),
                "{more}"
            );
        }
        let jetstream = parse("server_name: a, cluster { port: 1 }").unwrap().jetstream;
        assert_eq!(
            (jetstream.clustered, jetstream.unique_tag.as_deref()),
            (Some(true), Some("az:"))
        );
    }

    #[test]
    fn defaults_are_valid() {
        assert_eq!(Options::default().validate(), Ok(()));
        assert_eq!(Options::ephemeral().validate(), Ok(()));
        assert_eq!(Options::isolated().validate(), Ok(()));
    }

    #[test]
    fn store_in_memory_needs_room_and_no_folder() {
        refused(|o| o.jetstream.store = Store::Memory { capacity: 1000 }, "at least 64 MiB");
        refused(
            |o| {
                o.jetstream.store = Store::Memory { capacity: Store::MIN_CAPACITY };
                o.jetstream.store_dir = Some("data".into());
            },
            "jetstream.store: a store in memory cannot have a store_dir",
        );
    }

    #[test]
    fn payload_may_equal_pending_but_not_exceed_it() {
        assert_eq!(Options { max_pending: 1 << 20, ..Options::default() }.validate(), Ok(()));
        refused(|o| o.max_pending = o.max_payload - 1, "higher than max_pending (1048575)");
        refused(|o| o.max_pending_total = Some(1000), "cannot be lower than max_payload");
    }

    #[test]
    fn values_that_no_server_can_run_with_are_refused() {
        refused(|o| o.host.clear(), "host: cannot be empty");
        refused(|o| o.server_name = Some("a b".into()), "spaces");
        refused(|o| o.max_payload = 0, "max_payload: cannot be zero");
        refused(|o| o.max_control_line = usize::MAX, "max_control_line: must be below");
        refused(|o| o.ping_max = 0, "ping_max");
        refused(|o| o.ping_interval = Duration::ZERO, "ping_interval");
        refused(|o| o.write_deadline = Duration::MAX, "write_deadline: is too long");
        refused(|o| o.authorization.timeout = Some(Duration::ZERO), "authorization.timeout");
    }

    #[test]
    fn credentials_set_in_code_are_validated_like_those_in_a_file() {
        refused(
            |o| {
                o.authorization.token = Some("t".into());
                o.authorization.user = Some("u".into());
            },
            "user/pass and token",
        );
    }
}
