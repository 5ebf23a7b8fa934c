use super::*;
use crate::load::Traffic;

const FRAMES: u64 = 5;
/// Two full cycles and part of a third.
const PUBLISHED: u64 = 2 * FRAMES + 2;

fn cycle() -> Cycle {
    Traffic::on_subject("a", 8, FRAMES as usize).delivered
}

fn frames(cycle: &Cycle) -> Vec<Vec<u8>> {
    (0..PUBLISHED).map(|index| cycle.slice(index, 1).0.to_vec()).collect()
}

fn check_input<S: Subscriber>(subscriber: S, input: &[u8], read_size: usize) -> Result<Checker<S>> {
    let mut checker = Checker::new(subscriber);
    input.chunks(read_size).try_for_each(|read| checker.feed(read))?;
    S::verify(&[&checker.frames], PUBLISHED)?;
    Ok(checker)
}

fn assert_detected(cycle: &Cycle, input: &[u8]) {
    for read_size in [1, 7, input.len()] {
        assert!(check_input(InOrder::new(cycle), input, read_size).is_err());
        assert!(check_input(QueueMember::new(cycle), input, read_size).is_err());
    }
}

#[test]
fn a_ping_between_any_frames_is_answered_for_any_read_size() {
    let cycle = cycle();
    for position in 0..=PUBLISHED as usize {
        let mut input = frames(&cycle);
        input.insert(position, b"PING\r\nPONG\r\n".to_vec());
        let input = input.concat();
        for read_size in 1..=input.len() {
            let mut plain = check_input(InOrder::new(&cycle), &input, read_size).unwrap();
            assert_eq!((plain.take_replies(), plain.pongs()), (b"PONG\r\n".to_vec(), 1));
            let mut member = check_input(QueueMember::new(&cycle), &input, read_size).unwrap();
            assert_eq!((member.take_replies(), member.pongs()), (b"PONG\r\n".to_vec(), 1));
        }
    }
}

#[test]
fn any_lost_or_duplicated_message_is_detected() {
    let cycle = cycle();
    for position in 0..PUBLISHED as usize {
        let (mut lost, mut duplicated) = (frames(&cycle), frames(&cycle));
        duplicated.insert(position, lost.remove(position));
        assert_detected(&cycle, &lost.concat());
        assert_detected(&cycle, &duplicated.concat());
    }
}

#[test]
fn a_duplicate_in_place_of_a_lost_message_is_detected() {
    let cycle = cycle();
    let mut input = frames(&cycle);
    input[3] = input[2].clone();
    assert_detected(&cycle, &input.concat());
}

#[test]
fn the_loss_of_a_whole_cycle_is_detected() {
    let cycle = cycle();
    assert_detected(&cycle, &frames(&cycle)[FRAMES as usize..].concat());
}

#[test]
fn any_corrupted_byte_is_detected() {
    let cycle = cycle();
    let good = frames(&cycle).concat();
    for position in 0..good.len() {
        let mut input = good.clone();
        input[position] ^= 1;
        assert_detected(&cycle, &input);
    }
}

#[test]
fn a_ping_inside_a_frame_is_detected() {
    let cycle = cycle();
    let mut input = frames(&cycle).concat();
    input.splice(14..14, *b"PING\r\n");
    assert_detected(&cycle, &input);
}

#[test]
fn reordering_is_detected_for_a_plain_subscriber() {
    let cycle = cycle();
    let mut input = frames(&cycle);
    input.swap(1, 2);
    assert!(check_input(InOrder::new(&cycle), &input.concat(), 64).is_err());
}

#[test]
fn a_queue_group_is_verified_across_all_its_members() {
    let cycle = cycle();
    let mut group = [QueueMember::new(&cycle), QueueMember::new(&cycle)].map(Checker::new);
    for (index, frame) in frames(&cycle).iter().enumerate() {
        group[index % 2].feed(frame).unwrap();
    }
    QueueMember::verify(&[&group[0].frames, &group[1].frames], PUBLISHED).unwrap();
    assert!(QueueMember::verify(&[&group[0].frames], PUBLISHED).is_err());
}

#[test]
fn an_expected_frame_is_accepted_only_once_and_unchanged() {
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
fn a_mismatch_error_includes_the_count_of_correct_messages() {
    let cycle = cycle();
    let mut input = frames(&cycle);
    input.remove(3);
    let error = check_input(InOrder::new(&cycle), &input.concat(), 1024).unwrap_err();
    assert!(error.to_string().contains("after 3 good ones"), "{error}");
}
