//! Keeps the OCSP response for one of the server's own certificates current.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use async_channel::{Receiver, Sender};
use data_encoding::HEXLOWER;
use futures_lite::future;
use nats_core::config::{OcspMode, Options};
use parking_lot::Mutex;

use super::super::x509::Certificate;
use super::super::x509::ocsp::{Response, Status};
use super::responder::{Method, Subject};
use super::{date_text, unix_now};
use crate::RunError;
use crate::shared::Shared;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(86_400);
/// The time between attempts while there is no current response.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// The settings for the staples of one listener.
#[derive(Debug, Clone)]
pub(crate) struct StaplePolicy {
    mode: OcspMode,
    pub(super) urls: Vec<String>,
    /// Where responses are kept for the next start.
    folder: Option<PathBuf>,
    /// The listener's kind of connection, for the log.
    kind: &'static str,
}

impl StaplePolicy {
    pub(crate) fn new(options: &Options, kind: &'static str) -> Self {
        let folder = options.jetstream.store_dir.as_ref().map(|dir| [dir, "ocsp"].iter().collect());
        Self { mode: options.ocsp.mode, urls: options.ocsp.urls.clone(), folder, kind }
    }

    pub(crate) fn applies_to(&self, certificate: &Certificate) -> bool {
        match self.mode {
            OcspMode::Always => true,
            OcspMode::Never => false,
            _ => certificate.extensions.must_staple,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Staple {
    policy: StaplePolicy,
    cert_file: String,
    /// An error if the issuer's certificate was not found.
    subject: Result<Subject, String>,
    state: Mutex<State>,
    /// Held while a response is fetched.
    fetching: async_lock::Mutex<()>,
    /// The number of fetches that have ended, with or without a response.
    attempts: AtomicU64,
    /// Closes when the staple is dropped, which ends its task.
    alive: (Sender<()>, Receiver<()>),
}

#[derive(Debug, Clone)]
enum State {
    /// There has been no response, so handshakes go without one.
    Missing,
    Current(Arc<Response>),
    /// The response has expired, so handshakes fail.
    Expired(Status),
}

impl Staple {
    /// `certificate` and `issuer` are in DER.
    pub(crate) fn new(
        policy: &StaplePolicy,
        cert_file: &str,
        certificate: &[u8],
        issuer: Option<&[u8]>,
    ) -> Arc<Self> {
        let issuer = issuer.ok_or("no issuers found, in its chain or among the CAs".into());
        Arc::new(Self {
            policy: policy.clone(),
            cert_file: cert_file.into(),
            subject: issuer.and_then(|issuer| Subject::new(certificate, issuer)),
            state: Mutex::new(State::Missing),
            fetching: async_lock::Mutex::new(()),
            attempts: AtomicU64::new(0),
            alive: async_channel::bounded(1),
        })
    }

    /// What a handshake sends, or `None` if it must fail.
    pub(crate) fn for_handshake(&self) -> Option<Option<Vec<u8>>> {
        match &*self.state.lock() {
            State::Missing => Some(None),
            State::Current(response) => Some(Some(response.der.clone())),
            State::Expired(_) => None,
        }
    }

    /// Gets the first response, from the last start's file or else from a responder. Fails if there
    /// is none, or if the mode does not allow its status.
    pub(crate) async fn fetch_first(&self, shared: &Arc<Shared>) -> Result<(), String> {
        let _fetching = self.fetching.lock().await;
        let found = match self.read_saved(shared).await {
            Some(response) => Ok(response),
            None => self.ask(shared).await,
        };
        self.attempts.fetch_add(1, SeqCst);
        let file = &self.cert_file;
        let response = found.map_err(|cause| {
            format!("bad OCSP status update for certificate at '{file}': {cause}")
        })?;
        let status = response.status;
        if !self.allows(status) {
            return Err(format!(
                "found existing OCSP status for certificate at '{file}': {status}"
            ));
        }
        self.install(shared, response);
        Ok(())
    }

    /// Waits for a new response if the staple has expired, or if its first fetch has not ended.
    pub(crate) async fn prepare_handshake(&self, shared: &Arc<Shared>) {
        let is_new = self.attempts.load(SeqCst) == 0;
        if matches!(self.check_expiry(shared), State::Expired(_)) || is_new {
            self.refresh(shared).await;
        }
    }

    /// Fetches a new response when half of the last one's time has passed, until the staple is
    /// dropped.
    pub(crate) fn keep_current(self: &Arc<Self>, shared: &Arc<Shared>) {
        let kind = self.policy.kind;
        log::info!(target: &shared.log_target, "OCSP Stapling enabled for {kind} connections");
        // After a reload, the certificate's last response serves until there is a newer one.
        let subject = self.subject.as_ref().ok().filter(|_| self.attempts.load(SeqCst) == 0);
        if let Some(response) = subject.and_then(|it| shared.transports.ocsp.recall(it)) {
            *self.state.lock() = State::Current(response);
        }
        let (weak, dropped) = (Arc::downgrade(self), self.alive.1.clone());
        let task_shared = shared.clone();
        let refresh = async move {
            let shared = task_shared;
            while let Some(staple) = weak.upgrade() {
                if staple.attempts.load(SeqCst) == 0 {
                    staple.refresh(&shared).await;
                }
                let interval = staple.interval(&shared);
                drop(staple);
                shared.sleep(interval).await;
                let Some(staple) = weak.upgrade() else { return };
                staple.refresh(&shared).await;
            }
        };
        shared.spawn_until_shutdown(future::or(refresh, async move { _ = dropped.recv().await }));
    }

    /// Asks for a new response, unless another task gets one first. Stops the server if the
    /// certificate has lost a status that the mode requires.
    async fn refresh(&self, shared: &Arc<Shared>) {
        let seen = self.attempts.load(SeqCst);
        let _fetching = self.fetching.lock().await;
        if self.attempts.load(SeqCst) != seen {
            return;
        }
        let (answer, file) = (self.ask(shared).await, &self.cert_file);
        // What a reload's first fetch finds does not stop the server.
        let was_good = seen > 0
            && match self.check_expiry(shared) {
                State::Missing => false,
                State::Current(response) => response.status == Status::Good,
                State::Expired(status) => status == Status::Good,
            };
        match answer {
            Ok(response) => {
                let status = response.status;
                self.install(shared, response);
                if was_good && !self.allows(status) {
                    shared.fail(RunError::Certificate {
                        cause: format!("the OCSP status of the certificate '{file}' is {status}"),
                    });
                }
            }
            Err(cause) => log::error!(
                target: &shared.log_target,
                "Bad OCSP status update for certificate '{file}': {cause}, trying again in {:?}",
                self.interval(shared),
            ),
        }
        self.attempts.fetch_add(1, SeqCst);
    }

    fn allows(&self, status: Status) -> bool {
        status == Status::Good || self.policy.mode == OcspMode::Auto
    }

    fn install(&self, shared: &Shared, response: Response) {
        let (status, next_update) = (response.status, date_text(response.next_update));
        let response = Arc::new(response);
        self.subject.iter().for_each(|it| shared.transports.ocsp.remember(it, &response));
        *self.state.lock() = State::Current(response);
        log::log!(
            target: &shared.log_target,
            if status == Status::Good { log::Level::Info } else { log::Level::Error },
            "Received OCSP status for {} certificate '{}': {status}, next update {next_update}, \
             checking again in {:?}",
            self.policy.kind,
            self.cert_file,
            self.interval(shared),
        );
    }

    /// Marks the response as expired if it is, and returns the state.
    fn check_expiry(&self, shared: &Shared) -> State {
        let mut state = self.state.lock();
        if let State::Current(response) = &*state
            && response.next_update.is_some_and(|end| end <= unix_now(shared))
        {
            *state = State::Expired(response.status);
        }
        state.clone()
    }

    /// The time until the next fetch.
    fn interval(&self, shared: &Shared) -> Duration {
        let State::Current(response) = self.check_expiry(shared) else { return RETRY_INTERVAL };
        let left = response.next_update.map(|end| (end - unix_now(shared)).max(0).unsigned_abs());
        left.map_or(MAX_INTERVAL, |left| Duration::from_secs(left) / 2)
            .clamp(MIN_INTERVAL, MAX_INTERVAL)
    }

    async fn ask(&self, shared: &Arc<Shared>) -> Result<Response, String> {
        let subject = self.subject.as_ref().map_err(String::clone)?;
        let der =
            subject.ask(shared, &self.policy.urls, Method::PostOrGet, REQUEST_TIMEOUT).await?;
        let response = subject.parse(shared, &der)?;
        check_usable(shared, &response)?;
        self.save(shared, subject, der).await;
        Ok(response)
    }

    async fn read_saved(&self, shared: &Arc<Shared>) -> Option<Response> {
        let subject = self.subject.as_ref().ok()?;
        let path = self.policy.folder.as_ref()?.join(HEXLOWER.encode(&subject.sha256));
        let job_shared = shared.clone();
        let der = shared.blocking(move || job_shared.runtime.read_file(&path)).await.ok()?;
        subject.parse(shared, &der).ok().filter(|response| check_usable(shared, response).is_ok())
    }

    async fn save(&self, shared: &Arc<Shared>, subject: &Subject, der: Vec<u8>) {
        let Some(folder) = self.policy.folder.clone() else { return };
        let (name, job_shared) = (HEXLOWER.encode(&subject.sha256), shared.clone());
        let write = move || {
            let _writing = job_shared.transports.ocsp.staple_files.lock();
            job_shared.runtime.open_directory(&folder)?.write(&name, &der)
        };
        if let Err(error) = shared.blocking(write).await {
            log::warn!(target: &shared.log_target, "Failed to write ocsp status: {error}");
        }
    }
}

fn check_usable(shared: &Shared, response: &Response) -> Result<(), String> {
    let now = unix_now(shared);
    if !response.is_authorized {
        Err("the response's signer has no valid certificate for OCSPSigning".into())
    } else if response.next_update.is_some_and(|end| end <= now) {
        Err(format!("invalid ocsp NextUpdate, is past time: {}", date_text(response.next_update)))
    } else if response.this_update > now {
        let start = date_text(Some(response.this_update));
        Err(format!("invalid ocsp ThisUpdate, is future time: {start}"))
    } else {
        Ok(())
    }
}
