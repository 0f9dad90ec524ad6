//! What one check believes about its server. Every attempt ends here.

use std::time::Duration;

use super::outcome::{Failure, Outcome, WeightChange};
use crate::model::config::Check;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verdict {
    /// Whether the server may have traffic, as far as this check goes.
    pub up: bool,
    /// `up` comes from the last attempt, not from a presumption or from before a local failure.
    pub known: bool,
    /// Added to the server's weight.
    pub adjustment: i64,
    pub last_failure: Option<String>,
    pub latency: Option<Duration>,
    /// `adjustment` stands for a weight that a script has set outright.
    pub absolute: bool,
    /// The check has passed since the daemon started. Until then, a failure is not retried.
    pub has_passed: bool,
    /// While a server that is down passes, how many more passes it needs.
    pub passes_needed: Option<u32>,
    failures_in_a_row: u32,
}

/// How many results in a row change a verdict, beyond the first.
#[derive(Clone, Copy)]
pub struct Patience {
    pub failures: u32,
    pub passes: u32,
}

impl From<&Check> for Patience {
    fn from(check: &Check) -> Patience {
        Patience { failures: check.retry, passes: check.rise.map_or(0, |rise| rise.saturating_sub(1)) }
    }
}

/// What the caller does next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Next {
    Period,
    Retry,
    /// This machine is short of something, and trying costs more of it.
    Rest,
}

impl Verdict {
    pub fn presumed(up: bool) -> Verdict {
        Verdict { up, ..Verdict::default() }
    }

    /// `weight` is the server's configured one.
    pub fn record(&mut self, outcome: &Outcome, latency: Duration, patience: Patience, weight: u32) -> Next {
        let still_needed = self.passes_needed.take().map_or(patience.passes, |needed| needed - 1);
        match outcome {
            Ok(_) if !self.up && still_needed > 0 => {
                self.passes_needed = Some(still_needed);
                self.latency = Some(latency);
            }
            Ok(pass) => {
                self.up = true;
                self.known = true;
                self.has_passed = true;
                self.failures_in_a_row = 0;
                self.latency = Some(latency);
                self.absolute = matches!(pass.weight, WeightChange::To(_));
                self.adjustment = match pass.weight {
                    WeightChange::By(change) => change,
                    WeightChange::To(wanted) => i64::from(wanted) - i64::from(weight),
                };
            }
            Err(failure @ Failure::Local(_)) => {
                self.known = false;
                self.last_failure = Some(failure.to_string());
                return Next::Rest;
            }
            Err(failure) => {
                self.last_failure = Some(failure.to_string());
                self.latency = Some(latency);
                self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
                if self.up && self.has_passed && self.failures_in_a_row <= patience.failures {
                    return Next::Retry;
                }
                self.up = false;
                self.known = true;
            }
        }
        Next::Period
    }
}

#[cfg(test)]
mod tests {
    use super::super::outcome::Pass;
    use super::*;

    fn record(verdict: &mut Verdict, outcome: Outcome) -> (Next, bool) {
        (verdict.record(&outcome, Duration::ZERO, Patience { failures: 2, passes: 0 }, 5), verdict.up)
    }

    #[test]
    fn a_server_goes_down_after_its_retries_and_returns_at_one_pass() {
        assert_eq!(record(&mut Verdict::presumed(true), Err(Failure::Refused)), (Next::Period, false));
        let mut verdict = Verdict::presumed(true);
        record(&mut verdict, Ok(Pass::new("")));
        assert_eq!(record(&mut verdict, Err(Failure::Refused)), (Next::Retry, true));
        assert_eq!(record(&mut verdict, Err(Failure::Refused)), (Next::Retry, true));
        assert_eq!(record(&mut verdict, Err(Failure::Refused)), (Next::Period, false));
        assert_eq!(record(&mut verdict, Ok(Pass::new(""))), (Next::Period, true));
        assert_eq!(record(&mut verdict, Err(Failure::Reset)), (Next::Retry, true));
    }

    #[test]
    fn a_failure_starts_the_rise_afresh() {
        let mut verdict = Verdict::presumed(false);
        let ups = [true, true, false, true, true, true].map(|passes| {
            let outcome = if passes { Ok(Pass::new("")) } else { Err(Failure::Refused) };
            verdict.record(&outcome, Duration::ZERO, Patience { failures: 0, passes: 2 }, 1);
            verdict.up
        });
        assert_eq!(ups, [false, false, false, false, false, true]);
    }

    #[test]
    fn a_local_failure_blames_nobody() {
        for up in [true, false] {
            let mut verdict = Verdict::presumed(up);
            for _ in 0..5 {
                assert_eq!(
                    record(&mut verdict, Err(std::io::Error::from_raw_os_error(libc::EMFILE).into())),
                    (Next::Rest, up)
                );
            }
            assert!(!verdict.known);
        }
    }
}
