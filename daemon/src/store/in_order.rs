//! Puts traces back into the order in which they were started, as the order in which they end favours short ones.

use std::collections::BTreeMap;

/// Takes items numbered from 0 in any order, and gives them out by their numbers.
pub(crate) struct InOrder<T> {
    next: u64,
    waiting: BTreeMap<u64, T>,
}

impl<T> Default for InOrder<T> {
    fn default() -> Self {
        Self { next: 0, waiting: BTreeMap::new() }
    }
}

impl<T> InOrder<T> {
    /// Says whether the number was new.
    pub(crate) fn insert(&mut self, number: u64, item: T) -> bool {
        number >= self.next && self.waiting.insert(number, item).is_none()
    }

    /// The next item, unless it is still to come.
    pub(crate) fn pop(&mut self) -> Option<T> {
        let item = self.waiting.remove(&self.next)?;
        self.next += 1;
        Some(item)
    }

    /// The items that wait behind one that never came.
    pub(crate) fn into_remaining(self) -> impl Iterator<Item = T> {
        self.waiting.into_values()
    }
}
