//! How large a configuration may be. keepalived.conf(5) and the diagnostics give these numbers.

/// A fuzzer gets small limits, so that it reaches them often and spends little time on the way.
const fn limit(real: usize, when_fuzzing: usize) -> usize {
    if cfg!(fuzzing) { when_fuzzing } else { real }
}

pub const FILE_BYTES: usize = limit(32 << 20, 2000);
pub const FILES: usize = limit(50_000, 12);
/// Bytes read and produced, in all.
pub const BYTES: usize = limit(128 << 20, 8000);
/// Lines read and produced, and parameters replaced, in all.
pub const STEPS: usize = limit(4_000_000, 200);
/// Includes, parameters and repetitions inside one another.
pub const DEPTH: usize = limit(64, 8);
/// Blocks inside one another.
pub const NESTING: usize = limit(32, 8);
/// Roughly how many patterns the braces of one `include` may stand for.
pub const ALTERNATIVES: usize = limit(1000, 8);
/// Addresses and marks in one `virtual_server_group`.
pub const GROUP_ADDRESSES: usize = limit(65_536, 16);
pub const ALL_GROUP_ADDRESSES: usize = limit(1_000_000, 32);
/// Services, each times its servers.
pub const POOL_ENTRIES: usize = limit(4_000_000, 64);
/// Diagnostics of each level.
pub const DIAGNOSTICS: usize = limit(1000, 6);
