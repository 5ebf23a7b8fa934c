//! The URL resolver's requests to its account server.

use std::sync::Arc;
use std::time::Duration;

use nats_core::Outcome;
use nats_core::config::{Options, Resolver, Tls, UrlResolver};

use crate::http_client::{self, Request};
use crate::shared::Shared;

/// The largest response, in bytes: the largest JWT, and white space around it.
const MAX_BODY: usize = (1 << 20) + 1024;

#[derive(PartialEq)]
struct AccountServer {
    resolver: UrlResolver,
    tls: Option<Tls>,
    timeout: Duration,
}

/// Checks that the account server answers, if there is one. A failure stops a server that is
/// starting. After a reload that changes the settings it is logged, since clients are being served.
pub(super) fn check_now_and_on_reload(shared: &Arc<Shared>) {
    let Some(server) = shared.with_options(AccountServer::of) else { return };
    shared.check_at_start("the account server", server.check(shared.clone()));
    shared.on_reload(|shared, options| {
        let running = shared.with_options(AccountServer::of);
        let changed = AccountServer::of(options).filter(|new| Some(new) != running.as_ref());
        let shared = shared.clone();
        Ok(Box::new(move || {
            let Some(server) = changed else { return };
            shared.clone().spawn_until_shutdown(async move {
                if let Err(cause) = server.check(shared.clone()).await {
                    log::error!(target: &shared.log_target, "{cause}");
                }
            });
        }))
    });
}

pub(super) async fn fetch(shared: &Arc<Shared>, key: String) -> Outcome {
    let Some(server) = shared.with_options(AccountServer::of) else {
        return Outcome::Failed("there is no URL resolver".into());
    };
    match server.get(shared, &key).await {
        Ok(jwt) => Outcome::Accounts([(key, jwt)].into()),
        Err(error) => Outcome::Failed(error),
    }
}

impl AccountServer {
    fn of(Options { trust, .. }: &Options) -> Option<Self> {
        match &trust.resolver {
            Some(settings @ Resolver::Url(resolver)) => Some(Self {
                resolver: resolver.clone(),
                tls: trust.resolver_tls.clone(),
                timeout: settings.timeout(),
            }),
            _ => None,
        }
    }

    /// Requests the URL with no account key.
    async fn check(self, shared: Arc<Shared>) -> Result<(), String> {
        self.get(&shared, "").await.map(drop)
    }

    /// The body of the response for `key`, which must have the status 200.
    async fn get(&self, shared: &Arc<Shared>, key: &str) -> Result<String, String> {
        let base = self.resolver.url.expose();
        let url = [base, if base.ends_with('/') { "" } else { "/" }, key].concat();
        let (tls, timeout) = (self.tls.as_ref(), self.timeout);
        let request = Request { url: &url, post: None, tls, timeout, max_body: MAX_BODY };
        let cause = match http_client::send(shared, request).await {
            Ok(response) if response.status == 200 => {
                return Ok(String::from_utf8_lossy(&response.body).into());
            }
            Ok(response) => format!("{} {}", response.status, response.reason.escape_debug()),
            Err(error) => error.to_string(),
        };
        Err(format!("could not fetch <{}>: {cause}", without_credentials(&url)))
    }
}

fn without_credentials(url: &str) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let address = authority.rsplit_once('@').map_or(authority, |(_, address)| address);
    format!("{scheme}://{address}{path}")
}
