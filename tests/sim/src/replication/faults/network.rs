//! Faults of the routes. Clients keep their connections through all of them.

use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::zip;

use super::Faults;
use crate::Node;
use crate::replication::cluster::Member;
use crate::replication::publisher::Publisher;

impl Faults {
    /// The nodes of a minority with `member` in it, and those of the other members.
    fn split(&mut self, member: &Member) -> (Vec<Node>, Vec<Node>) {
        let others = self.world.cluster.members().into_iter().filter(|it| it.name != member.name);
        let mut others: Vec<_> = others.map(|it| it.node.clone()).collect();
        self.rng.shuffle(&mut others);
        let mut minority = vec![member.node.clone()];
        minority.extend(others.drain(..self.rng.usize(..(others.len() / 2).max(1))));
        let ips = |nodes: &[Node]| nodes.iter().map(Node::ip).collect::<Vec<_>>();
        log::debug!("the sides are {:?} and {:?}", ips(&minority), ips(&others));
        (minority, others)
    }

    /// Some partitions begin with a reset, which the members notice at once.
    pub(super) fn partition(&mut self, member: &Member) {
        let (minority, others) = self.split(member);
        if self.rng.u8(..3) == 0 {
            self.reset(&minority, &others);
        }
        self.world.sim.partition(&minority, &others);
        self.world.count("partitions");
    }

    pub(super) fn cut_off_cluster(&mut self, member: &Member) {
        let (inside, outside) = self.world.cluster.nodes_in_and_outside(member.cluster);
        if self.rng.bool() {
            self.reset(&inside, &outside);
        }
        self.world.sim.partition(&inside, &outside);
        self.world.count("clusters cut off");
    }

    pub(super) fn partition_one_way(&mut self, member: &Member) {
        let (minority, others) = self.split(member);
        match self.rng.bool() {
            true => self.world.sim.block(&minority, &others),
            false => self.world.sim.block(&others, &minority),
        }
        self.world.count("one-way partitions");
    }

    pub(super) fn cut_link(&mut self, member: &Member) {
        let (minority, others) = self.split(member);
        self.world.sim.partition(&minority[..1], &others[..1]);
        self.world.count("single links cut");
    }

    /// Cuts off a minority, and checks that it answers no publish and no get.
    pub(super) async fn isolate(&mut self, member: &Rc<Member>) {
        let ((minority, others), stream) = (self.split(member), self.stream());
        self.world.sim.partition(&minority, &others);
        let [mut writer, mut reader] =
            [(); 2].map(|()| Publisher::new(&self.world, &stream).pinned_to(member));
        let (is_acknowledged, read) = zip(writer.publish_once(), reader.get()).await;
        if stream.fewest_replicas.get() >= 2 * minority.len() {
            let (name, label) = (&member.name, stream.label());
            assert!(!is_acknowledged, "a minority acknowledges a publish: {name} for {label}");
            assert!(read.is_none(), "a minority answers a get: {name} for {label}");
            self.world.count("minorities checked");
        }
    }

    pub(super) fn reset_routes(&mut self, member: &Member) {
        let (minority, others) = self.split(member);
        let count = self.rng.usize(1..=others.len());
        self.reset(&minority, &others[..count]);
        self.world.count("resets of routes");
    }

    pub(super) fn reset(&self, some: &[Node], others: &[Node]) {
        for one in some {
            others.iter().for_each(|other| self.world.sim.reset_between(one, other));
        }
    }

    pub(super) fn delay_routes(&mut self) {
        let members = self.world.cluster.members();
        for (from, to) in members.iter().flat_map(|from| members.iter().map(move |to| (from, to))) {
            let longest = [0, 10, 100, 900][self.rng.usize(..4)];
            self.world.sim.delay(
                &from.node,
                &to.node,
                Duration::from_millis(self.rng.u64(..=longest)),
            );
        }
        self.world.count("delays of routes");
    }
}
