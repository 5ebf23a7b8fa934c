//! Divides a commit into the blocks of an encrypted log.

use alloc::vec::Vec;

use super::block::Block;
use super::command::Command;
use super::frame;
use super::log::command_in;

/// The lengths of the blocks in which the commands of a commit are encrypted.
///
/// Damage loses a whole block. So no block holds both copies of a command that is logged twice, nor
/// a message and the `Skip` that keeps its sequence from being reused.
pub(super) fn split_into_blocks(frames: &[u8]) -> Vec<usize> {
    let (mut blocks, mut has_append, mut previous) = (Vec::new(), false, &[][..]);
    for frame in frame::split(frames) {
        let command = command_in(frame).map(|(_, command)| command);
        let must_be_apart = command.as_ref().is_some_and(|command| match command {
            Command::Skip { .. } => has_append,
            _ => command.is_logged_twice() && frame == previous,
        });
        match blocks.last_mut() {
            Some(len) if !must_be_apart && *len + frame.len() <= Block::SIZE => *len += frame.len(),
            _ => {
                blocks.push(frame.len());
                has_append = false;
            }
        }
        has_append |= matches!(command, Some(Command::Append(_)));
        previous = frame;
    }
    blocks
}
