//! Requests under `$JS.<domain>.API`, which mean the same as those without the domain.

use alloc::format;

use crate::jetstream::JetStream;
use crate::jetstream::address::Tag;
use crate::protocol::Message;
use crate::types::AccountId;

impl JetStream {
    /// Handles a request here, rather than publishing it again, which other servers would hear too.
    pub(in crate::jetstream) fn handle_domain_request(
        &mut self,
        account: AccountId,
        message: Message<'_>,
    ) {
        let Some(Ok(rest)) =
            message.subject.splitn(4, |&byte| byte == b'.').nth(3).map(str::from_utf8)
        else {
            return;
        };
        if rest.starts_with("$KV.") || rest.starts_with("$OBJ.") {
            return self
                .cx
                .post
                .mail
                .publish(account, Message { subject: rest.as_bytes(), ..message });
        }
        let subject = format!("$JS.API.{rest}");
        match (self.addressee(account, rest), message.reply) {
            (Some(tag), _) => drop(self.handle_message(
                tag,
                account,
                Message { subject: subject.as_bytes(), ..message },
            )),
            (None, Some(reply)) => self.cx.post.status(account, reply, "503"),
            (None, None) => {}
        }
    }

    /// The subscription that would get a request to `$JS.API.<rest>`.
    fn addressee(&self, account: AccountId, rest: &str) -> Option<Tag> {
        if let Some(names) = rest.strip_prefix("CONSUMER.MSG.NEXT.") {
            let (stream, consumer) = names.split_once('.')?;
            let stream = self.find_stream(account, stream).ok()?;
            Some(Tag::Pull(stream, self.streams[&stream].find_consumer(consumer).ok()?))
        } else if let Some(names) = rest.strip_prefix("DIRECT.GET.") {
            let stream = self.find_stream(account, names.split('.').next()?).ok()?;
            self.streams[&stream].config().allow_direct.then_some(Tag::DirectGet(stream, 0))
        } else {
            Some(Tag::Api(account, 0))
        }
    }
}
