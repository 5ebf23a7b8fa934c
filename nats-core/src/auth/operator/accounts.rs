//! Keeps the router's accounts up to date with their JWTs.

use alloc::collections::{BTreeMap, BTreeSet};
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
use crate::router::{Budget, Progress, Router};
use crate::subject;
use crate::types::{Date, Level};

/// The units of work for converting an account JWT, and as many again for each of its imports.
const REFRESH_WORK: usize = 8;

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
        let changed = trust.preload.iter().filter(|(key, jwt)| !operators.has_jwt(key, jwt));
        let changed = operators.verify_all(changed, cx.out);
        let stale = operators.accounts.keys().filter(|&key| {
            !changed.contains_key(key)
                && !trust.preload.get(key).is_some_and(|jwt| operators.has_jwt(key, jwt))
        });
        for key in stale.cloned().collect::<Vec<_>>() {
            self.delete_account(&key, cx);
        }
        // Refreshing at the end rebuilds an importer once, however many of its exporters are new.
        for verified in changed.into_values() {
            self.store_account(verified, cx);
        }
        let _ = self.refresh_due_accounts(cx);
    }

    /// Adds or updates an account, and authenticates its connections again.
    pub(in crate::auth) fn set_account(
        &mut self,
        verified: VerifiedAccount,
        cx: &mut AuthContext<'_>,
    ) {
        self.store_account(verified, cx);
        let _ = self.refresh_due_accounts(cx);
    }

    /// Does the work of [`set_account`](Self::set_account), but only schedules the refresh of the
    /// account's importers.
    pub(in crate::auth) fn store_account(
        &mut self,
        verified: VerifiedAccount,
        cx: &mut AuthContext<'_>,
    ) {
        let key = verified.claims.subject.clone();
        if self.verified_account(&key).is_some_and(|known| known.jwt == verified.jwt) {
            return;
        }
        for error in unusable_entries(&verified.claims.nats) {
            cx.out.log(Level::Warn, format!("Account [{key}]: skipped an entry: {error}"));
        }
        self.close_users_of_changed_scopes(&verified, cx);
        let before = self.operators_mut().insert(verified);
        self.refresh_account(&key, cx);
        self.operators_mut().schedule_importers(&key, before.as_ref(), cx.router.date(cx.now));
        cx.out.discard(before);
        self.recheck_account(cx.router.account_id(&key), cx);
    }

    /// Removes an account, and closes its connections.
    pub(in crate::auth) fn delete_account(&mut self, key: &str, cx: &mut AuthContext<'_>) {
        if let Some(before) = self.operators_mut().remove(key) {
            self.recheck_account(cx.router.account_id(key), cx);
            cx.router.remove_account(key, cx.out);
            self.operators_mut().schedule_importers(key, Some(&before), cx.router.date(cx.now));
            cx.out.discard(before);
            let _ = self.refresh_due_accounts(cx);
        }
    }

    /// When the next account is due for a refresh.
    pub(in crate::auth) fn next_refresh(&self) -> Option<Date> {
        self.operators.as_ref()?.refreshes.first().map(|(due, _)| *due)
    }

    /// Refreshes one slice of the accounts that are due.
    pub(in crate::auth) fn refresh_due_accounts(&mut self, cx: &mut AuthContext<'_>) -> Progress {
        let (budget, date) = (Budget::start(cx.router), cx.router.date(cx.now));
        while let Some((_, key)) = self
            .operators
            .as_ref()
            .and_then(|it| it.refreshes.first())
            .filter(|(due, _)| *due <= date)
        {
            if budget.is_spent(cx.router) {
                return Progress::Unfinished;
            }
            self.refresh_account(&key.clone(), cx);
        }
        Progress::Done
    }

    /// Rebuilds an account in the router from its JWT, with the imports that are valid now.
    fn refresh_account(&mut self, key: &str, cx: &mut AuthContext<'_>) {
        let verified = self.verified_account(key).expect("only known accounts are refreshed");
        let (mut account, date) = (to_account(&verified.claims), cx.router.date(cx.now));
        cx.router.count_work(REFRESH_WORK * (1 + verified.activations.len()));
        let allowed = verified.imports().filter(|(import, token)| {
            let exporter = self.verified_account(&import.account);
            exporter.is_some_and(|exporter| exporter.allows(key, import, *token, date))
                && import.check().is_ok()
        });
        let (allowed, mut earlier): (Vec<_>, _) =
            (allowed.map(|(it, _)| it).collect(), BTreeSet::new());
        account
            .imports
            .extend(allowed.iter().filter(|it| earlier.insert(it.duplicate_key())).cloned());
        let next_change = verified
            .activations
            .iter()
            .flatten()
            .filter_map(|it| it.next_validity_change(date))
            .min();
        self.operators_mut().refreshes.set(key, next_change);
        let searched = drop_cyclic_imports(&mut account, cx.router, cx.out);
        cx.router.count_work(REFRESH_WORK * searched);
        cx.router.set_account(account, cx.out);
    }

    /// Schedules a refresh of every account that has an activation token. Call this when the system
    /// clock jumps.
    pub(crate) fn recheck_activations(&mut self) {
        let Some(Operators { accounts, refreshes, .. }) = &mut self.operators else {
            return;
        };
        let activated =
            accounts.iter().filter(|(_, it)| it.activations.iter().any(Option::is_some));
        activated.for_each(|(key, _)| refreshes.set_due_now(key));
    }

    /// Closes the clients whose signing key's scope differs in `new`. As in nats-server, they must
    /// reconnect to get the new permissions and limits.
    fn close_users_of_changed_scopes(&mut self, new: &VerifiedAccount, cx: &mut AuthContext<'_>) {
        let Some(old) = self.verified_account(&new.claims.subject) else {
            return;
        };
        let account = cx.router.account_id(&new.claims.subject);
        let peers = account.into_iter().flat_map(|account| cx.router.connections_of(account));
        let affected = peers.filter(|peer| {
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
/// themselves, so any cycle passes through this account. Returns the number of other accounts'
/// imports that were searched.
fn drop_cyclic_imports(account: &mut Account, router: &Router, out: &mut Outbox) -> usize {
    let current = router.account_id(&account.name).and_then(|id| router.account(id));
    if current.is_some_and(|current| current.imports == account.imports) {
        return 0;
    }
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
    let searched = reachable.values().map(|other| other.imports.len()).sum();
    if !has_cycle(account) {
        return searched;
    }
    for import in core::mem::take(&mut account.imports) {
        let error = import.error("import forms a cycle");
        account.imports.push(import);
        if has_cycle(account) {
            account.imports.pop();
            out.log(Level::Warn, format!("Account [{}]: {error}", account.name));
        }
    }
    searched
}

impl Operators {
    /// Schedules a refresh of the importers for which `exporter` differs from its version `before`.
    fn schedule_importers(&mut self, exporter: &str, before: Option<&VerifiedAccount>, date: Date) {
        let after = self.accounts.get(exporter);
        // The exporter's own imports decide whether an import from it forms a cycle.
        let own_imports =
            |it: &VerifiedAccount| it.imports().map(|(import, _)| import).collect::<Vec<_>>();
        let changes_cycles = before.map(own_imports) != after.map(own_imports);
        for key in self.importers.get(exporter).into_iter().flatten() {
            let importer = &self.accounts[key];
            let claims = importer.claims.nats.imports.iter().zip(&importer.activations);
            let is_changed = |(claim, token): (_, &Option<_>)| {
                let import = to_import(claim);
                let allows = |it: &VerifiedAccount| it.allows(key, &import, token.as_ref(), date);
                before.map(allows) != after.map(allows)
            };
            if changes_cycles
                || claims.filter(|(claim, _)| claim.account == exporter).any(is_changed)
            {
                self.refreshes.set_due_now(key);
            }
        }
    }

    /// Verifies JWTs that are keyed by account. Returns the valid ones, and logs the others.
    pub(in crate::auth) fn verify_all<'a>(
        &self,
        jwts: impl IntoIterator<Item = (&'a String, &'a String)>,
        out: &mut Outbox,
    ) -> BTreeMap<String, VerifiedAccount> {
        let valid = jwts.into_iter().filter_map(|(key, jwt)| {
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
    /// The imports in the JWT, each with its activation token.
    fn imports(&self) -> impl Iterator<Item = (Import, Option<&Claims<ActivationBody>>)> {
        let imports = self.claims.nats.imports.iter().map(to_import);
        imports.zip(self.activations.iter().map(Option::as_ref))
    }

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
