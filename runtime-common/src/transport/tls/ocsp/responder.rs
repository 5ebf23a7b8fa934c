//! Asks OCSP responders for the status of a certificate.

use std::sync::Arc;
use std::time::Duration;

use data_encoding::BASE64;
use nats_core::config::ServerUrl;

use super::super::certificate::sha256;
use super::super::x509::Certificate;
use super::super::x509::ocsp::{self, Response};
use super::unix_now;
use crate::http_client::{self, Request};
use crate::shared::Shared;

/// The largest response. With its headers, a staple must fit in a TLS extension.
pub(super) const MAX_RESPONSE: usize = 60 << 10;
/// The most responders that are asked about one certificate.
const MAX_RESPONDERS: usize = 8;

/// A certificate whose status is needed, and its issuer.
#[derive(Debug)]
pub(super) struct Subject {
    pub(super) certificate: Certificate,
    issuer: Certificate,
    pub(super) sha256: [u8; 32],
}

/// How a request is sent.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Method {
    Get,
    /// By POST, and if that fails by GET.
    PostOrGet,
}

impl Subject {
    pub(super) fn new(der: &[u8], issuer: &[u8]) -> Result<Self, String> {
        let parse = |der| Certificate::parse(der).map_err(|error| error.to_string());
        Ok(Self { certificate: parse(der)?, issuer: parse(issuer)?, sha256: sha256(der) })
    }

    pub(super) fn parse(&self, shared: &Shared, der: &[u8]) -> Result<Response, &'static str> {
        Response::parse(der, &self.certificate, &self.issuer, unix_now(shared))
    }

    /// Returns the first answer from `urls`, or from the certificate's responders if there are
    /// none. `timeout` applies to each request.
    pub(super) async fn ask(
        &self,
        shared: &Arc<Shared>,
        urls: &[String],
        method: Method,
        timeout: Duration,
    ) -> Result<Vec<u8>, String> {
        let urls = if urls.is_empty() { &self.certificate.extensions.ocsp_urls } else { urls };
        let der = ocsp::request(&self.certificate, &self.issuer);
        let path: String =
            form_urlencoded::byte_serialize(BASE64.encode(&der).as_bytes()).collect();
        let mut error = "no available ocsp servers".into();
        for url in urls.iter().take(MAX_RESPONDERS) {
            let get_url = format!("{}/{path}", url.trim_end_matches('/'));
            let get =
                Request { url: &get_url, post: None, tls: None, timeout, max_body: MAX_RESPONSE };
            let post = Request { url, post: Some(("application/ocsp-request", &der)), ..get };
            for request in (method == Method::PostOrGet).then_some(post).into_iter().chain([get]) {
                let cause = match http_client::send(shared, request).await {
                    Ok(it) if it.status < 300 && !it.body.is_empty() => return Ok(it.body),
                    Ok(it) => format!("no response in an answer with HTTP status {}", it.status),
                    Err(error) => error.to_string(),
                };
                // `ServerUrl` does not show a password.
                let shown = url.parse::<ServerUrl>().map(|url| url.host).unwrap_or_default();
                error = format!("exhausted ocsp servers: {shown}: {cause}");
            }
        }
        Err(error)
    }
}
