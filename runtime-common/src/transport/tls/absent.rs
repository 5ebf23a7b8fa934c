//! Stubs for a build without the `tls` feature.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use nats_core::Time;
use nats_core::config::{Options, Tls};
use nats_core::parts::{LinkKind, OcspCacheStats};

use super::{ClientAuth, EstablishedTls, ReadFile};
use crate::reload::Commit;
use crate::runtime::Socket;
use crate::shared::Shared;

/// Uninhabited: `load` always fails.
pub(crate) enum Acceptor {}

impl Acceptor {
    pub(crate) fn load(
        _: &Tls,
        _: &Options,
        _: Option<LinkKind>,
        _: ReadFile<'_>,
    ) -> Result<Arc<Self>, String> {
        Err("this build lacks the feature `tls`".into())
    }

    pub(crate) fn options(&self) -> &Tls {
        match *self {}
    }

    pub(crate) fn expiry(&self) -> Option<Time> {
        match *self {}
    }

    pub(crate) fn has_staples(&self) -> bool {
        match *self {}
    }

    pub(crate) async fn accept(
        &self,
        _: &Arc<Shared>,
        _: Box<dyn Socket>,
        _: ClientAuth,
        _: Duration,
    ) -> io::Result<EstablishedTls> {
        match *self {}
    }

    pub(crate) async fn fetch_staples(&self, _: &Arc<Shared>) -> Result<(), String> {
        match *self {}
    }

    pub(crate) fn watch(self: &Arc<Self>, _: &Arc<Shared>) {
        match **self {}
    }
}

/// Uninhabited: `load` always fails.
pub(crate) enum Connector {}

impl Connector {
    pub(crate) fn load(_: &Tls, _: &[String], _: ReadFile<'_>) -> Result<Self, String> {
        Err("this build lacks the feature `tls`".into())
    }

    pub(crate) async fn connect(
        self,
        _: &Arc<Shared>,
        _: Box<dyn Socket>,
        _: LinkKind,
    ) -> io::Result<EstablishedTls> {
        match self {}
    }

    pub(crate) async fn handshake(self, _: Box<dyn Socket>) -> io::Result<EstablishedTls> {
        match self {}
    }
}

/// Without a `tls` block there is no certificate to check.
#[derive(Default)]
pub(crate) struct OcspState {}

impl OcspState {
    pub(crate) fn prepare(_: &Arc<Shared>, _: &Options) -> Commit {
        Box::new(|| {})
    }

    pub(crate) fn cache_stats(&self) -> Option<OcspCacheStats> {
        None
    }
}
