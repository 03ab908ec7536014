//! Rewrites, redirects and headers that are made of parts of the request.

use http::{HeaderMap, HeaderValue, Response, StatusCode, Uri, request::Parts};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{filters, refusal::Refusal, visit::Visit};
use crate::{
    forward::{Body, query},
    table::{EditAction, HeaderEdit, PathMatch, Piece, Template, path},
};

/// The characters that a canonical path has decoded, and that a URL's path or query may not hold or would misread.
const IN_PATH: &AsciiSet = &CONTROLS.add(b'"').add(b'#').add(b'<').add(b'>').add(b'?').add(b'\\').add(b'^').add(b'`');
const IN_QUERY: &AsciiSet = &IN_PATH.add(b'&').add(b'+').add(b';');
const IN_PARAMETER: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// A request as it came, before any filter.
pub struct Source<'a> {
    pub visit: &'a Visit<'a>,
    pub asked: &'a Uri,
    pub matched: &'a PathMatch,
}

/// Edits of headers, each with its value filled in. None stands for an empty value.
pub struct FilledEdits<'a>(Vec<(&'a HeaderEdit, Option<HeaderValue>)>);

impl FilledEdits<'_> {
    /// `status` is the response's, if the headers are.
    pub fn apply_to(self, headers: &mut HeaderMap, status: StatusCode) {
        for (HeaderEdit { action, name, .. }, value) in self.0 {
            match action {
                EditAction::Set => drop(headers.remove(&name.0)),
                EditAction::AddOnSuccess if !filters::is_success_or_redirect(status) => continue,
                EditAction::Add | EditAction::AddOnSuccess => {}
            }
            if let Some(value) = value {
                headers.append(&name.0, value);
            }
        }
    }
}

impl Source<'_> {
    /// The target of another request, which has nothing of the visitor's but what the template names.
    pub fn target(&self, template: &Template, request: &Parts) -> Result<Uri, Refusal> {
        let target: Uri = self.fill(template, request)?.parse().map_err(|_| Refusal::BadTarget)?;
        // With /check$request_uri, /../healthz must not get out.
        if path::has_dot_dot_segment(&path::folded(target.path())) {
            return Err(Refusal::AmbiguousPath);
        }
        Ok(target)
    }

    pub fn edit_headers<'a>(&self, edits: &'a [HeaderEdit], request: &Parts) -> Result<FilledEdits<'a>, Refusal> {
        let fill = |edit: &'a HeaderEdit| {
            let text = self.fill(&edit.value, request)?;
            let value = HeaderValue::try_from(text).map_err(|_| Refusal::BadTarget)?;
            Ok((edit, Some(value).filter(|value| !value.is_empty())))
        };
        edits.iter().map(fill).collect::<Result<_, Refusal>>().map(FilledEdits)
    }

    pub fn rewritten(&self, template: &Template, request: &Parts) -> Result<Uri, Refusal> {
        let filled = self.fill(template, request)?;
        let (path, own) = filled.split_once('?').map_or((&*filled, None), |(path, query)| (path, Some(query)));
        // With /files(.*) and /public/$1, /files../secret must not get out.
        if path::has_dot_dot_segment(&path::folded(path)) {
            return Err(Refusal::AmbiguousPath);
        }
        let query = match (own, self.asked.query()) {
            (Some(own), _) if filled.ends_with('?') => own.trim_end_matches('?').into(),
            (own, theirs) => own.into_iter().chain(theirs).collect::<Vec<&str>>().join("&"),
        };
        let (root, mark) = (if path.starts_with('/') { "" } else { "/" }, if query.is_empty() { "" } else { "?" });
        [root, path, mark, &query].concat().parse().map_err(|_| Refusal::BadTarget)
    }

    pub fn redirect(&self, status: u16, url: &Template, request: &Parts) -> Result<Response<Body>, Refusal> {
        filters::moved(status, &self.fill(url, request)?)
    }

    /// `request` gives the method and the headers.
    pub fn fill(&self, Template(pieces): &Template, request: &Parts) -> Result<String, Refusal> {
        let canonical = path::canonical(self.asked.path());
        let groups = match self.matched {
            // A restricted match also takes spellings that its expression does not.
            PathMatch::Regex(pattern) if pieces.iter().any(|piece| matches!(piece, Piece::Group(_))) => {
                pattern.groups(&canonical).ok_or(Refusal::AmbiguousPath)?
            }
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
                Piece::EscapedTarget => {
                    text.extend(utf8_percent_encode(&query::encoded(&self.asked.to_string()), IN_PARAMETER));
                }
                Piece::Method => text += request.method.as_str(),
                Piece::Port => text += &self.visit.port.to_string(),
                Piece::VisitorAddress => text.extend(self.visit.address.map(|it| it.to_canonical().to_string())),
                Piece::Header(name) => {
                    text.extend(request.headers.get(&name.0).map(|value| String::from_utf8_lossy(value.as_bytes())));
                }
            }
        }
        Ok(text)
    }
}
