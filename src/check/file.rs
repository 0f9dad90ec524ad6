//! `FILE_CHECK`: a number in a `track_file` takes the server out, or changes its weight.

use super::outcome::{Failure, Outcome, Pass, WeightChange};
use crate::model::config::{Check, Method};
use crate::sys::files::NumberError;

/// A change of weight this low takes the server out.
const FAILING_CHANGE: i64 = i32::MIN as i64;

/// The outcome of a [`Started::File`](super::Started::File), given what the file holds.
pub fn judge_file(check: &Check, number: Result<i64, NumberError>) -> Outcome {
    let Method::File(file) = &check.method else {
        return Err(Failure::Local(format!("{} reads no file", check.kind())));
    };
    let value = number.map_err(|error| Failure::Local(error.to_string()))?;
    let pass = |change| Ok(Pass { seen: format!("the value {value}").into(), weight: WeightChange::By(change) });
    if !file.adjusts_weight() {
        let healthy = if file.weight.reverse { value != 0 } else { value == 0 };
        return if healthy { pass(0) } else { Err(Failure::File(value)) };
    }
    let factor = i64::from(file.weight.value);
    let change = value.saturating_mul(if file.weight.reverse { -factor } else { factor });
    if change > FAILING_CHANGE { pass(change) } else { Err(Failure::File(value)) }
}
