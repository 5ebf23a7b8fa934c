//! Mirrors and sources: copying the messages of other streams, here or anywhere else.
//!
//! A stream has one `feed` for each origin. That is a client of the origin's API like any other, so
//! the origin may as well be in another account or on another server, of either kind. A mirror
//! resumes from its own last sequence, and a source from its `bookmark`.

mod bookmark;
mod feed;
mod names;
mod origin;
mod place;
mod wire;

use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use self::bookmark::Bookmark;
pub(super) use self::bookmark::is_bookmark;
use self::feed::{Feed, News, Owner};
pub(super) use self::names::Provenance;
pub(in crate::jetstream) use self::place::Place;
use self::wire::Delivery;
use super::Stream;
use super::draft::{ALONE, Directives, Draft};
use super::expiry::Ttl;
use crate::jetstream::address::Tag;
use crate::jetstream::agenda::earliest;
use crate::jetstream::api::{ApiError, ApiResult, SourceInfo, require};
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::protocol::Message;
use crate::types::Time;

/// A mirror answers for its origin once it has been fewer messages behind than this.
const CAUGHT_UP: u64 = 10;

#[derive(Debug, Default)]
pub(super) struct Sourcing {
    feeds: Vec<Feed>,
    has_caught_up: bool,
    /// Whether it listens to the direct gets of the stream that it mirrors.
    stands_in: bool,
}

impl Stream {
    /// Gives it the feeds that its settings name. Those that it already has go on undisturbed.
    pub(super) fn arrange_feeds(&mut self, cx: &mut Context) {
        let config = &self.definition.config;
        let mut old = mem::take(&mut self.sourcing.feeds);
        let mut bookmarks = Bookmark::load_all(self.id, cx);
        let mut last_copies = None;
        let owner = Owner { account: self.account, key: self.key, name: config.name.clone() };
        for source in config.mirror.iter().chain(&config.sources) {
            let identifier = source.identifier();
            let saved = bookmarks.remove(&identifier);
            let is_same = |feed: &mut Feed| {
                feed.source.identifier() == identifier
                    && feed.bookmark.is_none() == config.mirror.is_some()
            };
            let kept = old.extract_if(.., is_same).next();
            let feed = match kept {
                Some(feed) => feed.with_source(source, cx),
                None => {
                    let consumer =
                        names::consumer_name(config, source, &self.definition.account, cx);
                    let bookmark = config.mirror.is_none().then(|| {
                        saved.unwrap_or_else(|| {
                            let copies =
                                last_copies.get_or_insert_with(|| self.find_last_copies(cx));
                            let place = copies.place_of(&identifier);
                            Bookmark::create(self.id, (identifier, consumer.clone()), place, cx)
                        })
                    });
                    Feed::new(owner.clone(), source, consumer, bookmark)
                }
            };
            self.sourcing.feeds.push(feed);
        }
        old.into_iter().for_each(|feed| feed.delete(cx));
        bookmarks.into_values().for_each(|bookmark| bookmark.delete(cx));
    }

    /// Takes up the feeds of a stream that was in the store.
    pub(super) fn open_feeds(&mut self, cx: &mut Context) {
        // What it holds is better than no answer, should the origin be out of reach.
        self.sourcing.has_caught_up = cx.store.index(self.id).messages() > 0;
        self.arrange_feeds(cx);
    }

    /// Stops listening. The next run starts again.
    pub(super) fn hang_up(&mut self, cx: &mut Context) {
        self.sourcing.feeds.iter_mut().for_each(|feed| feed.hang_up(cx));
        self.stand_in(false, cx);
    }

    pub(super) fn delete_feeds(&mut self, cx: &mut Context) {
        mem::take(&mut self.sourcing.feeds).into_iter().for_each(|feed| feed.delete(cx));
    }

    /// Saves how far each source is, connects where that is due, and says when to call again.
    pub(super) fn tend_feeds(&mut self, cx: &mut Context) -> Option<Time> {
        if self.sourcing.feeds.is_empty() && !self.sourcing.stands_in {
            return None;
        }
        let last_seq = cx.store.index(self.id).last_seq();
        let Sourcing { feeds, has_caught_up, .. } = &mut self.sourcing;
        let due = earliest(feeds.iter_mut().map(|feed| Some(feed.tend(last_seq, cx))));
        *has_caught_up |= feeds.iter().any(|feed| feed.is_within(CAUGHT_UP));
        let is_mirror_direct = self.config().mirror_direct && self.config().mirror.is_some();
        self.stand_in(is_mirror_direct && self.sourcing.has_caught_up, cx);
        due
    }

    fn stand_in(&mut self, stands_in: bool, cx: &mut Context) {
        if mem::replace(&mut self.sourcing.stands_in, stands_in) == stands_in {
            return;
        }
        let origin = self.config().mirror.as_ref().map_or("", |mirror| &mirror.name);
        for (pattern, number) in super::direct_subjects(origin).into_iter().zip(0..) {
            let tag = Tag::MirrorGet(self.key, number);
            match stands_in {
                true => cx.post.subscribe(self.account, &pattern, tag),
                false => cx.post.unsubscribe(tag),
            }
        }
    }

    /// What stream info says of its mirror, and of its sources.
    pub(super) fn describe_feeds(&self, now: Time) -> (Option<SourceInfo>, Vec<SourceInfo>) {
        let mut all = self.sourcing.feeds.iter().map(|feed| feed.info(now));
        (self.config().mirror.as_ref().and_then(|_| all.next()), all.collect())
    }

    /// Takes a message from an origin. `None` if no feed listens under `number` any more.
    pub(in crate::jetstream) fn handle_feed(
        &mut self,
        number: u32,
        message: Message<'_>,
        cx: &mut Context,
    ) -> Option<()> {
        let place = self.sourcing.feeds.iter().position(|feed| feed.listens_as(number))?;
        let last_seq = cx.store.index(self.id).last_seq();
        match self.sourcing.feeds[place].handle(message, last_seq, cx) {
            News::Nothing => {}
            News::StartsAfter(seq) => cx.store.skip_to(self.id, seq, None),
            News::Message(delivery) => {
                let outcome = self.copy(place, message, delivery, cx);
                self.sourcing.feeds[place].settle(delivery, outcome, cx);
            }
        }
        self.alarm.wake(&mut cx.agenda);
        Some(())
    }

    /// Stores a message from the feed at `place`, under its new name.
    fn copy(
        &mut self,
        place: usize,
        message: Message<'_>,
        delivery: Delivery,
        cx: &mut Context,
    ) -> ApiResult {
        require(!self.config().sealed, ApiError::SEALED)?;
        let feed = &self.sourcing.feeds[place];
        let (by_feed, by_stream) = (&mut Vec::new(), &mut Vec::new());
        let mut subject = message.subject;
        if feed.transforms.iter().any(|it| it.apply(subject, &mut cx.rng, by_feed)) {
            subject = by_feed;
        }
        if self.transform.as_ref().is_some_and(|it| it.apply(subject, &mut cx.rng, by_stream)) {
            subject = by_stream;
        }

        let original = String::from_utf8_lossy(message.subject);
        let provenance = feed.bookmark.as_ref().map(|it| it.provenance(delivery.seq, &original));
        let is_kept = |name: &[u8]| {
            // These were for the origin, which has acted on them.
            let is_spent = name.starts_with(header::EXPECTED_PREFIX)
                || name.starts_with(header::BATCH_PREFIX)
                || name == header::REQUEST_INFO.as_bytes();
            !is_spent && (provenance.is_none() || !header::is_alike(name, header::STREAM_SOURCE))
        };
        let buffer = &mut Vec::new();
        let headers = Builder::keeping(buffer, message.headers, is_kept);
        let headers = provenance.iter().fold(headers, |all, it| all.add(header::STREAM_SOURCE, it));
        let message = Message::new(subject, message.payload).with_headers(headers.finish());
        let mut draft = self.draft_copy(message);

        let Some(provenance) = provenance else {
            // Look-ups by time need the times in order.
            let time = delivery.time.max(self.last_time);
            self.check_limits(&draft.arrival(), &ALONE, cx)?;
            return self.append_as(delivery.seq, time, draft.arrival(), cx);
        };
        if self.config().allow_msg_counter {
            self.count_sourced(&mut draft, &provenance, cx)?;
        }
        match self.find_duplicate(draft.id, cx)? {
            Some(_) => Ok(()),
            None => self.admit(draft, cx).map(drop),
        }
    }

    /// A copy is never refused for its headers. It gets what they ask for where that is allowed.
    fn draft_copy<'a>(&self, message: Message<'a>) -> Draft<'a> {
        let directives = Directives::read(message.headers);
        let ttl = directives.get(header::TTL).filter(|_| self.config().allow_msg_ttl);
        Draft {
            id: directives.get(header::MSG_ID),
            ttl: ttl.and_then(|text| Ttl::parse(text).ok()?),
            rollup: directives.get(header::ROLLUP).and_then(|it| self.read_rollup(it).ok()),
            ..Draft::new(message)
        }
    }
}
