//! Stubs for a build without the `tls` feature.

use std::io;
use std::sync::Arc;

use nats_core::Time;
use nats_core::config::Tls;
use nats_core::parts::TlsSession;

use super::{ClientAuth, ReadFile};
use crate::runtime::Socket;
use crate::shared::Shared;

/// Uninhabited: `load` always fails.
pub(crate) enum Acceptor {}

impl Acceptor {
    pub(crate) fn load(_: &Tls, _: ReadFile<'_>) -> Result<Arc<Self>, String> {
        Err("this build lacks the feature `tls`".into())
    }

    pub(crate) fn options(&self) -> &Tls {
        match *self {}
    }

    pub(crate) fn expiry(&self) -> Option<Time> {
        match *self {}
    }

    pub(crate) async fn accept(
        &self,
        _: Box<dyn Socket>,
        _: ClientAuth,
    ) -> io::Result<(Box<dyn Socket>, TlsSession)> {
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

    pub(crate) async fn connect(self, _: Box<dyn Socket>) -> io::Result<super::EstablishedTls> {
        match self {}
    }
}
