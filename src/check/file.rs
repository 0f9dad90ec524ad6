//! `FILE_CHECK`: a number in a `track_file` takes the server out, or changes its weight.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::options::Configured;
use super::outcome::{Failure, Pass, WeightChange};
use super::{Attempt, Defaults, Method, Started};
use crate::config::args::{Args, Parsed, parse_integer};
use crate::config::diagnostic::warning;
use crate::config::table::Table;
use crate::config::tracking::{read_weight, reference};
use crate::model::config::{Subject, TrackKind, Weight};
use crate::sys::{describe, files};

#[derive(Debug, Default, PartialEq)]
pub struct File {
    path: Option<PathBuf>,
    weight: Option<Weight>,
    dynamic: bool,
}

impl Configured for File {
    const KEYWORDS: &'static Table<File> = &Table::of(&[
        ("track_file", |f, a| {
            let tracker = reference(TrackKind::File, a)?;
            if let Subject::File(file) = &tracker.subject {
                (f.path, f.weight) = (Some(file.path.clone()), f.weight.or(Some(tracker.weight)));
            }
            Ok(())
        }),
        ("dynamic", |f, a| a.flag().map(|v| f.dynamic = v)),
        ("weight", |f, a| read_weight(f.weight.insert(Weight::default()), i32::MAX, a)),
    ]);

    fn complete(&mut self, _: &mut Args<'_, '_>) -> Parsed {
        self.path
            .as_ref()
            .map(drop)
            .ok_or_else(|| warning("this FILE_CHECK is ignored, because it has no track_file; add one"))
    }
}

/// The number in a tracked file. A missing file holds 0; an empty one is taken to be half written.
pub fn read_number(path: &Path) -> Result<i64, String> {
    let bytes = match files::read_start(path, 128) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
        other => other.map_err(|error| format!("cannot read {}: {}", path.display(), describe(&error)))?,
    };
    let text = String::from_utf8_lossy(&bytes);
    let number = text.trim_start_matches('\u{feff}').split_whitespace().next().and_then(parse_integer);
    number
        .map(|number| number.clamp(i32::MIN.into(), i32::MAX.into()))
        .ok_or_else(|| format!("{} does not hold a number", path.display()))
}

impl Method for File {
    fn start(&self, _: &Attempt<'_>) -> Result<Started<'_>, Failure> {
        let value = read_number(self.path.as_deref().unwrap_or(Path::new(""))).map_err(Failure::Local)?;
        let Weight { value: factor, reverse } = self.weight.unwrap_or_default();
        let change = if self.adjusts_weight() { value * i64::from(factor) * if reverse { -1 } else { 1 } } else { 0 };
        if change <= i32::MIN.into() || (!self.adjusts_weight() && (value != 0) != reverse) {
            return Err(Failure::File(value));
        }
        Ok(Started::Passed(Pass { seen: format!("the value {value}").into(), weight: WeightChange::By(change) }))
    }

    fn expects(&self) -> String {
        let reverse = self.weight.is_some_and(|weight| weight.reverse);
        let value = if self.adjusts_weight() {
            "a number"
        } else if reverse {
            "a number other than 0"
        } else {
            "0"
        };
        format!("{value} in {}", self.path.as_deref().unwrap_or(Path::new("")).display())
    }

    fn defaults(&self, _: Duration) -> Defaults {
        Defaults { retry: 0, needs_port: false, period: Some(Duration::from_millis(500)), ..Defaults::USUAL }
    }

    fn adjusts_weight(&self) -> bool {
        self.dynamic && self.weight.is_some_and(|weight| weight.value != 0)
    }
}
