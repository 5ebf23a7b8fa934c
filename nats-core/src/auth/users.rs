//! Authentication against the users, passwords and tokens in the configuration.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use super::certificate::{DistinguishedName, go_subject_strings, has_dns_name};
use super::listener_auth::ListenerAuth;
use super::login_attempt::{Admission, LoginAttempt, NotAdmitted};
use super::refusal::Refusal;
use crate::config::{Account, ConnectionType, Credential, LeafUser, Options, Secret, User};
use crate::router::UserLimits;
use crate::transport::{Certificate, TransportKind};

/// The users of one version of the options.
pub(crate) struct UserTables {
    pub(super) clients: Users,
    pub(super) leaves: Users,
}

impl UserTables {
    pub(crate) fn new(options: &Options) -> Self {
        Self { clients: Users::new(options), leaves: Users::for_leaves(options) }
    }
}

#[derive(Debug, Default)]
pub(super) struct Users {
    by_name: BTreeMap<String, UserEntry>,
    /// The users whose names are distinguished names, keyed by the name with its parts sorted.
    by_subject: BTreeMap<DistinguishedName, Vec<(DistinguishedName, String)>>,
    pub(super) any_nkeys: bool,
    /// Whether clients without credentials may join the global account. True if only the system
    /// account has users, so that adding those does not lock out other clients.
    pub(super) allows_anonymous: bool,
}

#[derive(Debug)]
struct UserEntry {
    account: String,
    /// The user, with the default permissions of its account applied.
    user: User,
}

impl Users {
    pub(super) fn new(options: &Options) -> Self {
        let mut users = Self::default();
        for account in options.accounts.iter().chain([&options.global_account()]) {
            for mut user in account.users.iter().cloned() {
                user.permissions = user.permissions.or_else(|| account.default_permissions.clone());
                users.add(user, &account.name);
            }
        }
        let system = options.system_account.as_deref().unwrap_or(Account::DEFAULT_SYSTEM);
        users.allows_anonymous = matches!(&options.accounts[..], [only] if only.name == system)
            && options.no_auth_user.is_none()
            && !options.authorization.is_declared();
        users
    }

    /// The users in the `leafnodes` block.
    pub(super) fn for_leaves(options: &Options) -> Self {
        let mut users = Self::default();
        for LeafUser { user, account } in &options.leafnodes.authorization.users {
            users.add(user.clone(), account);
        }
        users
    }

    fn add(&mut self, user: User, account: &str) {
        self.any_nkeys |= user.credential == Credential::NKey;
        if let Some(subject) = DistinguishedName::parse(&user.name) {
            let same_parts = self.by_subject.entry(subject.unordered()).or_default();
            same_parts.push((subject, user.name.clone()));
        }
        self.by_name.insert(user.name.clone(), UserEntry { account: account.into(), user });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    /// Whether the facts about all users that decide how any one client logs in are equal.
    pub(super) fn has_same_methods(&self, other: &Self) -> bool {
        let methods = |users: &Self| (users.is_empty(), users.any_nkeys, users.allows_anonymous);
        methods(self) == methods(other)
    }

    /// The users that match a certificate, best match first.
    fn matching_certificate<'a>(
        &'a self,
        certificate: &'a Certificate,
    ) -> impl Iterator<Item = &'a UserEntry> {
        let subject = DistinguishedName::of(certificate);
        let mut same_parts: Vec<_> =
            self.by_subject.get(&subject.unordered()).into_iter().flatten().collect();
        same_parts.sort_by_key(|(configured, _)| *configured != subject);
        let alt_names = [&certificate.emails, &certificate.dns_names, &certificate.uris];
        let names =
            alt_names.into_iter().flatten().chain(same_parts.into_iter().map(|(_, name)| name));
        let by_subject_string = go_subject_strings(certificate).map(|name| self.by_name.get(&name));
        names.map(|name| self.by_name.get(name)).chain(by_subject_string).flatten()
    }
}

impl UserEntry {
    fn allows(&self, kind: ConnectionType) -> bool {
        self.user.connection_types.is_empty() || self.user.connection_types.contains(&kind)
    }

    fn password(&self) -> Option<&Secret> {
        match &self.user.credential {
            Credential::Password(password) => Some(password),
            Credential::NKey => None,
        }
    }

    fn admission(&self) -> Admission {
        let User { name, permissions, max_connections, max_publish_rate, .. } = self.user.clone();
        let limits =
            UserLimits { max_connections, publish_rate: max_publish_rate, ..UserLimits::default() };
        Admission { permissions, limits, ..Admission::new(&self.account, &name) }
    }
}

impl LoginAttempt<'_> {
    /// Authenticates against the configured users, or the listener's shared password or token.
    pub(super) fn authenticate_with_config(&self) -> Result<Admission, NotAdmitted> {
        let (users, given) = (self.users(), &self.login.credentials);
        let has_listener_credentials =
            self.listener.has_shared_secret() || self.listener.has_leaf_users;
        self.require_proxy(self.listener.requires_proxy && has_listener_credentials)?;
        if self.listener.has_shared_secret() {
            return self.authenticate_shared_secret();
        }
        let entry = if users.any_nkeys && !given.nkey.is_empty() {
            self.user_by_nkey()?
        } else if self.listener.maps_certificates {
            self.user_by_certificate()?
        } else if !given.is_anonymous() {
            self.user_by_password()?
        } else if let Some(name) = self.listener.no_auth_user {
            self.user_by_name(name)?
        } else if users.allows_anonymous {
            return Ok(Admission::new(self.listener.anonymous_account, ""));
        } else {
            return Err(Refusal::NoCredentials.into());
        };
        Ok(entry.admission())
    }

    /// Authenticates a route or gateway by its block's password, or by a certificate that names
    /// that block's user or the host of a configured URL.
    pub(super) fn authenticate_server(&self) -> Result<Admission, NotAdmitted> {
        let certificate = self.peer.tls().and_then(|tls| tls.peer_certificates.first());
        if let Some(urls) = self.listener.known_urls {
            if certificate.is_some_and(|it| urls.any(|url| has_dns_name(it, &url.host))) {
                return Ok(Admission::new(Account::GLOBAL, ""));
            }
            Refusal::UnknownCertificate.unless(self.listener.maps_certificates)?;
        }
        if !self.listener.maps_certificates {
            return self.authenticate_shared_secret();
        }
        let (certificate, (user, _)) =
            certificate.zip(self.listener.shared_user).ok_or(Refusal::UnknownCertificate)?;
        let is_subject = DistinguishedName::parse(user)
            .is_some_and(|name| name.unordered() == DistinguishedName::of(certificate).unordered())
            || go_subject_strings(certificate).iter().any(|subject| subject == user);
        let mut names =
            [&certificate.emails, &certificate.dns_names, &certificate.uris].into_iter().flatten();
        Refusal::UnknownCertificate.unless(is_subject || names.any(|name| name == user))?;
        Ok(Admission::new(Account::GLOBAL, user))
    }

    fn authenticate_shared_secret(&self) -> Result<Admission, NotAdmitted> {
        let given = &self.login.credentials;
        match (self.listener.token, self.listener.shared_user) {
            (Some(token), _) => self.check_secret(token, &given.token)?,
            (None, Some((user, password))) if user == given.user => {
                self.check_secret(password.unwrap_or(&Secret::default()), &given.password)?;
            }
            _ => return Err(Refusal::WrongSecret.into()),
        }
        // With a token, the user name that the client sent is unverified, and must not be used.
        let name = self.listener.token.map_or(&*given.user, |_| "[REDACTED]");
        Ok(Admission::new(Account::GLOBAL, name))
    }

    fn users(&self) -> &Users {
        if self.listener.has_leaf_users { &self.auth.leaf_users } else { &self.auth.users }
    }

    fn user_by_name(&self, name: &str) -> Result<&UserEntry, NotAdmitted> {
        let entry = self.users().by_name.get(name).ok_or(Refusal::UnknownUser)?;
        Refusal::ConnectionType.unless(entry.allows(self.listener.connection_type))?;
        self.require_proxy(entry.user.proxy_required)?;
        Ok(entry)
    }

    fn user_by_nkey(&self) -> Result<&UserEntry, NotAdmitted> {
        let entry = self.user_by_name(&self.login.credentials.nkey)?;
        Refusal::UnknownUser.unless(entry.password().is_none())?;
        Refusal::WrongSignature.unless(self.login.has_signed_nonce)?;
        Ok(entry)
    }

    fn user_by_certificate(&self) -> Result<&UserEntry, NotAdmitted> {
        let certificate = self.peer.tls().and_then(|tls| tls.peer_certificates.first());
        let mut matching =
            certificate.into_iter().flat_map(|it| self.users().matching_certificate(it));
        let entry = matching.find(|entry| entry.allows(self.listener.connection_type));
        let (entry, password) =
            entry.zip(entry.and_then(UserEntry::password)).ok_or(Refusal::UnknownCertificate)?;
        self.require_proxy(entry.user.proxy_required)?;
        self.check_secret(password, &self.login.credentials.password)?;
        Ok(entry)
    }

    fn user_by_password(&self) -> Result<&UserEntry, NotAdmitted> {
        let given = &self.login.credentials;
        Refusal::NoCredentials.unless(!given.user.is_empty())?;
        let entry = self.user_by_name(&given.user)?;
        let password = entry.password().ok_or(Refusal::UnknownUser)?;
        let options = self.router.options();
        let listeners = [TransportKind::Tcp, TransportKind::WebSocket].map(|kind| {
            [ListenerAuth::for_clients(options, kind), ListenerAuth::for_leaves(options, kind)]
        });
        // A user with no password is meant for certificate mapping. Its name is public, so the name
        // alone must not authenticate a client.
        let is_for_certificates = password.expose().is_empty()
            && self.listener.no_auth_user != Some(&given.user)
            && listeners.into_iter().flatten().any(|listener| {
                listener.has_leaf_users == self.listener.has_leaf_users
                    && listener.maps_certificates
                    && entry.allows(listener.connection_type)
            });
        Refusal::NeedsCertificate.unless(!is_for_certificates)?;
        self.check_secret(password, &given.password)?;
        Ok(entry)
    }
}
