//! A reader for each type of value.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use super::{Args, Parsed};
use crate::config::decode::original_bytes;
use crate::config::diagnostic::{note, warning};
use crate::model::config::Secret;
use crate::sys::files::parse_integer;
use crate::sys::ip::Prefix;

/// A year: far above any use, and far below where arithmetic on times could overflow.
const MOST_SECONDS: f64 = 31_536_000.0;

impl Args<'_, '_> {
    /// Text with no control characters, so that it is safe in a header or on a log line.
    pub fn text(&mut self) -> Parsed<String> {
        self.value("a value", |text| (!text.is_empty() && !text.contains(char::is_control)).then(|| text.to_owned()))
    }

    /// Like `text`, with no spaces either.
    pub fn token(&mut self) -> Parsed<String> {
        self.value("one word", |text| {
            (!text.is_empty() && !text.contains(|c: char| c.is_control() || c == ' ')).then(|| text.to_owned())
        })
    }

    pub fn secret(&mut self) -> Parsed<Secret> {
        let word = self.word("a password")?;
        if word.cut {
            self.report(warning(
                "'#' or '!' starts a comment and cuts this password short, as in keepalived",
                "put it in double quotes on every router",
            ));
        }
        if !word.quoted && word.text.contains(['{', '}']) {
            self.report(note(
                "keepalived would end this password at its brace",
                "put it in double quotes on every router",
            ));
        }
        Ok(Secret(original_bytes(word.text)))
    }

    /// A relative path is taken from the folder of the file that names it.
    pub fn path(&mut self) -> Parsed<PathBuf> {
        Ok(self.context.source.folder(self.at()).join(self.text()?))
    }

    fn integer(&mut self, least: i64, most: i64) -> Parsed<i64> {
        let text = self.word("a number")?.text;
        let value = parse_integer(text).filter(|value| (least..=most).contains(value));
        value.ok_or_else(|| self.invalid(text, &format!("a number from {least} to {most}")))
    }

    pub fn number<T: Copy + Into<i64> + TryFrom<i64>>(&mut self, range: RangeInclusive<T>) -> Parsed<T> {
        let value = self.integer((*range.start()).into(), (*range.end()).into())?;
        Ok(T::try_from(value).unwrap_or(*range.start()))
    }

    /// One number, or two with `separator` between them.
    pub fn pair<T: TryFrom<i64>>(&mut self, separator: char, expected: &str) -> Parsed<(T, Option<T>)> {
        let number = |text: &str| T::try_from(parse_integer(text)?).ok();
        self.value(expected, |text| match text.split_once(separator) {
            Some((first, second)) => Some((number(first)?, Some(number(second)?))),
            None => Some((number(text)?, None)),
        })
    }

    pub fn port(&mut self) -> Parsed<u16> {
        self.number(0..=u16::MAX)
    }

    /// A time in seconds, which may be fractional or zero.
    pub fn seconds(&mut self) -> Parsed<Duration> {
        self.value("a number of seconds", parse_seconds)
    }

    /// Like `seconds`, but at least a millisecond.
    pub fn period(&mut self) -> Parsed<Duration> {
        self.value("a number of seconds above 0", |text| parse_seconds(text).filter(|span| span.as_millis() > 0))
    }

    /// A switch, which is on unless a word turns it off. Any other word is left over.
    pub fn flag(&mut self) -> Parsed<bool> {
        const WORDS: &[(&str, bool)] = &[
            ("on", true),
            ("off", false),
            ("true", true),
            ("false", false),
            ("yes", true),
            ("no", false),
            ("1", true),
            ("0", false),
        ];
        Ok(self.take_if(|word| look_up(WORDS, word)).unwrap_or(true))
    }

    pub fn choice<T: Copy>(&mut self, choices: &[(&str, T)]) -> Parsed<T> {
        let text = self.word("a value")?.text;
        let names = || format!("one of {}", choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", "));
        look_up(choices, text).ok_or_else(|| self.invalid(text, &names()))
    }

    /// Like `choice`, where the value is the name as `names` spells it.
    pub fn one_of(&mut self, names: &[&'static str]) -> Parsed<&'static str> {
        let choices: Vec<_> = names.iter().map(|&name| (name, name)).collect();
        self.choice(&choices)
    }

    pub fn ip(&mut self) -> Parsed<IpAddr> {
        self.value("an IP address", parse_ip)
    }

    /// Where adverts go. keepalived takes an IPv6 group only if its scope is the link.
    pub fn advert_group(&mut self) -> Parsed<IpAddr> {
        const LINK_SCOPE: u16 = 2;
        let is_fit = |ip: &IpAddr| match ip {
            IpAddr::V4(ip) => ip.is_multicast(),
            IpAddr::V6(ip) => ip.is_multicast() && ip.segments()[0] & 0xf == LINK_SCOPE,
        };
        self.value("a multicast address (ff02:: for IPv6)", |text| parse_ip(text).filter(is_fit))
    }

    pub fn prefix(&mut self) -> Parsed<Prefix> {
        self.value("an IP address with an optional /length", Prefix::parse)
    }

    /// The name of an interface that this daemon will make.
    pub fn new_interface(&mut self) -> Parsed<String> {
        let valid = |name: &str| {
            (1..libc::IFNAMSIZ).contains(&name.len())
                && !name.contains(|c: char| c.is_control() || " /".contains(c))
                && !name.starts_with('.')
        };
        self.value("an interface name of up to 15 characters", |name| valid(name).then(|| name.to_owned()))
    }

    pub fn interface(&mut self) -> Parsed<String> {
        let name = self.new_interface()?;
        if !self.context.config.interfaces.contains(&name) {
            self.context.config.interfaces.insert(name.clone());
            if self.known(self.context.machine.has_interface(&name), "interface", &name) == Some(false) {
                self.report(note(
                    format!("this machine has no interface '{name}' now"),
                    "what uses it waits until it appears",
                ));
            }
        }
        Ok(name)
    }
}

pub fn look_up<T: Copy>(choices: &[(&str, T)], text: &str) -> Option<T> {
    choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, value)| *value)
}

/// As `str::parse` reads it. That would add a second reader of such numbers to the program, of 18 kB.
pub fn parse_decimal(text: &str) -> Option<f64> {
    let text = text.strip_prefix('+').unwrap_or(text);
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let has_digits = !whole.is_empty() || !fraction.is_empty();
    if !has_digits || !whole.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let whole = Some(whole.trim_start_matches('0')).filter(|rest| !rest.is_empty()).unwrap_or("0");
    let json = format!("{whole}.{fraction}0e{exponent}");
    serde_json::from_slice::<serde_json::Value>(json.as_bytes()).ok()?.as_f64()
}

pub fn parse_seconds(text: &str) -> Option<Duration> {
    let seconds = parse_decimal(text).filter(|seconds| (0.0..=MOST_SECONDS).contains(seconds))?;
    Some(Duration::from_micros((seconds * 1e6).round() as u64))
}

/// Also takes an address in brackets, or with a prefix length, which is dropped.
pub fn parse_ip(text: &str) -> Option<IpAddr> {
    Prefix::parse(text.trim_start_matches('[').trim_end_matches(']')).map(|prefix| prefix.ip)
}

#[cfg(test)]
mod tests {
    proptest::proptest! {
        #[test]
        fn a_decimal_is_what_the_standard_library_makes_of_it(text in r"[+]?[0-9]{0,4}[.x]?[0-9]{0,4}([eE][+-]?[0-9]?)?") {
            proptest::prop_assert_eq!(super::parse_decimal(&text), text.parse().ok());
        }
    }
}
