use super::runs::{Runs, push_seq};
use super::*;

fn random_set(rng: &mut Rng) -> (Runs, BTreeSet<u64>) {
    let starts: Vec<_> = (0..rng.usize(..12)).map(|_| rng.u64(..60)).collect();
    let ranges: Vec<_> = starts.into_iter().map(|start| start..start + rng.u64(..9)).collect();
    (Runs::union(ranges.clone()), ranges.into_iter().flatten().collect())
}

fn assert_holds(runs: &Runs, set: &BTreeSet<u64>) {
    assert!(runs.ranges().iter().cloned().flatten().eq(set.iter().copied()), "{runs:?} {set:?}");
    assert!(runs.ranges().iter().all(|run| !run.is_empty()), "{runs:?}");
    assert!(runs.ranges().is_sorted_by(|one, next| one.end < next.start), "{runs:?}");
}

#[test]
fn runs_behave_as_a_set_and_survive_encoding() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..2000 {
        let ((mut runs, set), (holes, removed)) = (random_set(&mut rng), random_set(&mut rng));
        assert_holds(&runs, &set);
        let start = rng.u64(..70);
        let bounds = start..start + rng.u64(..30);
        assert!(runs.within(bounds.clone()).flatten().eq(set.range(bounds.clone()).copied()));
        assert_eq!(runs.count_in(bounds.clone()), set.range(bounds).count() as u64);
        runs.subtract(&holes);
        assert_holds(&runs, &(&set - &removed));
        let mut bytes = Vec::new();
        frame::encode(&runs, &mut bytes);
        assert_eq!(postcard::from_bytes(&bytes), Ok(runs));
    }
}

#[test]
fn consecutive_removals_share_a_range() {
    let mut ranges = Vec::new();
    [4, 5, 6, 1, 2, 9].into_iter().for_each(|seq| push_seq(&mut ranges, seq));
    assert_eq!(ranges, [4..7, 1..3, 9..10]);
}

#[test]
fn a_sharded_table_behaves_as_a_set_while_it_splits_and_shrinks() {
    let hash = |value: &u64| value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let (mut table, mut set, mut rng) =
        (ShardedTable::default(), BTreeSet::new(), Rng::with_seed(1));
    for percent_inserts in [90, 2, 60] {
        for _ in 0..4000 {
            let value = rng.u64(..1000);
            assert_eq!(table.find(hash(&value), |&it| it == value), set.get(&value));
            if rng.u8(..100) >= percent_inserts {
                assert_eq!(table.remove(hash(&value), |&it| it == value, hash), set.take(&value));
            } else if set.insert(value) {
                table.insert(value, hash);
            }
            assert_eq!(table.len(), set.len());
        }
    }
}
