//! Keeps the router's accounts up to date with their JWTs.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::{Operators, VerifiedAccount};
use crate::auth::refusal::Refusal;
use crate::auth::{AuthContext, Authenticator};
use crate::config::access::find_cycle;
use crate::config::claims::{
    is_export_open_to, to_account, to_import, to_share_kind, unusable_entries,
};
use crate::config::{Account, Import, Resolver};
use crate::jwt::{ActivationBody, Claims};
use crate::output::Outbox;
use crate::router::Router;
use crate::subject;
use crate::types::{Date, Level};

impl Authenticator {
    /// The verified JWT of an account, in operator mode.
    pub(crate) fn verified_account(&self, name: &str) -> Option<&VerifiedAccount> {
        self.operators.as_ref()?.accounts.get(name)
    }

    /// With the memory resolver, replaces the accounts with those in `resolver_preload`.
    pub(in crate::auth) fn load_preloaded_accounts(&mut self, cx: &mut AuthContext<'_>) {
        let trust = &cx.router.options().trust;
        let (Some(operators), Some(Resolver::Memory)) = (&self.operators, &trust.resolver) else {
            return;
        };
        let preloaded = operators.verify_all(&trust.preload, cx.out);
        let stale = operators.accounts.keys().filter(|key| !preloaded.contains_key(*key));
        for key in stale.cloned().collect::<Vec<_>>() {
            self.delete_account(&key, cx);
        }
        for verified in preloaded.into_values() {
            self.set_account(verified, cx);
        }
    }

    /// Adds or updates an account, and authenticates its connections again.
    pub(in crate::auth) fn set_account(
        &mut self,
        verified: VerifiedAccount,
        cx: &mut AuthContext<'_>,
    ) {
        let key = verified.claims.subject.clone();
        if self.verified_account(&key).is_some_and(|known| known.jwt == verified.jwt) {
            return;
        }
        for field in verified.claims.nats.unsupported() {
            cx.out.log(
                Level::Warn,
                format!("Account [{key}] asks for {field}, which is not supported"),
            );
        }
        for error in unusable_entries(&verified.claims.nats) {
            cx.out.log(Level::Warn, format!("Account [{key}]: skipped an entry: {error}"));
        }
        self.close_users_of_changed_scopes(&verified, cx);
        self.operators_mut().accounts.insert(key.clone(), verified);
        self.refresh_account(&key, cx);
        self.refresh_importers(&key, cx);
        self.recheck_account(cx.router.account_id(&key), cx);
    }

    /// Removes an account, and closes its connections.
    pub(in crate::auth) fn delete_account(&mut self, key: &str, cx: &mut AuthContext<'_>) {
        let operators = self.operators_mut();
        operators.activation_changes.remove(key);
        if operators.accounts.remove(key).is_some() {
            self.recheck_account(cx.router.account_id(key), cx);
            cx.router.remove_account(key, cx.out);
            self.refresh_importers(key, cx);
        }
    }

    /// Rebuilds an account in the router from its JWT, with the imports that are valid now.
    pub(in crate::auth) fn refresh_account(&mut self, key: &str, cx: &mut AuthContext<'_>) {
        let verified = self.verified_account(key).expect("only known accounts are refreshed");
        let (mut account, date) = (to_account(&verified.claims), cx.router.date(cx.now));
        for (claim, token) in verified.claims.nats.imports.iter().zip(&verified.activations) {
            let import = to_import(claim);
            let exporter = self.verified_account(&import.account);
            if exporter.is_some_and(|exporter| exporter.allows(key, &import, token.as_ref(), date))
                && import.check().is_ok()
                && !account.imports.iter().any(|earlier| earlier.is_duplicate_of(&import))
            {
                account.imports.push(import);
            }
        }
        let next_change = verified
            .activations
            .iter()
            .flatten()
            .filter_map(|it| it.next_validity_change(date))
            .min();
        match next_change {
            Some(time) => self.operators_mut().activation_changes.insert(key.into(), time),
            None => self.operators_mut().activation_changes.remove(key),
        };
        drop_cyclic_imports(&mut account, cx.router, cx.out);
        cx.router.set_account(account, cx.out);
    }

    /// Schedules a refresh of every account that has an activation token. Call this when the system
    /// clock jumps.
    pub(crate) fn recheck_activations(&mut self) {
        let Some(Operators { accounts, activation_changes, .. }) = &mut self.operators else {
            return;
        };
        let activated =
            accounts.iter().filter(|(_, it)| it.activations.iter().any(Option::is_some));
        activation_changes.extend(activated.map(|(key, _)| (key.clone(), Date::UNIX_EPOCH)));
    }

    fn refresh_importers(&mut self, exporter: &str, cx: &mut AuthContext<'_>) {
        let importers = self.operators_mut().accounts.iter().filter(|(_, verified)| {
            verified.claims.nats.imports.iter().any(|import| import.account == exporter)
        });
        for key in importers.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.refresh_account(&key, cx);
        }
    }

    /// Closes the clients whose signing key's scope differs in `new`. As in nats-server, they must
    /// reconnect to get the new permissions and limits.
    fn close_users_of_changed_scopes(&mut self, new: &VerifiedAccount, cx: &mut AuthContext<'_>) {
        let Some(old) = self.verified_account(&new.claims.subject) else {
            return;
        };
        let affected = cx.router.clients().filter(|peer| {
            let claims = self.login(peer.id).and_then(|login| login.effective_claims());
            claims.filter(|it| peer.admitted && it.account() == new.claims.subject).is_some_and(
                |it| old.claims.nats.scope_of(&it.issuer) != new.claims.nats.scope_of(&it.issuer),
            )
        });
        for id in affected.map(|peer| peer.id).collect::<Vec<_>>() {
            self.refuse(id, Refusal::ScopeChanged, cx);
        }
    }

    fn operators_mut(&mut self) -> &mut Operators {
        self.operators.as_mut().expect("only operators issue accounts")
    }
}

/// Removes the imports of `account` that would form a cycle. The other accounts have no cycle among
/// themselves, so any cycle passes through this account.
fn drop_cyclic_imports(account: &mut Account, router: &Router, out: &mut Outbox) {
    let mut reachable = BTreeMap::new();
    let mut names: Vec<_> = account.imports.iter().map(|import| &import.account).collect();
    while let Some(name) = names.pop() {
        let found = router.account_id(name).and_then(|id| router.account(id));
        if let Some(other) = found.filter(|other| other.name != account.name)
            && reachable.insert(&other.name, &**other).is_none()
        {
            names.extend(other.imports.iter().map(|import| &import.account));
        }
    }
    let has_cycle =
        |account: &Account| find_cycle(reachable.values().copied().chain([account])).is_some();
    if !has_cycle(account) {
        return;
    }
    for import in core::mem::take(&mut account.imports) {
        let error = import.error("import forms a cycle");
        account.imports.push(import);
        if has_cycle(account) {
            account.imports.pop();
            out.log(Level::Warn, format!("Account [{}]: {error}", account.name));
        }
    }
}

impl Operators {
    /// Verifies JWTs that are keyed by account. Returns the valid ones, and logs the others.
    pub(in crate::auth) fn verify_all(
        &self,
        jwts: &BTreeMap<String, String>,
        out: &mut Outbox,
    ) -> BTreeMap<String, VerifiedAccount> {
        let valid = jwts.iter().filter_map(|(key, jwt)| {
            let log = |error| {
                out.log(
                    Level::Error,
                    format!("Account [{}] not valid: {error}", key.escape_debug()),
                )
            };
            Some((key.clone(), self.verify(jwt, Some(key)).map_err(log).ok()?))
        });
        valid.collect()
    }
}

impl VerifiedAccount {
    /// Whether this account has an export that matches `import`, and `token` is valid if the export
    /// requires one.
    fn allows(
        &self,
        importer: &str,
        import: &Import,
        token: Option<&Claims<ActivationBody>>,
        now: Date,
    ) -> bool {
        let Claims { subject: own_key, nats: body, .. } = &self.claims;
        let token = token.filter(|token| {
            token.is_valid_at(now)
                && (token.issuer == *own_key || body.scope_of(&token.issuer).is_some())
        });
        body.exports.iter().any(|export| {
            let needs_token = export.token_req && export.account_token_position == 0;
            to_share_kind(export.kind) == import.kind
                && subject::covers(export.subject.as_bytes(), import.subject.as_bytes())
                && is_export_open_to(export, importer, import)
                && (!needs_token
                    || token.is_some_and(|token| !export.revocations.is_revoked(token)))
        })
    }
}
