//! Splits lines into words with the pest grammar, and nests them into blocks.

use pest::Parser;
use pest_derive::Parser;

use super::diagnostic::{Findings, error, warning};
use super::limits;
use super::source::{Position, Source};

#[derive(Parser)]
#[grammar = "../grammar.pest"]
struct Grammar;

#[derive(Clone, Copy, Debug)]
pub struct Word<'a> {
    /// Without its double quotes.
    pub text: &'a str,
    pub quoted: bool,
    /// A comment starts straight after it, with no space.
    pub cut: bool,
    /// Where it starts and ends in its line, with its quotes.
    pub start: u32,
    pub end: u32,
}

/// A statement, and its block if it has one.
#[derive(Debug, Default)]
pub struct Node<'a> {
    pub words: Vec<Word<'a>>,
    pub block: Option<Vec<Node<'a>>>,
    pub at: Position,
    /// It shares a line with a brace of the block around it, so it may be several statements.
    pub inline: bool,
    /// Its block has been left empty, and `unfold` gives it whole.
    pub folded: bool,
}

pub fn without_comment(line: &str) -> &str {
    if !line.contains(['#', '!']) {
        return line.trim_end();
    }
    Grammar::parse(Rule::code, line).map_or(line, |code| code.as_str()).trim_end()
}

/// The statements of the top level, some of them folded.
pub fn parse<'a>(source: &'a Source, findings: &mut Findings) -> Vec<Node<'a>> {
    let mut builder = Builder::new(Pools::Folded, findings);
    for (at, line) in source.lines_from(Position::WHOLE_FILE) {
        if let Err(TooDeep) = builder.line(line, at) {
            builder.findings.add(at, error("blocks nest past the limit of 32", "look for a missing '}'"));
            return Vec::new();
        }
    }
    builder.finish()
}

/// Reads a folded statement again. `parse` has already reported whatever is wrong with its lines.
pub fn unfold<'a>(source: &'a Source, folded: &Node<'a>) -> Node<'a> {
    let mut findings = Findings::default();
    let mut builder = Builder::new(Pools::Whole, &mut findings);
    for (at, line) in source.lines_from(folded.at) {
        _ = builder.line(line, at);
        let top_level = builder.open.first().map_or(&builder.siblings, |outermost| &outermost.earlier);
        if top_level.first().is_some_and(|first| first.block.is_some()) {
            break;
        }
    }
    builder.finish().into_iter().next().unwrap_or_default()
}

/// Most lines are bare words, with at most a brace at the end. The grammar takes ten times as long to say so.
fn plain(line: &str) -> Option<(&str, Option<u8>)> {
    let (words, brace) = match line.as_bytes() {
        [b'}'] => ("", Some(b'}')),
        [.., b' ', b'{'] => (&line[..line.len() - 2], Some(b'{')),
        _ => (line, None),
    };
    let is_bare = words.as_bytes().iter().all(|byte| !matches!(byte, b'"' | b'\'' | b'#' | b'!' | b'{' | b'}'));
    // See `verbatim` in the grammar.
    let takes_brace = || {
        let last = words.trim_ascii_end().as_bytes().rsplit(|byte| *byte == b' ').next();
        matches!(last, Some(b"auth_pass" | b"password" | b"regex" | b"path"))
    };
    (is_bare && !(brace.is_some() && takes_brace())).then_some((words, brace))
}

struct TooDeep;

/// The tree of a pool takes ten times the memory of its text, so only one is built at a time.
#[derive(PartialEq)]
enum Pools {
    Folded,
    Whole,
}

struct OpenBlock<'a> {
    header: Node<'a>,
    /// The statements before it in the block around it.
    earlier: Vec<Node<'a>>,
}

struct Builder<'a, 'f> {
    open: Vec<OpenBlock<'a>>,
    /// The finished statements of the innermost block.
    siblings: Vec<Node<'a>>,
    current: Node<'a>,
    pools: Pools,
    findings: &'f mut Findings,
}

impl<'a, 'f> Builder<'a, 'f> {
    fn new(pools: Pools, findings: &'f mut Findings) -> Self {
        Builder { open: Vec::new(), siblings: Vec::new(), current: Node::default(), pools, findings }
    }

    fn finish(mut self) -> Vec<Node<'a>> {
        while let Some(unclosed) = self.open.last() {
            self.findings.add(unclosed.header.at, error("this block is never closed", "add the missing '}'"));
            self.close();
        }
        self.siblings
    }

    fn line(&mut self, line: &'a str, at: Position) -> Result<(), TooDeep> {
        self.current.at = at;
        match plain(line) {
            Some((_, brace)) if self.open.first().is_some_and(|top| top.header.folded) => self.plain_line("", brace)?,
            Some((words, brace)) => self.plain_line(words, brace)?,
            None => self.any_line(line)?,
        }
        self.end_statement();
        self.current.inline = false;
        Ok(())
    }

    fn plain_line(&mut self, words: &'a str, brace: Option<u8>) -> Result<(), TooDeep> {
        let (bytes, mut start) = (words.as_bytes(), 0);
        self.current
            .words
            .reserve_exact(bytes.iter().filter(|byte| **byte == b' ').count() + usize::from(!bytes.is_empty()));
        while start < bytes.len() {
            let end = bytes[start..].iter().position(|byte| *byte == b' ').map_or(bytes.len(), |length| start + length);
            if start < end {
                self.push(Word {
                    text: &words[start..end],
                    quoted: false,
                    cut: false,
                    start: start as u32,
                    end: end as u32,
                });
            }
            start = end + 1;
        }
        match brace {
            Some(b'{') if self.open.len() == limits::NESTING => return Err(TooDeep),
            Some(b'{') => self.begin(),
            Some(_) => self.close(),
            None => {}
        }
        Ok(())
    }

    fn any_line(&mut self, line: &'a str) -> Result<(), TooDeep> {
        let (depth_before, at) = (self.open.len(), self.current.at);
        // Every line matches, because the rule may match nothing.
        for token in Grammar::parse(Rule::line, line).into_iter().flatten() {
            let text = token.as_str();
            let rest = &line[token.as_span().end()..];
            let (start, end) = (token.as_span().start() as u32, token.as_span().end() as u32);
            let word = Word { text, quoted: false, cut: rest.starts_with(['#', '!']), start, end };
            match token.as_rule() {
                Rule::open if self.open.len() == limits::NESTING => return Err(TooDeep),
                Rule::open => self.begin(),
                Rule::close => self.close(),
                Rule::quoted | Rule::quoted_password => {
                    self.push(Word { text: &text[1..text.len() - 1], quoted: true, cut: false, ..word })
                }
                Rule::unterminated => {
                    self.findings.add(
                        at,
                        warning(
                            "this quote is never closed, so it runs to the end of the line",
                            "add the missing '\"'",
                        ),
                    );
                    self.push(Word { text: &text[1..], quoted: true, cut: false, ..word });
                }
                Rule::verbatim_value => self.verbatim_value(word, rest, depth_before),
                _ => self.push(word),
            }
        }
        Ok(())
    }

    /// The value's last braces close blocks only if this line leaves them open otherwise. `rest`
    /// follows the value, and `depth_before` blocks were open when the line began.
    fn verbatim_value(&mut self, word: Word<'a>, rest: &str, depth_before: usize) {
        let opened = self.open.len() + rest.matches('{').count();
        let left_open = opened.saturating_sub(depth_before + rest.matches('}').count());
        let final_braces = word.text.len() - word.text.trim_end_matches('}').len();
        let closing = final_braces.min(left_open);
        let text = &word.text[..word.text.len() - closing];
        if !text.is_empty() {
            self.push(Word { text, end: word.end - closing as u32, ..word });
        }
        for _ in 0..closing {
            self.close();
        }
    }

    fn push(&mut self, word: Word<'a>) {
        self.current.words.push(word);
    }

    fn take_current(&mut self) -> Node<'a> {
        let next = Node { at: self.current.at, inline: self.current.inline, ..Node::default() };
        std::mem::replace(&mut self.current, next)
    }

    fn end_statement(&mut self) {
        if !self.current.words.is_empty() {
            let node = self.take_current();
            self.siblings.push(node);
        }
    }

    fn begin(&mut self) {
        // A brace with no words before it belongs to the previous statement.
        let on_its_own = self.current.words.is_empty();
        let mut header = self
            .siblings
            .pop_if(|previous| on_its_own && previous.block.is_none())
            .unwrap_or_else(|| self.take_current());
        // Only a statement that starts its line can be read again from there.
        header.folded = self.pools == Pools::Folded
            && self.open.is_empty()
            && !header.inline
            && header.words.first().is_some_and(|word| word.text == "virtual_server");
        self.open.push(OpenBlock { header, earlier: std::mem::take(&mut self.siblings) });
        self.current.inline = true;
    }

    fn close(&mut self) {
        self.current.inline = true;
        self.end_statement();
        match self.open.pop() {
            Some(OpenBlock { mut header, earlier }) => {
                let children = std::mem::replace(&mut self.siblings, earlier);
                header.block = Some(if header.folded { Vec::new() } else { children });
                self.siblings.push(header);
            }
            None => self
                .findings
                .add(self.current.at, error("this '}' closes nothing", "remove it, or add the missing '{'")),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::config::System;
    use crate::config::expand::verbatim;

    proptest! {
        #[test]
        fn a_plain_line_is_read_as_the_grammar_reads_it(line in r#"(path|regex|password|auth_pass|a|é|\$| | | \{|[{}"'#!\\]){0,6}"#) {
            let read = |by_grammar: bool| {
                let mut findings = Findings::default();
                let mut builder = Builder::new(Pools::Whole, &mut findings);
                builder.begin();
                match plain(&line).filter(|_| !by_grammar) {
                    Some((words, brace)) => _ = builder.plain_line(words, brace),
                    None => _ = builder.any_line(&line),
                }
                let headers: Vec<&Node<'_>> = builder.open.iter().map(|open| &open.header).collect();
                format!("{headers:?} {:?} {:?}", builder.siblings, builder.current)
            };
            prop_assert_eq!(read(false), read(true));
        }

        #[test]
        fn a_folded_pool_unfolds_as_it_would_have_been_read(text in r#"(\nvirtual_server \{|virtual_server|a| |\n|\n|\{|\}|\}|"){0,24}"#) {
            let source = verbatim(&System::default(), "".as_ref(), &text).source;
            let mut findings = Findings::default();
            let outline = parse(&source, &mut findings);
            let unfolded: Vec<_> =
                outline.into_iter().map(|node| if node.folded { unfold(&source, &node) } else { node }).collect();
            let mut whole = Builder::new(Pools::Whole, &mut findings);
            for (at, line) in source.lines_from(Position::WHOLE_FILE) {
                _ = whole.line(line, at);
            }
            prop_assert_eq!(format!("{unfolded:?}"), format!("{:?}", whole.finish()));
        }
    }
}
