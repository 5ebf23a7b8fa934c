//! From a notice to the stream, consumer or request handler that it is for.

use super::address::{ConsumerKey, StreamKey, Tag};
use super::consumer::Consumer;
use super::context::{Caller, Context};
use super::{JetStream, api};
use crate::internal::Inbound;
use crate::protocol::Message;
use crate::router::is_inbox;
use crate::types::AccountId;

impl JetStream {
    /// Acts on a notice from the router.
    #[inline]
    pub fn handle_notice(&mut self, notice: Inbound<'_>) {
        self.has_acted = true;
        match notice {
            Inbound::Message { tag, account, sender, is_restricted, mut message } => {
                self.sender = Some(sender);
                self.cx.caller = match is_restricted {
                    true => Caller::Restricted(sender, account),
                    false => Caller::Unrestricted,
                };
                message.reply.take_if(|reply| !self.may_answer(tag.into(), reply));
                if self.handle_message(tag.into(), account, message).is_none() {
                    // Its owner is gone.
                    self.cx.post.mail.unsubscribe(tag);
                }
            }
            Inbound::Interest { tag, present } => {
                if let Tag::Listener(stream, key) = tag.into() {
                    self.with_consumer(stream, key, |consumer, cx| {
                        consumer.handle_interest(present, cx)
                    });
                } else if let Tag::Transfer(number) = tag.into() {
                    self.transfers.handle_interest(number, self.cx.now);
                }
            }
            Inbound::Account(id) => self.handle_account(id),
        }
    }

    /// Whether a message for `tag` keeps its reply subject.
    #[inline]
    fn may_answer(&self, tag: Tag, reply: &[u8]) -> bool {
        match tag {
            // A feed reads from it where a message is in its stream.
            Tag::Feed(..) => true,
            // Publishes are too many to ask the router about each.
            Tag::Publish(..) if is_inbox(reply) => true,
            _ => !api::is_order(reply) && self.cx.may_answer(reply),
        }
    }

    /// `None` if nothing has that tag.
    #[inline]
    pub(super) fn handle_message(
        &mut self,
        tag: Tag,
        account: AccountId,
        message: Message<'_>,
    ) -> Option<()> {
        match tag {
            Tag::Publish(stream, _) => {
                self.streams.get_mut(&stream)?.handle_publish(message, &mut self.cx)
            }
            Tag::DirectGet(stream, _) => {
                let last_on = message.subject.splitn(6, |&byte| byte == b'.').nth(5);
                self.streams.get(&stream)?.handle_direct_get(message, last_on, &mut self.cx);
            }
            Tag::MirrorGet(mirror, number) => self.handle_message(
                Tag::DirectGet(self.nearest_copy(mirror)?, number),
                account,
                message,
            )?,
            Tag::Feed(stream, number) => {
                self.streams.get_mut(&stream)?.handle_feed(number, message, &mut self.cx)?
            }
            Tag::Pull(stream, key) => {
                self.with_consumer(stream, key, |consumer, cx| consumer.handle_pull(message, cx))?;
            }
            Tag::Ack(stream, key) | Tag::AckV2(stream, key) => {
                self.with_consumer(stream, key, |consumer, cx| consumer.handle_ack(message, cx))?
            }
            Tag::FlowControl(stream, key) => {
                self.with_consumer(stream, key, |consumer, cx| {
                    consumer.handle_flow_control(message, cx)
                })?;
            }
            Tag::Api(..) => {
                self.run_ready();
                self.handle_request(account, message);
            }
            Tag::Domain(_) => self.handle_domain_request(account, message),
            Tag::Transfer(number) => self.handle_transfer(number, message)?,
            Tag::Listener(..) => {}
        }
        Some(())
    }

    #[inline]
    fn with_consumer(
        &mut self,
        stream: StreamKey,
        key: ConsumerKey,
        act: impl FnOnce(&mut Consumer, &mut Context),
    ) -> Option<()> {
        self.streams.get_mut(&stream)?.with_consumer(key, &mut self.cx, act)
    }
}
