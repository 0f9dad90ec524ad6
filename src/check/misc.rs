//! `MISC_CHECK`: a program exits with status 0.

use super::outcome::{Failure, Outcome, Pass, WeightChange};
use crate::model::config::Check;
use crate::model::script::{Ended, Exit};

/// With `misc_dynamic`, the exit status that means weight 0. Each one above it means one more.
const ZERO_WEIGHT_STATUS: i32 = 2;

/// The outcome of a [`Started::Script`](super::Started::Script), given how the script ended.
pub fn judge_exit(check: &Check, ended: Ended) -> Outcome {
    match ended.exit {
        Exit::Status(0) => Ok(Pass::new("exit status 0")),
        Exit::Status(code @ ZERO_WEIGHT_STATUS..) if check.method.adjusts_weight() => {
            let weight = WeightChange::To(code.abs_diff(ZERO_WEIGHT_STATUS));
            Ok(Pass { seen: format!("exit status {code}").into(), weight })
        }
        Exit::Starved(cause) => Err(Failure::Local(cause)),
        _ => Err(Failure::Script(ended.reason())),
    }
}
