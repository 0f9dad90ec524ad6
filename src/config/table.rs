//! Keyword tables, and the walk that applies them to a block.
//!
//! One row gives a keyword its parser, its place among spelling suggestions and its man-page check.

use super::args::{Args, Context, Parsed};
use super::diagnostic::{Level, Problem, note, warning};
use super::redact;
use super::spelling::nearest;
use super::tree::Node;

/// Reads a keyword's arguments into the value that the table fills in.
type Action<T> = fn(&mut T, &mut Args<'_, '_>) -> Parsed;
pub type Row<T> = (&'static str, Action<T>);

pub struct Table<T: 'static> {
    /// Stands before each row's name.
    pub prefix: &'static str,
    pub rows: &'static [Row<T>],
    /// keepalived's keywords for features that this program lacks, separated by spaces.
    pub unsupported: &'static str,
    /// Keywords that are not needed here, separated by spaces, each list with its reason.
    pub needless: &'static [(&'static str, &'static str)],
    /// Keywords of which only the first in a block counts, separated by spaces. Of any other, the last does.
    pub once: &'static str,
}

impl<T> Table<T> {
    pub const fn of(rows: &'static [Row<T>]) -> Table<T> {
        Table { prefix: "", rows, unsupported: "", needless: &[], once: "" }
    }

    fn action(&self, keyword: &str) -> Option<Action<T>> {
        // The C library takes a slow path to compare no bytes.
        let wanted = if self.prefix.is_empty() { keyword } else { keyword.strip_prefix(self.prefix)? };
        let initial = wanted.as_bytes().first();
        self.rows
            .iter()
            .find(|(name, _)| name.as_bytes().first() == initial && *name == wanted)
            .map(|(_, action)| *action)
    }

    /// Joins the table to the value that it fills in.
    pub fn on<'t>(&'static self, target: &'t mut T) -> Bound<'t, T> {
        Bound { table: self, target, applied_once: Vec::new() }
    }
}

/// What a table knows, whatever it fills in.
pub trait Keywords {
    fn supported(&self) -> Vec<String>;
    fn without_effect(&self) -> Vec<&'static str>;
    fn supports(&self, keyword: &str) -> bool;
    /// Why a known keyword has no effect.
    fn why_ignored(&self, keyword: &str) -> Option<Problem>;
}

impl<T> Keywords for Table<T> {
    fn supported(&self) -> Vec<String> {
        self.rows.iter().map(|(name, _)| [self.prefix, name].concat()).collect()
    }

    fn without_effect(&self) -> Vec<&'static str> {
        self.needless
            .iter()
            .map(|(keywords, _reason)| *keywords)
            .chain([self.unsupported])
            .flat_map(str::split_whitespace)
            .collect()
    }

    fn supports(&self, keyword: &str) -> bool {
        self.action(keyword).is_some()
    }

    fn why_ignored(&self, keyword: &str) -> Option<Problem> {
        // Most words are in no list, and a search for a substring shows that fastest.
        let listed = |list: &str| list.contains(keyword) && list.split_whitespace().any(|name| name == keyword);
        if listed(self.unsupported) {
            return Some(warning(
                format!("'{keyword}' is not supported, and is ignored"),
                "remove it (see UNSUPPORTED in keepalived.conf(5))",
            ));
        }
        let (_, reason) = self.needless.iter().find(|(keywords, _)| listed(keywords))?;
        Some(note(format!("'{keyword}' has no effect, because {reason}"), "it can be removed"))
    }
}

pub struct Bound<'t, T: 'static> {
    table: &'static Table<T>,
    target: &'t mut T,
    applied_once: Vec<&'static str>,
}

pub trait Scope {
    fn keywords(&self) -> &'static dyn Keywords;
    /// `None` if the keyword is not in this table.
    fn apply(&mut self, keyword: &str, args: &mut Args<'_, '_>) -> Option<Parsed>;
}

impl<T> Scope for Bound<'_, T> {
    fn keywords(&self) -> &'static dyn Keywords {
        self.table
    }

    fn apply(&mut self, keyword: &str, args: &mut Args<'_, '_>) -> Option<Parsed> {
        let action = self.table.action(keyword)?;
        if self.table.once.is_empty() {
            return Some(action(self.target, args));
        }
        let once = self.table.once.split_ascii_whitespace().find(|name| *name == keyword);
        if once.is_some_and(|name| self.applied_once.contains(&name)) {
            let cause = format!("'{keyword}' is repeated, and the first one counts, as in keepalived");
            return Some(Err(warning(cause, "remove one of the two")));
        }
        let outcome = action(self.target, args);
        self.applied_once.extend(once.filter(|_| outcome.is_ok()));
        Some(outcome)
    }
}

/// Applies each statement to the scope that knows its keyword. `block` is the keyword of their block.
pub fn walk<'s>(context: &mut Context<'s>, block: Option<&str>, nodes: &[Node<'s>], scopes: &mut [&mut dyn Scope]) {
    let tables: Vec<&dyn Keywords> = scopes.iter().map(|scope| scope.keywords()).collect();
    for node in nodes {
        let mut args = Args::new(context, node, &tables);
        while let Some(keyword) = args.next_keyword() {
            let applied = scopes.iter_mut().find_map(|scope| scope.apply(keyword, &mut args));
            let outcome = applied.unwrap_or_else(|| Err(refusal(keyword, block, &tables, &args)));
            args.conclude(outcome);
        }
        args.finish();
    }
}

/// Why a keyword that no table has a row for is not applied.
fn refusal(keyword: &str, block: Option<&str>, tables: &[&dyn Keywords], args: &Args<'_, '_>) -> Problem {
    if let Some(problem) = tables.iter().find_map(|table| table.why_ignored(keyword)) {
        return problem;
    }
    // Looking for a suggestion is slow, and this warning will not be shown.
    if args.context.findings.is_full(Level::Warning) {
        return warning("unknown keyword", "remove it");
    }
    let attempt = if keyword.contains('=') { redact::keyword_part(keyword) } else { keyword };
    let suggestion = nearest(attempt, tables.iter().flat_map(|table| known_keywords(*table)));
    let in_secret_block = args.context.findings.secret;
    let shown = if in_secret_block && suggestion.is_none() {
        redact::HIDDEN.into()
    } else if in_secret_block || redact::introduces_secret(keyword) {
        redact::keyword(keyword)
    } else {
        redact::word(keyword)
    };
    let place = block.map_or("at the top level".into(), |block| format!("in {block}"));
    let consequence = if args.has_block() { "its block is skipped" } else { "it is ignored" };
    let remedy = match suggestion {
        Some(name) => format!("did you mean '{name}'?"),
        None if super::top::tables().iter().any(|table| table.supports(keyword)) => {
            "move it to the block where it belongs (see keepalived.conf(5))".into()
        }
        None => "remove it, or see keepalived.conf(5)".into(),
    };
    warning(format!("unknown keyword '{shown}' {place}, so {consequence}"), remedy)
}

fn known_keywords(table: &dyn Keywords) -> impl Iterator<Item = String> {
    table.supported().into_iter().chain(table.without_effect().into_iter().map(String::from))
}
