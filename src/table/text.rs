//! Header names, header values and regular expressions, each checked as it is parsed.

use std::sync::{Arc, OnceLock};

use http::{HeaderName, HeaderValue};
use regex_automata::{Span, meta::Regex, util::syntax};
use serde::{Deserialize, Serialize};

use super::depth;

/// The limit on a compiled expression, and on the states that it keeps between searches.
const MAX_REGEX_BYTES: usize = 32 << 10;

/// A header's name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Name(pub HeaderName);

/// A header's value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Value(pub HeaderValue);

/// A regular expression that must match the whole text. It works on bytes, in linear time.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Pattern(Arc<LazyRegex>);

#[derive(Debug)]
struct LazyRegex {
    source: String,
    /// Set when a table is parsed, or else at first use. None if the source does not compile.
    compiled: OnceLock<Option<Regex>>,
    depth: OnceLock<usize>,
}

/// What the value of a header or a query parameter must match.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Text {
    Exact(String),
    Regex(Pattern),
}

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| format!("{text:?} is not the name of a header"))
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.0.as_str().into()
    }
}

impl TryFrom<String> for Value {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| format!("{text:?} cannot be the value of a header"))
    }
}

impl From<Value> for String {
    fn from(value: Value) -> Self {
        Self::from_utf8_lossy(value.0.as_bytes()).into()
    }
}

impl Pattern {
    pub fn as_str(&self) -> &str {
        &self.0.source
    }

    /// Checks an expression without keeping its compiled form. For the operator, which never runs the expression.
    pub fn checked(text: String) -> Result<Self, String> {
        compile(&text)?;
        Ok(Self(Arc::new(LazyRegex { source: text, compiled: OnceLock::new(), depth: OnceLock::new() })))
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        self.regex().is_some_and(|regex| regex.is_match(text))
    }

    /// The text of each group, the whole match first. None if the pattern does not match.
    pub fn groups<'a>(&self, text: &'a str) -> Option<Vec<&'a str>> {
        let mut captures = self.regex()?.create_captures();
        self.regex()?.captures(text, &mut captures);
        let group = |span: Option<Span>| span.and_then(|span| text.get(span.range())).unwrap_or_default();
        captures.is_match().then(|| captures.iter().map(group).collect())
    }

    /// The number of groups, not counting the whole match. The expression is compiled for this, and is not kept.
    pub fn group_count(&self) -> usize {
        compile(self.as_str()).map_or(0, |regex| regex.captures_len() - 1)
    }

    /// A number in proportion to the most steps that a search of `text` can take.
    pub fn cost(&self, text: &[u8]) -> usize {
        text.len() * self.regex().map_or(0, Regex::memory_usage)
    }

    pub(super) fn depth(&self) -> usize {
        *self.0.depth.get_or_init(|| {
            syntax::parse_with(self.as_str(), &byte_syntax()).map_or(0, |parsed| depth::of_expression(&parsed))
        })
    }

    fn regex(&self) -> Option<&Regex> {
        self.0.compiled.get_or_init(|| compile(self.as_str()).ok()).as_ref()
    }
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let regex = compile(&text)?;
        Ok(Self(Arc::new(LazyRegex { source: text, compiled: Some(regex).into(), depth: OnceLock::new() })))
    }
}

fn byte_syntax() -> syntax::Config {
    syntax::Config::new().unicode(false).utf8(false)
}

fn compile(text: &str) -> Result<Regex, String> {
    let syntax = byte_syntax();
    let limits = Regex::config().nfa_size_limit(Some(MAX_REGEX_BYTES)).hybrid_cache_capacity(MAX_REGEX_BYTES);
    let refuse = |why: String| format!("{text:?} is no regular expression that the router can use: {why}");
    let last_line = |error: &dyn ToString| error.to_string().lines().last().unwrap_or_default().replace("error: ", "");
    // The expression is parsed alone first, or `a)|(b` would escape the anchors.
    syntax::parse_with(text, &syntax).map_err(|error| refuse(last_line(&error)))?;
    let config = limits.onepass(false).dfa(false).utf8_empty(false);
    let regex = Regex::builder().configure(config).syntax(syntax).build(&format!("^(?:{text})$"));
    regex.map_err(|error| match error.size_limit() {
        Some(_) => refuse("it is too large; use fewer or smaller counted repetitions".into()),
        None => refuse(last_line(&error)),
    })
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.as_str().into()
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Pattern {}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(text: &str) -> Result<Pattern, String> {
        text.to_owned().try_into()
    }

    #[test]
    fn a_pattern_matches_the_whole_text() {
        let either = pattern(r"/a|/b/\d+").unwrap();
        assert_eq!(
            ["/a", "/b/12", "/ab", "x/a", "/b/1x"].map(|path| either.matches(path.as_bytes())),
            [true, true, false, false, false]
        );
        assert!(pattern(r"(?i)/[0-9a-f]{8}-[\w-]{27}\b").is_ok());
    }

    #[test]
    fn a_pattern_that_is_broken_or_huge_is_refused_with_the_cause() {
        for (text, cause) in [("a)|(b", "unopened group"), ("(a{100}){100}", "too large"), ("(?=a)", "look-around")] {
            assert!(pattern(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
