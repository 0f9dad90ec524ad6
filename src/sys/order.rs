//! Sorting. Each type that the standard library sorts costs about 8 kB of flash, so all share these.

/// A stable sort by a number.
pub fn by_rank<T>(items: Vec<T>, rank: impl Fn(&T) -> u64) -> Vec<T> {
    let mut ranks: Vec<(u64, usize)> = items.iter().map(rank).zip(0..).collect();
    ranks.sort_unstable();
    let mut items: Vec<Option<T>> = items.into_iter().map(Some).collect();
    ranks.into_iter().filter_map(|(_, index)| items[index].take()).collect()
}

/// In alphabetical order, with no repeats.
pub fn names(mut names: Vec<String>) -> Vec<String> {
    names.sort_unstable();
    names.dedup();
    names
}
