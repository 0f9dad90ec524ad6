//! Control packets (RFC 5880, section 4.1).

use std::time::Duration;

pub const LENGTH: usize = 24;
const VERSION: u8 = 1;

const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATED: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

pub const NO_DIAGNOSTIC: u8 = 0;
pub const DETECTION_TIME_EXPIRED: u8 = 1;
pub const NEIGHBOUR_SIGNALLED_DOWN: u8 = 3;
pub const ADMINISTRATIVELY_DOWN: u8 = 7;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum State {
    AdminDown = 0,
    #[default]
    Down = 1,
    Init = 2,
    Up = 3,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Packet {
    pub diagnostic: u8,
    pub state: State,
    pub is_poll: bool,
    pub is_final: bool,
    pub demand: bool,
    pub multiplier: u8,
    pub my_discriminator: u32,
    pub your_discriminator: u32,
    pub desired_min_tx: Duration,
    pub required_min_rx: Duration,
}

/// Why a packet was dropped. The text completes "it has ...".
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Reject {
    #[error("a form that RFC 5880 forbids")]
    Malformed,
    #[error("authentication, which is not supported; turn it off there")]
    Authentication,
    #[error("a TTL of {0}; compare ttl, hoplimit and max_hops")]
    Ttl(u8),
    #[error("the discriminator of another session")]
    Discriminator,
}

impl Reject {
    pub const NAMES: [&str; 4] = ["malformed", "authentication", "ttl", "discriminator"];

    /// The place of this reason in `NAMES`.
    pub fn index(self) -> usize {
        match self {
            Reject::Malformed => 0,
            Reject::Authentication => 1,
            Reject::Ttl(_) => 2,
            Reject::Discriminator => 3,
        }
    }
}

impl Packet {
    /// Makes the checks of section 6.8.6 that need no session.
    pub fn parse(bytes: &[u8]) -> Result<Packet, Reject> {
        let (&[[first, flags, multiplier, length], mine, yours, tx, rx, _echo, ..], _) = bytes.as_chunks::<4>() else {
            return Err(Reject::Malformed);
        };
        let interval = |field| Duration::from_micros(u32::from_be_bytes(field).into());
        let packet = Packet {
            diagnostic: first & 0x1f,
            state: [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)],
            is_poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            demand: flags & DEMAND != 0,
            multiplier,
            my_discriminator: u32::from_be_bytes(mine),
            your_discriminator: u32::from_be_bytes(yours),
            desired_min_tx: interval(tx),
            required_min_rx: interval(rx),
        };
        let is_sound = first >> 5 == VERSION
            && (LENGTH..=bytes.len()).contains(&length.into())
            && multiplier != 0
            && flags & MULTIPOINT == 0
            && packet.my_discriminator != 0
            && (packet.your_discriminator != 0 || matches!(packet.state, State::Down | State::AdminDown));
        match (is_sound, flags & AUTHENTICATED != 0) {
            (false, _) => Err(Reject::Malformed),
            (true, true) => Err(Reject::Authentication),
            (true, false) => Ok(packet),
        }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut flags = (self.state as u8) << 6;
        for (is_set, bit) in [(self.is_poll, POLL), (self.is_final, FINAL), (self.demand, DEMAND)] {
            if is_set {
                flags |= bit;
            }
        }
        let interval = |span: Duration| (span.as_micros() as u32).to_be_bytes();
        let no_echo = [0; 4];
        [
            [VERSION << 5 | self.diagnostic, flags, self.multiplier, LENGTH as u8],
            self.my_discriminator.to_be_bytes(),
            self.your_discriminator.to_be_bytes(),
            interval(self.desired_min_tx),
            interval(self.required_min_rx),
            no_echo,
        ]
        .concat()
    }
}
