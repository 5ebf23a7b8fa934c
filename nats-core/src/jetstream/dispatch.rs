//! Dispatches inbound messages and events to their stream, consumer or request handler.

use super::api;
use super::consumer::Consumer;
use super::context::{Caller, Context};
use super::keys::{ConsumerKey, StreamKey, SubscriptionTag};
use super::machine::JetStream;
use crate::internal::Inbound;
use crate::protocol::Message;
use crate::router::is_inbox;
use crate::types::AccountId;

impl JetStream {
    /// Handles one message or event from the router.
    #[inline]
    pub fn handle_inbound(&mut self, inbound: Inbound<'_>) {
        self.may_have_changed = true;
        match inbound {
            Inbound::Message { tag, account, sender, is_restricted, mut message } => {
                self.sender = Some(sender);
                self.cx.caller = match is_restricted {
                    true => Caller::Restricted(sender, account),
                    false => Caller::Unrestricted,
                };
                message.reply.take_if(|reply| !self.may_reply_to(tag.into(), reply));
                if self.handle_message(tag.into(), account, message).is_none() {
                    // The subscription's stream, consumer or transfer no longer exists.
                    self.cx.output.queue.unsubscribe(tag);
                }
            }
            Inbound::Interest { tag, present } => {
                if let SubscriptionTag::DeliverInterest(stream, key) = tag.into() {
                    self.with_consumer(stream, key, |consumer, cx| {
                        consumer.handle_interest(present, cx)
                    });
                } else if let SubscriptionTag::Transfer(number) = tag.into() {
                    self.transfers.handle_interest(number, self.cx.now);
                }
            }
            Inbound::Account(id) => self.handle_account(id),
        }
    }

    /// Whether a message for `tag` may keep its reply subject.
    #[inline]
    fn may_reply_to(&self, tag: SubscriptionTag, reply: &[u8]) -> bool {
        match tag {
            // A source reader parses the message's sequences from the reply subject.
            SubscriptionTag::Source(..) => true,
            // Publishes are too frequent for a permission check in the router on each.
            SubscriptionTag::Publish(..) if is_inbox(reply) => true,
            _ => !api::is_control_subject(reply) && self.cx.may_reply_to(reply),
        }
    }

    /// Returns `None` if the tag's stream, consumer or transfer no longer exists.
    #[inline]
    pub(super) fn handle_message(
        &mut self,
        tag: SubscriptionTag,
        account: AccountId,
        message: Message<'_>,
    ) -> Option<()> {
        match tag {
            SubscriptionTag::Publish(stream, _) => {
                self.streams.get_mut(&stream)?.handle_publish(message, &mut self.cx)
            }
            SubscriptionTag::DirectGet(stream, _) => {
                let last_on = message.subject.splitn(6, |&byte| byte == b'.').nth(5);
                self.streams.get(&stream)?.handle_direct_get(message, last_on, &mut self.cx);
            }
            SubscriptionTag::MirrorGet(mirror, number) => self.handle_message(
                SubscriptionTag::DirectGet(self.direct_get_target(mirror)?, number),
                account,
                message,
            )?,
            SubscriptionTag::Source(stream, number) => self
                .streams
                .get_mut(&stream)?
                .handle_source_message(number, message, &mut self.cx)?,
            SubscriptionTag::Pull(stream, key) => {
                self.with_consumer(stream, key, |consumer, cx| consumer.handle_pull(message, cx))?;
            }
            SubscriptionTag::Ack(stream, key) | SubscriptionTag::AckV2(stream, key) => {
                self.with_consumer(stream, key, |consumer, cx| consumer.handle_ack(message, cx))?
            }
            SubscriptionTag::FlowControl(stream, key) => {
                self.with_consumer(stream, key, |consumer, cx| {
                    consumer.handle_flow_control(message, cx)
                })?;
            }
            SubscriptionTag::Api(..) => {
                self.run_ready();
                self.handle_request(account, message);
            }
            SubscriptionTag::Domain(_) => self.handle_domain_request(account, message),
            SubscriptionTag::Transfer(number) => self.handle_transfer(number, message)?,
            SubscriptionTag::DeliverInterest(..) => {}
        }
        Some(())
    }

    #[inline]
    fn with_consumer(
        &mut self,
        stream: StreamKey,
        key: ConsumerKey,
        action: impl FnOnce(&mut Consumer, &mut Context),
    ) -> Option<()> {
        self.streams.get_mut(&stream)?.with_consumer(key, &mut self.cx, action)
    }
}
