//! The rules of JetStream, written for clarity and with no regard for speed.
//!
//! [`State`] is a server that never crashes. [`timeline`] adds what a crash may undo.

mod bucket;
mod consumer;
mod limits;
mod retention;
mod stream;
pub(crate) mod timeline;

use std::time::Duration;

use self::bucket::Bucket;
use self::stream::Stream;
use crate::reply::Reply;
use crate::request::*;

/// The parts of the state that a reply can promise to be on disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    /// The stream's configuration and messages, and which consumers it has.
    Stream,
    /// The deliveries and acks of one consumer.
    Consumer(Name),
    Bucket,
}

/// The replies that one change of the state causes.
#[derive(Debug, Default)]
struct Output {
    replies: Vec<(RequestId, Reply)>,
    /// A client that receives one of the replies can rely on this part, as the change left it.
    confirms: Option<Part>,
    /// An ack that has no effect, and that the server is free to confirm or to ignore.
    may_confirm: Option<RequestId>,
}

impl Output {
    fn reply(&mut self, id: RequestId, reply: Reply) {
        self.replies.push((id, reply));
    }

    fn confirm(&mut self, id: RequestId, reply: Reply, part: Part) {
        self.confirms = Some(part);
        self.reply(id, reply);
    }

    /// Replies to a direct get of a batch.
    fn reply_batch(&mut self, id: RequestId, batch: Vec<Reply>) {
        let end = if batch.is_empty() { Reply::NO_MESSAGES } else { Reply::END_OF_BATCH };
        batch.into_iter().chain([end]).for_each(|reply| self.reply(id, reply));
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    stream: Option<Stream>,
    bucket: Option<Bucket>,
}

impl State {
    fn handle(&mut self, id: RequestId, request: &Request, now: Duration, out: &mut Output) {
        match (request, &mut self.stream, &mut self.bucket) {
            (Request::Stream(StreamRequest::Update(config)), ..)
                if config.limits.age.is_some_and(|age| age < config.duplicate_window) =>
            {
                out.reply(id, Reply::INVALID_STREAM_CONFIG);
            }
            (Request::Stream(StreamRequest::Create(config)), stream @ None, _) => {
                *stream = Some(Stream::new(*config));
                out.confirm(id, Reply::Done, Part::Stream);
            }
            (Request::Bucket(BucketRequest::Create(config)), _, bucket @ None) => {
                *bucket = Some(Bucket::new(*config));
                out.confirm(id, Reply::Done, Part::Bucket);
            }
            (Request::Stream(request), Some(stream), _) => {
                stream.handle(id, request, now, out);
                self.stream.take_if(|_| matches!(request, StreamRequest::Delete));
            }
            (Request::Consumer(name, request), Some(stream), _) => {
                stream.handle_for_consumer(id, name, request, now, out);
            }
            (Request::Bucket(request), _, Some(bucket)) => bucket.handle(id, request, now, out),
            (Request::Consumer(_, ConsumerRequest::Ack { confirm: false, .. }), None, _) => {}
            (
                Request::Stream(StreamRequest::Publish(_) | StreamRequest::Read(_))
                | Request::Consumer(_, ConsumerRequest::Pull { .. } | ConsumerRequest::Ack { .. })
                | Request::Bucket(_),
                ..,
            ) => out.reply(id, Reply::NO_RESPONDERS),
            (Request::Stream(_) | Request::Consumer(..), None, _) => {
                out.reply(id, Reply::STREAM_NOT_FOUND);
            }
        }
    }

    /// Makes one change that needs no request, such as a delivery. False if there is none to make.
    fn work(&mut self, now: Duration, out: &mut Output) -> bool {
        self.bucket.as_mut().is_some_and(|bucket| bucket.expire(now))
            || self.stream.as_mut().is_some_and(|stream| stream.work(now, out))
    }

    /// The times at which there may be work.
    fn deadlines(&self) -> impl Iterator<Item = Duration> {
        let for_stream = self.stream.iter().flat_map(Stream::deadlines);
        for_stream.chain(self.bucket.iter().flat_map(Bucket::deadline))
    }

    fn cancel_pulls(&mut self) {
        let consumers = self.stream.iter_mut().flat_map(|stream| stream.consumers.values_mut());
        consumers.for_each(|consumer| consumer.pulls.clear());
    }

    /// Drops what a server keeps only in memory.
    fn stop(&mut self) {
        self.cancel_pulls();
        self.bucket.take_if(|bucket| bucket.config.storage == Storage::Memory);
        self.stream.take_if(|stream| stream.config.storage == Storage::Memory);
        if let Some(stream) = &mut self.stream {
            stream.consumers.retain(|_, consumer| consumer.config.storage == Storage::File);
        }
    }
}
