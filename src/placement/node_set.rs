//! A 128-bit bitset of node indices.

/// The maximum number of nodes in one problem.
pub const MAX_NODES: usize = 128;

/// A set of nodes, as indices into the problem's node list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
// A `u128` is aligned to 16 bytes, which would pad every unit.
#[repr(Rust, packed(8))]
pub struct NodeSet(u128);

impl NodeSet {
    /// The empty set.
    pub const EMPTY: Self = Self(0);

    /// Whether `node` is in the set.
    pub fn contains(self, node: usize) -> bool {
        self.0 & to_bit_mask(node) != 0
    }

    /// The set with `node` added. An index of [`MAX_NODES`] or more is ignored.
    #[must_use]
    pub fn with(self, node: usize) -> Self {
        Self(self.0 | to_bit_mask(node))
    }

    /// The set without `node`.
    #[must_use]
    pub fn without(self, node: usize) -> Self {
        Self(self.0 & !to_bit_mask(node))
    }

    /// The nodes that are in both sets.
    #[must_use]
    pub fn both(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// The number of nodes in the set.
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether the set is empty.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Iterates over the node indices in ascending order.
    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let mut remaining_bits = self.0;
        std::iter::from_fn(move || {
            let node = (remaining_bits != 0).then(|| remaining_bits.trailing_zeros() as usize)?;
            remaining_bits &= remaining_bits - 1;
            Some(node)
        })
    }

    pub(crate) fn bits(self) -> u128 {
        self.0
    }
}

impl FromIterator<usize> for NodeSet {
    fn from_iter<I: IntoIterator<Item = usize>>(nodes: I) -> Self {
        nodes.into_iter().fold(Self::EMPTY, Self::with)
    }
}

fn to_bit_mask(node: usize) -> u128 {
    if node < MAX_NODES { 1 << node } else { 0 }
}
