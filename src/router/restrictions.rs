//! The exceptions to the order of matches, in which an earlier match leaves a request to a later, restricted one.
//!
//! An expression ranks ahead of a prefix, so `/.*` would take a restricted `/admin`. And a restricted match takes its
//! path whatever the method, headers and query, so `GET /api` would take the POSTs of a restricted `/api`.

use http::Method;

use crate::{
    matching::{Matcher, Readings, Unmatchable},
    table::{Match, PathMatch, Rank, Rule},
};

/// A match that may take a request.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    /// The index of the route in the table.
    pub route: u32,
    pub rule: &'a Rule,
    pub wanted: &'a Match,
}

/// The restricted matches that take one request.
pub struct Restrictions<'a>(Vec<Candidate<'a>>);

impl Candidate<'_> {
    /// A cheap test, so that most requests need no list of restrictions. A rule with no backend exposes nothing.
    pub fn may_give_way(self) -> bool {
        let has_loose_conditions = self.wanted.is_restricted && self.wanted.has_conditions();
        (self.is_expression() || has_loose_conditions) && !self.rule.backends.is_empty() && !self.rule.is_closed()
    }

    /// Whether this match, once it has given way, leaves the request to `later`. No restriction is lost that way.
    pub fn accepts(self, later: Self, matcher: &Matcher) -> bool {
        later.wanted.is_restricted && (!self.wanted.is_restricted || self.gives_way_to(later, matcher))
    }

    fn gives_way_to(self, restricted: Self, matcher: &Matcher) -> bool {
        let (own, theirs) = (&self.wanted.path, &restricted.wanted.path);
        if !self.wanted.is_restricted {
            return self.is_expression() && own.depth() <= theirs.depth();
        }
        let is_shallower = self.is_expression() && own.depth() < theirs.depth();
        if is_shallower && restricted.rule.is_closed() {
            return true;
        }
        // Only one of the two restrictions can apply. `/.*` gives way to `/docs`, but `/.*\.pdf` does not.
        let is_broader = is_shallower && own.takes(theirs.text());
        let is_replaced = !self.is_meant_for(matcher) && self.has_alternative_in(restricted);
        (is_broader || is_replaced) && restricted.is_meant_for(matcher)
    }

    fn is_expression(self) -> bool {
        matches!(self.wanted.path, PathMatch::Regex(_))
    }

    /// Whether the request meets the match's conditions. Most servers answer a HEAD as they do a GET.
    fn is_meant_for(self, matcher: &Matcher) -> bool {
        let guards_head = matcher.method() == Method::HEAD && self.wanted.method.as_deref() == Some("GET");
        guards_head || matcher.meets_conditions(self.wanted)
    }

    /// Whether `other` is an alternative to this match: it has the same path, or the same restriction.
    fn has_alternative_in(self, other: Self) -> bool {
        let has_only_the_routes_guard = self.rule.forward_auths().next().is_none();
        other.wanted.path == self.wanted.path || (other.route == self.route && has_only_the_routes_guard)
    }
}

impl<'a> Restrictions<'a> {
    pub fn on(
        candidates: impl Iterator<Item = Candidate<'a>>,
        matcher: &Matcher,
        path: &Readings,
    ) -> Result<Self, Unmatchable> {
        let mut taking = Vec::new();
        for candidate in candidates.filter(|it| it.wanted.is_restricted && it.wanted.rank != Some(Rank::Last)) {
            if matcher.takes(candidate.wanted, path)? {
                taking.push(candidate);
            }
        }
        Ok(Self(taking))
    }

    /// Whether one of these matches should get the request in place of `earlier`.
    pub fn outrank(&self, earlier: Candidate, matcher: &Matcher) -> bool {
        self.0.iter().any(|&restricted| earlier.gives_way_to(restricted, matcher))
    }
}
