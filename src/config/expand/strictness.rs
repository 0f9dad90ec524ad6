//! Which troubles with an `include` are errors.

use crate::config::diagnostic::{Problem, warning};
use crate::config::redact;

/// The options of `include_check`.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Strictness {
    readable: bool,
    /// A plain name must be there.
    pub plain_match: bool,
    pub wildcard_match: bool,
    /// Each plain name that braces give must be there.
    pub brace_match: bool,
}

impl Strictness {
    pub const ALL: Strictness =
        Strictness { readable: true, plain_match: true, wildcard_match: true, brace_match: true };

    /// Every option implies this.
    pub fn needs_readable(self) -> bool {
        self != Strictness::default()
    }

    /// With what `keyword`, one of the forms of `include`, adds.
    pub fn for_keyword(self, keyword: &str) -> Strictness {
        match keyword {
            "includer" => Strictness { readable: true, ..self },
            "includem" => Strictness { plain_match: true, ..self },
            "includew" => Strictness { plain_match: true, wildcard_match: true, ..self },
            "includeb" => Strictness { brace_match: true, ..self },
            "includea" => Strictness::ALL,
            _ => self,
        }
    }

    /// Applies the words of an `include_check`. A sign holds for the later words too, and a list that starts
    /// with none replaces what was set.
    pub fn change(&mut self, options: &str) -> Result<(), Problem> {
        if options.is_empty() {
            *self = Strictness::ALL;
        } else if !options.starts_with(['+', '-']) {
            *self = Strictness::default();
        }
        let mut is_on = true;
        for word in options.split_whitespace() {
            if word.starts_with(['+', '-']) {
                is_on = word.starts_with('+');
            }
            match word.trim_start_matches(['+', '-']) {
                "" => {}
                "readable" => self.readable = is_on,
                "match" => self.plain_match = is_on,
                "wildcard_match" => self.wildcard_match = is_on,
                "brace_match" => self.brace_match = is_on,
                other => {
                    let cause = format!("include_check has no option '{}'", redact::word(other));
                    return Err(warning(cause, "use readable, match, wildcard_match or brace_match"));
                }
            }
        }
        Ok(())
    }
}
