use super::*;
use crate::load::Traffic;

const FRAMES: u64 = 5;
/// Twice round the cycle, and a bit.
const PUBLISHED: u64 = 2 * FRAMES + 2;

fn cycle() -> Cycle {
    Traffic::on_subject("a", 8, FRAMES as usize).delivered
}

fn frames(cycle: &Cycle) -> Vec<Vec<u8>> {
    (0..PUBLISHED).map(|index| cycle.run(index, 1).0.to_vec()).collect()
}

fn judge<S: Subscription>(subscriber: S, input: &[u8], read_size: usize) -> Result<Checker<S>> {
    let mut checker = Checker::new(subscriber);
    input.chunks(read_size).try_for_each(|read| checker.feed(read))?;
    S::audit(&[&checker.frames], PUBLISHED)?;
    Ok(checker)
}

fn assert_caught(cycle: &Cycle, input: &[u8]) {
    for read_size in [1, 7, input.len()] {
        assert!(judge(InOrder::new(cycle), input, read_size).is_err());
        assert!(judge(Shared::new(cycle), input, read_size).is_err());
    }
}

#[test]
fn a_ping_between_any_frames_is_answered_however_reads_are_cut() {
    let cycle = cycle();
    for place in 0..=PUBLISHED as usize {
        let mut input = frames(&cycle);
        input.insert(place, b"PING\r\nPONG\r\n".to_vec());
        let input = input.concat();
        for read_size in 1..=input.len() {
            let mut plain = judge(InOrder::new(&cycle), &input, read_size).unwrap();
            assert_eq!((plain.take_answers(), plain.pongs()), (b"PONG\r\n".to_vec(), 1));
            let mut member = judge(Shared::new(&cycle), &input, read_size).unwrap();
            assert_eq!((member.take_answers(), member.pongs()), (b"PONG\r\n".to_vec(), 1));
        }
    }
}

#[test]
fn any_lost_or_doubled_message_is_caught() {
    let cycle = cycle();
    for place in 0..PUBLISHED as usize {
        let (mut lost, mut doubled) = (frames(&cycle), frames(&cycle));
        doubled.insert(place, lost.remove(place));
        assert_caught(&cycle, &lost.concat());
        assert_caught(&cycle, &doubled.concat());
    }
}

#[test]
fn a_double_that_makes_up_for_a_loss_is_caught() {
    let cycle = cycle();
    let mut input = frames(&cycle);
    input[3] = input[2].clone();
    assert_caught(&cycle, &input.concat());
}

#[test]
fn the_loss_of_a_whole_cycle_is_caught() {
    let cycle = cycle();
    assert_caught(&cycle, &frames(&cycle)[FRAMES as usize..].concat());
}

#[test]
fn any_corrupted_byte_is_caught() {
    let cycle = cycle();
    let good = frames(&cycle).concat();
    for place in 0..good.len() {
        let mut input = good.clone();
        input[place] ^= 1;
        assert_caught(&cycle, &input);
    }
}

#[test]
fn a_ping_inside_a_frame_is_caught() {
    let cycle = cycle();
    let mut input = frames(&cycle).concat();
    input.splice(14..14, *b"PING\r\n");
    assert_caught(&cycle, &input);
}

#[test]
fn a_plain_subscriber_needs_the_order_kept() {
    let cycle = cycle();
    let mut input = frames(&cycle);
    input.swap(1, 2);
    assert!(judge(InOrder::new(&cycle), &input.concat(), 64).is_err());
}

#[test]
fn a_group_is_judged_by_all_its_members() {
    let cycle = cycle();
    let mut group = [Shared::new(&cycle), Shared::new(&cycle)].map(Checker::new);
    for (index, frame) in frames(&cycle).iter().enumerate() {
        group[index % 2].feed(frame).unwrap();
    }
    Shared::audit(&[&group[0].frames, &group[1].frames], PUBLISHED).unwrap();
    assert!(Shared::audit(&[&group[0].frames], PUBLISHED).is_err());
}

#[test]
fn an_announced_frame_is_accepted_once_and_unchanged() {
    let feed = |input: &[u8]| {
        let mut checker = Checker::new(Exact::default());
        checker.frames.expect(b"MSG a 1 1\r\nx\r\n");
        checker.feed(input).map(|()| checker.frames.received())
    };
    assert_eq!(feed(b"PING\r\nMSG a 1 1\r\nx\r\nPING\r\n").unwrap(), 1);
    assert_eq!(feed(b"MSG a 1 1\r\n").unwrap(), 0);
    assert!(feed(b"MSG a 1 1\r\ny\r\n").is_err());
    assert!(feed(b"MSG a 1 1\r\nx\r\nMSG a 1 1\r\nx\r\n").is_err());
}

#[test]
fn an_error_from_the_server_is_quoted() {
    let error = Checker::new(Exact::default()).feed(b"-ERR 'Slow Consumer'\r\n").unwrap_err();
    assert!(error.to_string().contains("Slow Consumer"));
}

#[test]
fn a_failure_says_how_many_messages_were_good() {
    let cycle = cycle();
    let mut input = frames(&cycle);
    input.remove(3);
    let error = judge(InOrder::new(&cycle), &input.concat(), 1024).unwrap_err();
    assert!(error.to_string().contains("after 3 good ones"), "{error}");
}
