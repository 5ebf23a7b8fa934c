//! Authentication against the users, passwords and tokens in the configuration.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use super::applicant::{Admission, Applicant, Judgement};
use super::certificate::{DistinguishedName, summaries};
use super::entrance::Entrance;
use super::refusal::Refusal;
use crate::config::{Account, ConnectionType, Credential, LeafUser, Options, Secret, User};
use crate::router::UserLimits;
use crate::transport::{Certificate, TransportKind};

#[derive(Debug, Default)]
pub(super) struct Users {
    by_name: BTreeMap<String, Member>,
    /// The users whose names are distinguished names, keyed by the name with its parts sorted.
    by_subject: BTreeMap<DistinguishedName, Vec<(DistinguishedName, String)>>,
    pub(super) any_nkeys: bool,
    /// Whether clients without credentials may join the global account. True if only the system
    /// account has users, so that adding those does not lock out other clients.
    pub(super) leave_global_open: bool,
}

#[derive(Debug)]
struct Member {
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
        users.leave_global_open = matches!(&options.accounts[..], [only] if only.name == system)
            && options.no_auth_user.is_none()
            && !options.authorization.is_declared();
        users
    }

    /// The users in the `leafnodes` block.
    pub(super) fn of_leaves(options: &Options) -> Self {
        let mut users = Self::default();
        for LeafUser { user, account } in &options.leafnodes.authorization.users {
            users.add(user.clone(), account);
        }
        users
    }

    fn add(&mut self, user: User, account: &str) {
        self.any_nkeys |= user.credential == Credential::NKey;
        if let Some(subject) = DistinguishedName::parse(&user.name) {
            let alike = self.by_subject.entry(subject.unordered()).or_default();
            alike.push((subject, user.name.clone()));
        }
        self.by_name.insert(user.name.clone(), Member { account: account.into(), user });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    /// The users that match a certificate, best match first.
    fn named_by<'a>(&'a self, certificate: &'a Certificate) -> impl Iterator<Item = &'a Member> {
        let subject = DistinguishedName::of(certificate);
        let mut alike: Vec<_> =
            self.by_subject.get(&subject.unordered()).into_iter().flatten().collect();
        alike.sort_by_key(|(written, _)| *written != subject);
        let alternatives = [&certificate.emails, &certificate.dns_names, &certificate.uris];
        let names =
            alternatives.into_iter().flatten().chain(alike.into_iter().map(|(_, name)| name));
        let by_summary = summaries(certificate).map(|name| self.by_name.get(&name));
        names.map(|name| self.by_name.get(name)).chain(by_summary).flatten()
    }
}

impl Member {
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

impl Applicant<'_> {
    /// Authenticates against the configured users, or the listener's shared password or token.
    pub(super) fn judge_by_configuration(&self) -> Judgement {
        let (users, given) = (self.users(), &self.login.credentials);
        if self.entrance.has_shared_secret() {
            return self.judge_shared_secret();
        }
        let member = if users.any_nkeys && !given.nkey.is_empty() {
            self.member_by_nkey()?
        } else if self.entrance.maps_certificates {
            self.member_by_certificate()?
        } else if !given.is_anonymous() {
            self.member_by_password()?
        } else if let Some(name) = self.entrance.no_auth_user {
            self.member(name)?
        } else if users.leave_global_open {
            return Ok(Admission::new(self.entrance.open_account, ""));
        } else {
            return Err(Refusal::NoCredentials.into());
        };
        Ok(member.admission())
    }

    /// Authenticates a route by the cluster's password, or by a certificate that names the
    /// cluster's user.
    pub(super) fn judge_route(&self) -> Judgement {
        if !self.entrance.maps_certificates {
            return self.judge_shared_secret();
        }
        let certificate = self.peer.tls().and_then(|tls| tls.peer_certificates.first());
        let (own, (user, _)) =
            certificate.zip(self.entrance.login).ok_or(Refusal::UnknownCertificate)?;
        let is_subject = DistinguishedName::parse(user)
            .is_some_and(|name| name.unordered() == DistinguishedName::of(own).unordered())
            || summaries(own).iter().any(|summary| summary == user);
        let mut names = [&own.emails, &own.dns_names, &own.uris].into_iter().flatten();
        Refusal::UnknownCertificate.unless(is_subject || names.any(|name| name == user))?;
        Ok(Admission::new(Account::GLOBAL, user))
    }

    fn judge_shared_secret(&self) -> Judgement {
        let given = &self.login.credentials;
        match (self.entrance.token, self.entrance.login) {
            (Some(token), _) => self.compare(token, &given.token)?,
            (None, Some((user, password))) if user == given.user => {
                self.compare(password.unwrap_or(&Secret::default()), &given.password)?;
            }
            _ => return Err(Refusal::WrongSecret.into()),
        }
        // With a token, the user name that the client sent is unverified, and must not be used.
        let name = self.entrance.token.map_or(&*given.user, |_| "[REDACTED]");
        Ok(Admission::new(Account::GLOBAL, name))
    }

    fn users(&self) -> &Users {
        if self.entrance.has_leaf_users { &self.gate.leaf_users } else { &self.gate.users }
    }

    fn member(&self, name: &str) -> Judgement<&Member> {
        let member = self.users().by_name.get(name).ok_or(Refusal::UnknownUser)?;
        Refusal::ConnectionType.unless(member.allows(self.entrance.connection_type))?;
        Ok(member)
    }

    fn member_by_nkey(&self) -> Judgement<&Member> {
        let member = self.member(&self.login.credentials.nkey)?;
        Refusal::UnknownUser.unless(member.password().is_none())?;
        Refusal::WrongSignature.unless(self.login.holds_key)?;
        Ok(member)
    }

    fn member_by_certificate(&self) -> Judgement<&Member> {
        let certificate = self.peer.tls().and_then(|tls| tls.peer_certificates.first());
        let mut named = certificate.into_iter().flat_map(|it| self.users().named_by(it));
        let member = named.find(|member| member.allows(self.entrance.connection_type));
        let (member, password) =
            member.zip(member.and_then(Member::password)).ok_or(Refusal::UnknownCertificate)?;
        self.compare(password, &self.login.credentials.password)?;
        Ok(member)
    }

    fn member_by_password(&self) -> Judgement<&Member> {
        let given = &self.login.credentials;
        Refusal::NoCredentials.unless(!given.user.is_empty())?;
        let member = self.member(&given.user)?;
        let password = member.password().ok_or(Refusal::UnknownUser)?;
        let options = self.router.options();
        let entrances = [TransportKind::Tcp, TransportKind::WebSocket].map(|kind| {
            [Entrance::for_clients(options, kind), Entrance::for_leaves(options, kind)]
        });
        // A user with no password is meant for certificate mapping. Its name is public, so the name
        // alone must not authenticate a client.
        let is_for_certificates = password.expose().is_empty()
            && self.entrance.no_auth_user != Some(&given.user)
            && entrances.into_iter().flatten().any(|entrance| {
                entrance.has_leaf_users == self.entrance.has_leaf_users
                    && entrance.maps_certificates
                    && member.allows(entrance.connection_type)
            });
        Refusal::NeedsCertificate.unless(!is_for_certificates)?;
        self.compare(password, &given.password)?;
        Ok(member)
    }
}
