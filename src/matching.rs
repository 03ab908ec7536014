//! Whether a request fits a match, for the router and for the plugin's proxy. No I/O.

use std::{borrow::Cow, cell::Cell};

use http::{HeaderMap, Method, header::COOKIE, request::Parts};
use percent_encoding::percent_decode;

use crate::{
    forward::query,
    resource,
    table::{Canary, Match, PathMatch, Pattern, Text, path},
};

/// The limit on the cost of matching one request, nearly all of it in regular expressions. At worst that takes some
/// milliseconds.
const BUDGET: usize = 64 << 20;

/// Why a request goes to no rule, though one might take it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unmatchable {
    /// A backend could read the path as that of another rule.
    AmbiguousPath,
    TooCostly,
}

/// A request's path in each way that a backend may read it.
pub struct Readings<'a> {
    pub strict: Cow<'a, str>,
    loose: Option<String>,
    folded: Option<String>,
}

impl<'a> Readings<'a> {
    /// `has_restrictions` says whether any match at the hostname keeps someone out.
    pub fn new(asked: &'a str, has_restrictions: bool) -> Self {
        let strict = path::canonical(asked);
        // A dot or a slash that is encoded twice climbs too, at a backend that decodes twice.
        let folded = (has_restrictions || strict.contains("%25")).then(|| path::folded(&strict));
        Self { loose: path::loose(&strict), folded, strict }
    }

    /// Whether the path could lead out of the prefix that it begins with, as `/hooks/../admin` does.
    pub fn may_escape(&self) -> bool {
        path::has_dot_dot_segment(self.loose.as_deref().unwrap_or(&self.strict))
            || self.folded.as_deref().is_some_and(path::has_dot_dot_segment)
            || path::hides_a_slash(&self.strict)
    }
}

/// Each `name=value` of a request's Cookie headers.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).map(<[u8]>::trim_ascii)
}

pub struct Matcher<'a> {
    request: &'a Parts,
    spent: Cell<usize>,
}

impl<'a> Matcher<'a> {
    pub fn new(request: &'a Parts) -> Self {
        Self { request, spent: Cell::new(0) }
    }

    /// Whether a match gets the request. A restricted match gets every spelling of its path.
    pub fn takes(&self, wanted: &Match, path: &Readings) -> Result<bool, Unmatchable> {
        if self.fits(wanted, &path.strict)? || self.resembles(wanted, path)? {
            return Ok(true);
        }
        match &path.loose {
            Some(loose) if self.fits(wanted, loose)? => Err(Unmatchable::AmbiguousPath),
            _ => Ok(false),
        }
    }

    fn fits(&self, wanted: &Match, path: &str) -> Result<bool, Unmatchable> {
        self.unless_spent(self.fits_but_for_headers(wanted, path) && self.has_headers(wanted))
    }

    pub fn method(&self) -> &Method {
        &self.request.method
    }

    /// Whether the request has the method, the headers and the query of a match, whatever its path.
    pub fn meets_conditions(&self, wanted: &Match) -> bool {
        self.has_method(wanted) && self.has_query(wanted) && self.has_headers(wanted)
    }

    fn has_method(&self, wanted: &Match) -> bool {
        wanted.method.as_ref().is_none_or(|method| method == self.method().as_str())
    }

    fn has_query(&self, wanted: &Match) -> bool {
        wanted.query.iter().all(|(name, text)| self.parameter(name).is_some_and(|it| self.is(text, &it)))
    }

    fn has_headers(&self, wanted: &Match) -> bool {
        wanted.headers.iter().all(|(name, text)| self.header(&name.0).is_some_and(|it| self.is(text, &it)))
    }

    /// Whether other headers could change the answer of [`fits`](Self::fits).
    pub fn depends_on_headers(&self, wanted: &Match, path: &str) -> bool {
        !wanted.headers.is_empty() && self.fits_but_for_headers(wanted, path)
    }

    fn fits_but_for_headers(&self, wanted: &Match, path: &str) -> bool {
        self.has_method(wanted)
            && match &wanted.path {
                PathMatch::Exact(exact) => path == exact,
                PathMatch::Prefix(prefix) => resource::PathMatch::is_within(path, prefix),
                PathMatch::StartsWith(start) => path.starts_with(start),
                PathMatch::Regex(pattern) => self.search(pattern, path.as_bytes()),
            }
            && self.has_query(wanted)
    }

    /// Whether a backend could read the path as that of a restricted match.
    pub fn resembles(&self, wanted: &Match, path: &Readings) -> Result<bool, Unmatchable> {
        let Some(path) = path.folded.as_deref().filter(|_| wanted.is_restricted) else { return Ok(false) };
        let after = |start: &str| path.strip_prefix(path::folded(start).trim_end_matches('/'));
        // A dot starts a format, as in /admin.json, which many frameworks route to /admin.
        let bare = path.rsplit_once('.').filter(|(_, format)| !format.contains('/')).map(|(bare, _)| bare);
        self.unless_spent(match &wanted.path {
            PathMatch::Exact(exact) => after(exact)
                .is_some_and(|rest| matches!(rest, "" | "/") || (rest.starts_with('.') && !rest.contains('/'))),
            PathMatch::Prefix(prefix) => path::may_be_within(path, prefix),
            PathMatch::StartsWith(start) => path.starts_with(&path::folded(start)),
            PathMatch::Regex(pattern) => [path].into_iter().chain(bare).any(|it| self.search(pattern, it.as_bytes())),
        })
    }

    /// Whether the request asks for the canary. None if its header and its cookie do not say.
    pub fn wants(&self, canary: &Canary) -> Option<bool> {
        let word = |text: &[u8]| (text == b"always").then_some(true).or((text == b"never").then_some(false));
        let header = canary.header.as_ref().and_then(|name| self.header(&name.0));
        let by_header = header.and_then(|text| match &canary.value {
            Some(wanted) => self.is(wanted, &text).then_some(true),
            None => word(&text),
        });
        by_header.or_else(|| word(self.cookies(canary.cookie.as_ref()?).next()?))
    }

    /// The values of the cookies with this name.
    pub fn cookies<'n>(&self, name: &'n str) -> impl Iterator<Item = &'a [u8]> + use<'a, 'n> {
        cookies(&self.request.headers).filter_map(|cookie| cookie.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }

    /// Refuses a request that is too costly to match. Treating it as no match would hand it to a broader rule.
    fn unless_spent(&self, fits: bool) -> Result<bool, Unmatchable> {
        if self.spent.get() > BUDGET { Err(Unmatchable::TooCostly) } else { Ok(fits) }
    }

    fn is(&self, wanted: &Text, value: &[u8]) -> bool {
        match wanted {
            Text::Exact(exact) => exact.as_bytes() == value,
            Text::Regex(pattern) => self.search(pattern, value),
        }
    }

    fn search(&self, pattern: &Pattern, text: &[u8]) -> bool {
        self.spend(pattern.cost(text)) && pattern.matches(text)
    }

    fn spend(&self, cost: usize) -> bool {
        self.spent.update(|spent| spent.saturating_add(cost));
        self.spent.get() <= BUDGET
    }

    /// The lines of a repeated header count as one, with commas between.
    pub fn header(&self, name: &http::HeaderName) -> Option<Cow<'a, [u8]>> {
        let lines = self.request.headers.get_all(name).iter().map(|line| Cow::Borrowed(line.as_bytes()));
        let joined = lines.reduce(|mut all, line| {
            all.to_mut().extend([&b","[..], &line].concat());
            all
        });
        joined.filter(|joined| self.spend(joined.len()))
    }

    /// The first query parameter of that name, decoded.
    pub fn parameter(&self, name: &str) -> Option<Vec<u8>> {
        let query = self.request.uri.query().filter(|query| self.spend(query.len() * 16))?;
        let decode =
            |text: &str| percent_decode(query::encoded(text).replace('+', " ").as_bytes()).collect::<Vec<u8>>();
        let mut pairs = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.find(|(key, _)| decode(key) == name.as_bytes()).map(|(_, value)| decode(value))
    }
}
