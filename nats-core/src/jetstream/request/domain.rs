//! Requests under `$JS.<domain>.API`, which are equivalent to those under `$JS.API`.

use alloc::format;

use crate::jetstream::held_output::Scope;
use crate::jetstream::keys::SubscriptionTag;
use crate::jetstream::machine::JetStream;
use crate::protocol::Message;
use crate::types::AccountId;

impl JetStream {
    /// Handles the request directly. Republishing it without the domain would reach other servers
    /// too.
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
            self.cx.output.begin(Scope::Nothing);
            return self
                .cx
                .output
                .queue()
                .publish(account, Message { subject: rest.as_bytes(), ..message });
        }
        let subject = format!("$JS.API.{rest}");
        let tag = self.tag_for(account, rest);
        if tag.is_none()
            && self.cx.settings.is_clustered()
            && self.take_for_cluster(account, message)
        {
            return;
        }
        match (tag, message.reply) {
            (Some(tag), _) => drop(self.handle_message(
                tag,
                account,
                Message { subject: subject.as_bytes(), ..message },
            )),
            (None, Some(reply)) => self.cx.output.status(account, reply, "503"),
            (None, None) => {}
        }
    }

    /// The tag of the subscription that would receive a request to `$JS.API.<rest>`.
    fn tag_for(&self, account: AccountId, rest: &str) -> Option<SubscriptionTag> {
        if let Some(names) = rest.strip_prefix("CONSUMER.MSG.NEXT.") {
            let (stream, consumer) = names.split_once('.')?;
            let stream = self.find_stream(account, stream).ok()?;
            Some(SubscriptionTag::Pull(stream, self.streams[&stream].find_consumer(consumer).ok()?))
        } else if let Some(names) = rest.strip_prefix("DIRECT.GET.") {
            let stream = self.find_stream(account, names.split('.').next()?).ok()?;
            self.streams[&stream]
                .config()
                .allow_direct
                .then_some(SubscriptionTag::DirectGet(stream, 0))
        } else {
            Some(SubscriptionTag::Api(account, 0))
        }
    }
}
