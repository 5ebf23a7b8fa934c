use core::hash::{BuildHasher, Hasher};

use foldhash::fast::FixedState;
use slab::Slab;
use smallvec::SmallVec;

use super::{Key, tokens};
use crate::types::IncrementalTable;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct NodeId(u32);

const ROOT: NodeId = NodeId(0);

#[derive(Debug, Default)]
struct Node {
    parent: NodeId,
    token: SmallVec<[u8; 16]>,
    /// How many entries of [`Trie::edges`] are children of this node.
    literal_children: u32,
    /// The child for `*`.
    star: Option<NodeId>,
    /// The pattern that ends at this node.
    exact: Option<Key>,
    /// The pattern that continues from this node with `>`.
    tail: Option<Key>,
}

impl Node {
    fn is_unused(&self) -> bool {
        self.literal_children == 0 && self.star.is_none() && self.exact.or(self.tail).is_none()
    }
}

/// A trie of wildcard patterns, with one node per token. Nodes are in a slab, so neither traversal
/// nor drop recurses.
#[derive(Debug)]
pub(super) struct Trie {
    nodes: Slab<Node>,
    /// Every node reached by a literal token, hashed by its parent and that token.
    edges: IncrementalTable<NodeId>,
    hasher: FixedState,
}

impl Trie {
    pub(super) fn new(hasher: FixedState) -> Self {
        let mut nodes = Slab::with_capacity(1);
        nodes.insert(Node::default());
        Self { nodes, edges: IncrementalTable::default(), hasher }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.node(ROOT).is_unused()
    }

    /// Returns the key of `pattern`. A new pattern is inserted with `new_key`.
    pub(super) fn get_or_insert(&mut self, pattern: &[u8], new_key: Key) -> Key {
        *self.slot(pattern).1.get_or_insert(new_key)
    }

    pub(super) fn remove(&mut self, pattern: &[u8]) {
        let (mut id, slot) = self.slot(pattern);
        *slot = None;
        while id != ROOT && self.node(id).is_unused() {
            let node = self.nodes.remove(id.0 as usize);
            let hash = edge_hash(&self.hasher, node.parent, &node.token);
            let parent = &mut self.nodes[node.parent.0 as usize];
            match self.edges.remove(hash, id) {
                true => parent.literal_children -= 1,
                false => parent.star = None,
            }
            id = node.parent;
        }
    }

    #[inline]
    pub(super) fn matching(&self, subject: &[u8], mut found: impl FnMut(Key)) {
        if self.is_empty() {
            return;
        }
        // The branches still to try: a node, and the offset of the next token in `subject`.
        let mut branches = SmallVec::<[(NodeId, usize); 8]>::new();
        let mut next = Some((ROOT, 0));
        while let Some((id, start)) = next.take().or_else(|| branches.pop()) {
            let node = self.node(id);
            let Some(rest) = subject.get(start..) else {
                node.exact.map(&mut found);
                continue;
            };
            node.tail.map(&mut found);
            let token = tokens(rest).next().unwrap_or_default();
            let after = start + token.len() + 1;
            if node.literal_children > 0 {
                next = self.literal_child(id, token).map(|child| (child, after));
            }
            if let Some(star) = node.star {
                branches.push((star, after));
            }
        }
    }

    /// The node of `pattern`, and the field of that node that holds its key. Adds missing nodes.
    fn slot(&mut self, pattern: &[u8]) -> (NodeId, &mut Option<Key>) {
        let mut id = ROOT;
        for token in tokens(pattern) {
            let child = match token {
                b">" => return (id, &mut self.nodes[id.0 as usize].tail),
                b"*" => self.node(id).star,
                _ => self.literal_child(id, token),
            };
            id = child.unwrap_or_else(|| self.add_child(id, token));
        }
        (id, &mut self.nodes[id.0 as usize].exact)
    }

    fn add_child(&mut self, parent: NodeId, token: &[u8]) -> NodeId {
        let Self { nodes, edges, hasher } = self;
        let node = Node { parent, token: SmallVec::from_slice(token), ..Node::default() };
        let child = NodeId(nodes.insert(node) as u32);
        if token == b"*" {
            nodes[parent.0 as usize].star = Some(child);
        } else {
            nodes[parent.0 as usize].literal_children += 1;
            edges.insert_unique(edge_hash(hasher, parent, token), child, |id| {
                let node = &nodes[id.0 as usize];
                edge_hash(hasher, node.parent, &node.token)
            });
        }
        child
    }

    #[inline]
    fn literal_child(&self, parent: NodeId, token: &[u8]) -> Option<NodeId> {
        let is_child =
            |&id: &NodeId| self.node(id).parent == parent && *self.node(id).token == *token;
        self.edges.find(edge_hash(&self.hasher, parent, token), is_child)
    }

    #[inline]
    fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0 as usize]
    }
}

#[inline]
fn edge_hash(hasher: &FixedState, parent: NodeId, token: &[u8]) -> u64 {
    let mut hasher = hasher.build_hasher();
    hasher.write_u32(parent.0);
    hasher.write(token);
    hasher.finish()
}
