//! Conversions between this crate's types and those of raft-rs.

use alloc::vec::Vec;

use bytes::{Buf, Bytes};
use raft::CAMPAIGN_TRANSFER;
use raft::prelude::{self as pb, EntryType, MessageType};

use crate::{Body, Entry, Members, Message, NodeId, Payload, Position};

/// Encodes members for the context of an entry. The encoding never leaves the process.
pub(super) fn encode_members(members: &Members) -> Bytes {
    let lists = [&members.voters, &members.outgoing, &members.learners].into_iter();
    let numbers = lists.flat_map(|nodes| nodes.iter().map(|node| node.0).chain([0]));
    numbers.chain([members.version]).flat_map(u64::to_le_bytes).collect()
}

fn decode_members(mut bytes: &[u8]) -> Members {
    let [voters, outgoing, learners] = [(); 3].map(|()| {
        core::iter::from_fn(|| Some(NodeId(bytes.get_u64_le())).filter(|node| node.0 != 0))
            .collect()
    });
    Members { voters, outgoing, learners, version: bytes.get_u64_le() }
}

pub(super) fn to_conf_state(members: &Members) -> pb::ConfState {
    let numbers = |nodes: &[NodeId]| nodes.iter().map(|node| node.0).collect();
    pb::ConfState {
        voters: numbers(&members.voters),
        voters_outgoing: numbers(&members.outgoing),
        learners: numbers(&members.learners),
        ..pb::ConfState::default()
    }
}

pub(super) fn to_entry(Entry { term, payload }: Entry, index: u64) -> pb::Entry {
    let entry = pb::Entry { term, index, ..pb::Entry::default() };
    match payload {
        Payload::Data(data) => pb::Entry { data, ..entry },
        Payload::Members(members) => pb::Entry {
            entry_type: EntryType::EntryConfChangeV2,
            context: encode_members(&members),
            ..entry
        },
    }
}

pub(super) fn from_entry(entry: &pb::Entry) -> Entry {
    let payload = match entry.entry_type {
        EntryType::EntryConfChangeV2 => Payload::Members(decode_members(&entry.context)),
        EntryType::EntryNormal | EntryType::EntryConfChange => Payload::Data(entry.data.clone()),
    };
    Entry { term: entry.term, payload }
}

pub(super) fn encode_read(read: u64) -> Bytes {
    if read == 0 { Bytes::new() } else { Bytes::copy_from_slice(&read.to_le_bytes()) }
}

pub(super) fn decode_read(context: &[u8]) -> u64 {
    context.try_into().map_or(0, u64::from_le_bytes)
}

pub(super) fn to_message(Message { from, to, term, body }: Message) -> pb::Message {
    let mut out = pb::Message { from: from.0, to: to.0, term, ..pb::Message::default() };
    out.msg_type = match body {
        Body::Append { previous, committed, entries } => {
            (out.index, out.log_term, out.commit) = (previous.index, previous.term, committed);
            let entries = entries.into_iter().zip(previous.index + 1..);
            out.entries = entries.map(|(entry, index)| to_entry(entry, index)).collect();
            MessageType::MsgAppend
        }
        Body::Appended { index, committed } => {
            (out.index, out.commit) = (index, committed);
            MessageType::MsgAppendResponse
        }
        Body::Rejected { index, hint, committed } => {
            (out.index, out.commit, out.reject) = (index, committed, true);
            (out.reject_hint, out.log_term) = (hint.index, hint.term);
            MessageType::MsgAppendResponse
        }
        Body::Heartbeat { committed, read } => {
            (out.commit, out.context) = (committed, encode_read(read));
            MessageType::MsgHeartbeat
        }
        Body::HeartbeatResponse { committed, read } => {
            (out.commit, out.context) = (committed, encode_read(read));
            MessageType::MsgHeartbeatResponse
        }
        Body::VoteRequest { is_pre_vote, is_transfer, last, committed } => {
            (out.index, out.log_term) = (last.index, last.term);
            (out.commit, out.commit_term) = (committed.index, committed.term);
            out.context = if is_transfer { CAMPAIGN_TRANSFER.into() } else { Bytes::new() };
            if is_pre_vote { MessageType::MsgRequestPreVote } else { MessageType::MsgRequestVote }
        }
        Body::VoteResponse { is_pre_vote, is_granted, committed } => {
            (out.commit, out.commit_term) = (committed.index, committed.term);
            out.reject = !is_granted;
            match is_pre_vote {
                true => MessageType::MsgRequestPreVoteResponse,
                false => MessageType::MsgRequestVoteResponse,
            }
        }
        Body::TimeoutNow => MessageType::MsgTimeoutNow,
    };
    out
}

/// Returns `None` for the kinds of message that only a follower which proposes or reads would send.
pub(super) fn from_message(message: pb::Message) -> Option<Message> {
    let pb::Message { from, to, term, index, commit: committed, msg_type, .. } = message;
    let position = Position { index, term: message.log_term };
    let commit = Position { index: committed, term: message.commit_term };
    let read = decode_read(&message.context);
    let body = match msg_type {
        MessageType::MsgAppend => {
            let entries = Vec::from_iter(message.entries.iter().map(from_entry));
            Body::Append { previous: position, committed, entries }
        }
        MessageType::MsgAppendResponse if message.reject => {
            let hint = Position { index: message.reject_hint, term: message.log_term };
            Body::Rejected { index, hint, committed }
        }
        MessageType::MsgAppendResponse => Body::Appended { index, committed },
        MessageType::MsgHeartbeat => Body::Heartbeat { committed, read },
        MessageType::MsgHeartbeatResponse => Body::HeartbeatResponse { committed, read },
        MessageType::MsgRequestVote | MessageType::MsgRequestPreVote => Body::VoteRequest {
            is_pre_vote: msg_type == MessageType::MsgRequestPreVote,
            is_transfer: message.context == CAMPAIGN_TRANSFER,
            last: position,
            committed: commit,
        },
        MessageType::MsgRequestVoteResponse | MessageType::MsgRequestPreVoteResponse => {
            Body::VoteResponse {
                is_pre_vote: msg_type == MessageType::MsgRequestPreVoteResponse,
                is_granted: !message.reject,
                committed: commit,
            }
        }
        MessageType::MsgTimeoutNow => Body::TimeoutNow,
        _ => return None,
    };
    Some(Message { from: NodeId(from), to: NodeId(to), term, body })
}
