//! A bounded map that evicts its oldest entries a generation at a time.

use std::hash::Hash;

use foldhash::HashMap;

/// The total weight of the entries is at most `2 * generation_weight`. Reinserting a key moves it
/// to the young generation.
pub(crate) struct GenerationalMap<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
    young_weight: usize,
    generation_weight: usize,
}

impl<K: Hash + Eq, V> GenerationalMap<K, V> {
    pub fn new(generation_weight: usize) -> Self {
        let (young, old) = Default::default();
        Self { young, old, young_weight: 0, generation_weight }
    }

    /// Returns the value for `key`, without promoting the entry to the young generation.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.young.get(key).or_else(|| self.old.get(key))
    }

    pub fn get_young_value(&self, key: &K) -> Option<&V> {
        self.young.get(key)
    }

    /// Inserts an entry of weight 1.
    pub fn insert(&mut self, key: K, value: V) {
        self.insert_weighted(key, value, 1);
    }

    pub fn insert_weighted(&mut self, key: K, value: V, weight: usize) {
        self.rotate_full_generation();
        if self.young.insert(key, value).is_none() {
            self.young_weight += weight;
        }
    }

    /// Like `insert_weighted`, but rotates before `weight` would exceed `generation_weight`.
    pub fn insert_within_limit(&mut self, key: K, value: V, weight: usize) {
        if self.young_weight + weight > self.generation_weight {
            self.rotate_generations();
        }
        self.insert_weighted(key, value, weight);
    }

    /// Moves the entry for `key` to the young generation, if it is only in the old one.
    pub fn promote_entry(&mut self, key: K, get_weight: impl FnOnce(&V) -> usize) {
        if let Some(value) = self.old.remove(&key).filter(|_| !self.young.contains_key(&key)) {
            let weight = get_weight(&value);
            self.insert_within_limit(key, value, weight);
        }
    }

    /// Moves the entry for `key` to the young generation with weight 1, or creates it there.
    /// Evicts nothing if `key` is already in the young generation.
    pub fn get_or_insert_with(&mut self, key: K, create_value: impl FnOnce() -> V) -> &mut V {
        if self.young_weight >= self.generation_weight && !self.young.contains_key(&key) {
            self.rotate_full_generation();
        }
        self.young.entry(key).or_insert_with_key(|key| {
            self.young_weight += 1;
            self.old.remove(key).unwrap_or_else(create_value)
        })
    }

    /// If the young generation has reached `generation_weight`, it replaces the old one.
    pub fn rotate_full_generation(&mut self) {
        if self.young_weight >= self.generation_weight {
            self.rotate_generations();
        }
    }

    fn rotate_generations(&mut self) {
        (self.old, self.young_weight) = (std::mem::take(&mut self.young), 0);
    }

    #[cfg(test)]
    pub fn entry_count(&self) -> usize {
        self.young.len() + self.old.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evicts_entry_two_generations_after_last_insertion() {
        let mut map = GenerationalMap::new(2);
        for key in [1, 2, 3, 1, 4] {
            map.insert(key, ());
        }
        assert_eq!([1, 2, 3, 4].map(|key| map.get(&key).is_some()), [true, false, true, true]);
    }

    #[test]
    fn bounds_entry_count_and_retains_recently_used_key() {
        let mut map = GenerationalMap::new(10);
        for key in 1..1000 {
            map.get_or_insert_with(key, || 0);
            *map.get_or_insert_with(0, || 0) += 1;
        }
        assert_eq!((map.get(&0), map.get(&1)), (Some(&999), None));
        assert!(map.entry_count() <= 20);
    }
}
