//! What one tracker's reading does to an instance.

use crate::model::config::{TrackKind, Weight};

/// A tracked file that would take more than this from the priority is a fault.
const LARGEST_PENALTY: i64 = 253;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Consequence {
    Fault,
    Adjust(i64),
}

/// A file's reading is its number. Any other is 1 for good and 0 for bad.
pub fn consequence(kind: TrackKind, weight: Weight, reading: i64) -> Consequence {
    let is_good = match kind {
        TrackKind::File => reading == 0,
        _ => reading != 0,
    };
    if weight.value == 0 {
        let fails = if weight.reverse { is_good } else { !is_good };
        return if fails { Consequence::Fault } else { Consequence::Adjust(0) };
    }
    let signed = if weight.reverse { -i64::from(weight.value) } else { i64::from(weight.value) };
    // A positive weight is a reward for success, and a negative one a penalty for failure.
    let applies = if weight.value > 0 { is_good } else { !is_good };
    match kind {
        TrackKind::File if reading * signed < -LARGEST_PENALTY => Consequence::Fault,
        TrackKind::File => Consequence::Adjust(reading * signed),
        _ if applies => Consequence::Adjust(signed),
        _ => Consequence::Adjust(0),
    }
}

#[cfg(test)]
mod tests {
    use super::Consequence::{Adjust, Fault};
    use super::*;

    #[test]
    fn weights_act_as_the_manual_says() {
        let both =
            |value, reverse| [1, 0].map(|reading| consequence(TrackKind::Script, Weight { value, reverse }, reading));
        assert_eq!(both(0, false), [Adjust(0), Fault]);
        assert_eq!(both(0, true), [Fault, Adjust(0)]);
        assert_eq!(both(7, false), [Adjust(7), Adjust(0)]);
        assert_eq!(both(-7, false), [Adjust(0), Adjust(-7)]);
        assert_eq!(both(7, true), [Adjust(-7), Adjust(0)]);
        assert_eq!(both(-7, true), [Adjust(0), Adjust(7)]);
        let file = |value, reading| consequence(TrackKind::File, Weight { value, reverse: false }, reading);
        assert_eq!(
            [file(0, 0), file(0, 3), file(-10, 3), file(1, -253), file(254, -1)],
            [Adjust(0), Fault, Adjust(-30), Adjust(-253), Fault]
        );
    }
}
