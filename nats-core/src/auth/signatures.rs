//! The signatures in a login: the issuer's on its JWT, and the client's and a proxy's on the nonce.

use alloc::boxed::Box;
use alloc::string::String;

use data_encoding::{BASE64, BASE64URL_NOPAD};

use super::proxy::{ProxyCheck, ProxyTrust};
use super::{Credentials, Login};
use crate::config::{Options, Secret};
use crate::jwt::nkey::{KeyKind, PublicKey};
use crate::jwt::{Claims, UserBody};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct SignatureCheck {
    /// The client's JWT, and the default sentinel JWT, which is used if the client's is missing or
    /// invalid.
    jwts: [Option<Secret>; 2],
    nkey: String,
    nonce: Option<Box<str>>,
    signature: Secret,
    proxy: Option<Box<ProxyCheck>>,
}

/// The result of a [`SignatureCheck`].
#[derive(Debug, Clone)]
pub(super) struct SignatureResult {
    /// The first JWT with a valid signature, and its claims.
    jwt: Option<(Secret, Box<Claims<UserBody>>)>,
    has_signed_nonce: bool,
    proxy: ProxyTrust,
}

impl SignatureCheck {
    pub(super) fn run(self) -> SignatureResult {
        let jwt = self.jwts.into_iter().flatten().find_map(|jwt| {
            let claims = Claims::<UserBody>::decode(jwt.expose()).ok()?;
            Some((jwt, Box::new(claims)))
        });
        let key = jwt.as_ref().map_or(&self.nkey, |(_, claims)| &claims.subject);
        let text = self.signature.expose().as_bytes();
        let signature = BASE64URL_NOPAD.decode(text).or_else(|_| BASE64.decode(text));
        let has_signed_nonce = match (PublicKey::parse(key, KeyKind::User), self.nonce, signature) {
            (Some(key), Some(nonce), Ok(signature)) => key.verifies(nonce.as_bytes(), &signature),
            _ => false,
        };
        SignatureResult {
            jwt,
            has_signed_nonce,
            proxy: self.proxy.map(|check| check.run()).unwrap_or_default(),
        }
    }
}

impl Login {
    /// The signature check that this login still needs, if its credentials include a signature or
    /// JWT.
    pub(super) fn unchecked_signatures(&self, options: &Options) -> Option<SignatureCheck> {
        if self.are_signatures_checked {
            return None;
        }
        let (trust, proxy) = (&options.trust, self.proxy_check(&options.trusted_proxies));
        let Credentials { jwt, nkey, signature, .. } = &self.credentials;
        let client_jwt =
            Some(jwt).filter(|jwt| trust.is_operator_mode() && !jwt.expose().is_empty());
        let jwts = [client_jwt, trust.default_sentinel.as_ref()];
        let has_nkey_and_nonce = self.nonce.is_some() && !nkey.is_empty();
        let is_signed = has_nkey_and_nonce || jwts.iter().any(Option::is_some);
        (is_signed || proxy.is_some()).then(|| SignatureCheck {
            jwts: jwts.map(Option::<&Secret>::cloned),
            nkey: nkey.clone(),
            nonce: self.nonce.clone(),
            signature: signature.clone(),
            proxy: proxy.map(Box::new),
        })
    }

    pub(super) fn record_signatures(&mut self, result: SignatureResult) {
        (self.are_signatures_checked, self.has_signed_nonce) = (true, result.has_signed_nonce);
        self.proxy = result.proxy;
        if let Some((jwt, claims)) = result.jwt {
            (self.credentials.jwt, self.claims) = (jwt, Some(claims));
        }
    }
}
