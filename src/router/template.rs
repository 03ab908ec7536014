//! Rewrites and redirects that are made of parts of the request.

use http::{Response, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{filters, refusal::Refusal, visit::Visit};
use crate::{
    forward::Body,
    table::{PathMatch, Piece, Template, path},
};

/// The characters that a canonical path has decoded, and that a URL's path or query may not hold or would misread.
const IN_PATH: &AsciiSet = &CONTROLS.add(b'"').add(b'#').add(b'<').add(b'>').add(b'?').add(b'\\').add(b'^').add(b'`');
const IN_QUERY: &AsciiSet = &IN_PATH.add(b'&').add(b'+').add(b';');

/// A request as it came, before any filter.
pub struct Source<'a> {
    pub visit: &'a Visit<'a>,
    pub asked: &'a Uri,
    pub matched: &'a PathMatch,
}

impl Source<'_> {
    pub fn rewritten(&self, template: &Template) -> Result<Uri, Refusal> {
        let filled = self.fill(template)?;
        let (path, own) = filled.split_once('?').map_or((&*filled, None), |(path, query)| (path, Some(query)));
        // With /files(.*) and /public/$1, /files../secret must not get out.
        if path::climbs(&path::folded(path)) {
            return Err(Refusal::AmbiguousPath);
        }
        let query = match (own, self.asked.query()) {
            (Some(own), _) if filled.ends_with('?') => own.trim_end_matches('?').into(),
            (own, theirs) => own.into_iter().chain(theirs).collect::<Vec<&str>>().join("&"),
        };
        let (root, mark) = (if path.starts_with('/') { "" } else { "/" }, if query.is_empty() { "" } else { "?" });
        [root, path, mark, &query].concat().parse().map_err(|_| Refusal::BadTarget)
    }

    pub fn redirect(&self, status: u16, url: &Template) -> Result<Response<Body>, Refusal> {
        filters::moved(status, &self.fill(url)?)
    }

    fn fill(&self, Template(pieces): &Template) -> Result<String, Refusal> {
        let canonical = path::canonical(self.asked.path());
        let groups = match self.matched {
            // A restricted match also takes spellings that its expression does not.
            PathMatch::Regex(pattern) => pattern.groups(&canonical).ok_or(Refusal::AmbiguousPath)?,
            _ => Vec::new(),
        };
        let mut text = String::new();
        for piece in pieces {
            match piece {
                Piece::Text(own) => text += own,
                Piece::Group(number) => {
                    let escaped = if text.contains('?') { IN_QUERY } else { IN_PATH };
                    text.extend(utf8_percent_encode(groups.get(*number).unwrap_or(&""), escaped));
                }
                Piece::Scheme => text += self.visit.scheme(),
                Piece::Host => text += &self.visit.host,
                Piece::Path => text += self.asked.path(),
                Piece::QueryMark => text.extend(self.asked.query().map(|_| '?')),
                Piece::Query => text += self.asked.query().unwrap_or_default(),
            }
        }
        Ok(text)
    }
}
