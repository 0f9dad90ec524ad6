//! What one check believes about its server. Every attempt ends here.

use std::time::Duration;

use super::outcome::{Failure, Outcome, WeightChange};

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
    failures_in_a_row: u32,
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
    pub fn record(&mut self, outcome: &Outcome, latency: Duration, retry: u32, weight: u32) -> Next {
        match outcome {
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
                if self.up && self.has_passed && self.failures_in_a_row <= retry {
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
        (verdict.record(&outcome, Duration::ZERO, 2, 5), verdict.up)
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
