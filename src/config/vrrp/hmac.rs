//! The `auth_hmac` block. Every mistake is an error, since adverts would otherwise go unsigned or be dropped.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::config::args::{Args, Parsed};
use crate::config::diagnostic::{Level, Problem, error};
use crate::config::table::Table;
use crate::model::config::{Hmac, HmacKey, HmacMode, Secret};
use crate::sys::describe;

const KEY_BYTES: RangeInclusive<usize> = 32..=64;
const MOST_FILE_BYTES: u64 = 4096;
const LEAST_DEFAULT_WINDOW: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct HmacDraft {
    keys: Vec<HmacKey>,
    /// That error has been reported, so the key is not also reported as missing.
    has_refused_key: bool,
    active_key: Option<u8>,
    is_monotonic: bool,
    window_seconds: Option<u32>,
    mode: HmacMode,
}

pub static HMAC: Table<HmacDraft> = Table::of(&[
    ("key", |d, a| key(&mut d.keys, a).inspect_err(|_| d.has_refused_key = true).map_err(Problem::fatal)),
    ("active_key", |d, a| a.number(1..=255).map(|v| d.active_key = Some(v)).map_err(Problem::fatal)),
    ("anti_replay", |d, a| {
        a.choice(&[("time", false), ("monotonic", true)]).map(|v| d.is_monotonic = v).map_err(Problem::fatal)
    }),
    ("time_window", |d, a| a.number(1..=300).map(|v| d.window_seconds = Some(v)).map_err(Problem::fatal)),
    ("mode", |d, a| a.choice(HmacMode::NAMES).map(|v| d.mode = v).map_err(Problem::fatal)),
]);

fn key(keys: &mut Vec<HmacKey>, args: &mut Args<'_, '_>) -> Parsed {
    let id = args.number(1..=255)?;
    let Secret(mut value) = args.secret()?;
    if let Some(name) = value.strip_prefix(b"file:") {
        let path = args.context.source.folder(args.at()).join(&*String::from_utf8_lossy(name));
        let unreadable =
            |cause| error(format!("cannot read the file of key {id}: {}", describe(&cause)), "correct its path");
        let content = args.context.machine.read(&path, MOST_FILE_BYTES).map_err(unreadable)?;
        value = content.trim_ascii().to_vec();
    }
    if let Some(digits) = value.strip_prefix(b"hex:") {
        value = from_hex(digits).ok_or_else(|| error(format!("key {id} is not pairs of hex digits"), "correct it"))?;
    }
    if !KEY_BYTES.contains(&value.len()) {
        return Err(error(
            format!("key {id} must have 32 to 64 bytes"),
            "write 'hex:' and the output of 'openssl rand -hex 32'",
        ));
    }
    if keys.iter().any(|key| key.id == id) {
        return Err(error(format!("key {id} is defined twice"), "give each its own number"));
    }
    keys.push(HmacKey { id, secret: Secret(value) });
    Ok(())
}

fn from_hex(digits: &[u8]) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let byte = |pair: &[u8]| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8);
    digits.chunks(2).map(byte).collect()
}

impl HmacDraft {
    pub fn read(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        let warnings = args.context.findings.count(Level::Warning);
        args.secret_block(&mut HMAC.on(self));
        if args.context.findings.count(Level::Warning) > warnings {
            return Err(error("nothing in auth_hmac can safely be ignored", "correct what the warning in it names"));
        }
        Ok(())
    }

    /// `interval` is that of the instance's adverts.
    pub fn finish(self, interval: Duration) -> Parsed<Hmac> {
        let active_key = match (self.active_key, &self.keys[..]) {
            (id, _) if self.has_refused_key => id.unwrap_or_default(),
            (_, []) => return Err(error("auth_hmac has no usable key", "add 'key 1 VALUE'")),
            (Some(id), _) => id,
            (None, [only]) => only.id,
            (None, _) => return Err(error("auth_hmac has several keys, and no active_key", "name the one that signs")),
        };
        let usual = (interval * 3).max(LEAST_DEFAULT_WINDOW);
        let window = self.window_seconds.map_or(usual, |seconds| Duration::from_secs(seconds.into()));
        let hmac =
            Hmac { keys: self.keys, active_key, time_window: (!self.is_monotonic).then_some(window), mode: self.mode };
        if hmac.key(active_key).is_none() && !self.has_refused_key {
            return Err(error(format!("the active_key, {active_key}, is not defined"), "add it, or name another"));
        }
        Ok(hmac)
    }
}
