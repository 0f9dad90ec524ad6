//! `auth_hmac`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Secret;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Hmac {
    pub keys: Vec<HmacKey>,
    pub active_key: u8,
    /// How far a sender's clock may be from ours. `None` for `anti_replay monotonic`.
    pub time_window: Option<Duration>,
    pub mode: HmacMode,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HmacKey {
    pub id: u8,
    pub secret: Secret,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HmacMode {
    #[default]
    Enforce,
    Permissive,
    ReceiveOnly,
}

impl HmacMode {
    pub const NAMES: &[(&str, HmacMode)] = &[
        ("enforce", HmacMode::Enforce),
        ("permissive", HmacMode::Permissive),
        ("receive-only", HmacMode::ReceiveOnly),
    ];

    pub fn name(self) -> &'static str {
        HmacMode::NAMES[self as usize].0
    }
}

impl Hmac {
    pub fn key(&self, id: u8) -> Option<&HmacKey> {
        self.keys.iter().find(|key| key.id == id)
    }

    pub fn signing_key(&self) -> Option<&HmacKey> {
        self.key(self.active_key).filter(|_| self.mode != HmacMode::ReceiveOnly)
    }
}
