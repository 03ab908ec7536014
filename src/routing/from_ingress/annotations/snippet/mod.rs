//! The snippets of nginx's configuration that are served: those made only of header directives, `return` and
//! `deny all`. Any other directive may be what keeps strangers out, so it makes the whole snippet an error.

mod syntax;
#[cfg(test)]
mod tests;

use self::syntax::Directive;
use crate::{
    routing::from_annotations::{Reader, RouteOptions, values},
    table::{EditAction, Filter, HeaderEdit, Pattern, Template},
};

const MAX_DIRECTIVES: usize = 100;
const SERVED: &str = "header directives, return and deny all";
const DENIAL: Filter = Filter::Respond(403);

#[derive(Debug, Default, PartialEq)]
pub struct Snippets {
    /// What `configuration-snippet` asks of each of the Ingress's paths.
    pub location: Snippet,
    /// What `server-snippet` asks of all paths of the Ingress's hosts.
    pub server: Snippet,
    pub refused: Vec<RefusedSnippet>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Snippet {
    pub request_edits: Vec<HeaderEdit>,
    pub response_edits: Vec<HeaderEdit>,
    /// What every request is answered with.
    pub answer: Option<Filter>,
    pub locations: Vec<Location>,
    /// Whether `answer` comes from `deny all`.
    is_denial: bool,
}

/// A `location` block that answers its requests itself.
#[derive(Debug, PartialEq)]
pub struct Location {
    pub path: LocationPath,
    pub answer: Filter,
}

#[derive(Debug, PartialEq)]
pub enum LocationPath {
    Exact(String),
    StartsWith(String),
    /// The expression as written, and as one that matches a whole path.
    Regex(String, Pattern),
}

#[derive(Debug, PartialEq)]
pub struct RefusedSnippet {
    pub key: String,
    pub why: String,
    pub is_for_whole_host: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Context {
    Server,
    Location,
    /// The location that asks an authentication service.
    Auth,
}

impl Snippets {
    /// Adds what `auth-snippet` asks for to `common`.
    pub fn read(reader: &Reader, common: &mut RouteOptions) -> Self {
        let mut refused = Vec::new();
        let mut read = |name: &str, context: Context| {
            let (key, text) = reader.key(name).zip(reader.text(name))?;
            let refusal =
                |why: String| RefusedSnippet { key: key.into(), why, is_for_whole_host: context == Context::Server };
            Snippet::parse(text, context).map_err(|why| refused.push(refusal(why))).ok()
        };
        let mut location = read("configuration-snippet", Context::Location).unwrap_or_default();
        let server = read("server-snippet", Context::Server).unwrap_or_default();
        if let Some((snippet, auth)) = read("auth-snippet", Context::Auth).zip(common.auth.as_mut()) {
            auth.edits.extend(snippet.request_edits);
        }

        // nginx takes the first rule that fits an address, and an allow list ends in `deny all` anyway.
        let has_other_way_in = common.guard.takes_either && (common.passwords.is_some() || common.auth.is_some());
        if location.is_denial && (!common.guard.allowed.is_empty() || has_other_way_in) {
            location.answer = None;
        }
        Self { location, server, refused }
    }
}

impl Snippet {
    fn parse(text: &str, context: Context) -> Result<Self, String> {
        let directives = syntax::parse(text)?;
        if directives.len() > MAX_DIRECTIVES {
            return Err(format!("it has more than {MAX_DIRECTIVES} directives"));
        }
        Self::of(&directives, context)
    }

    fn of(directives: &[Directive], context: Context) -> Result<Self, String> {
        let mut snippet = Self::default();
        for Directive { words, block } in directives {
            let words: Vec<&str> = words.iter().map(String::as_str).collect();
            match (&words[..], block) {
                (["location", path @ ..], Some(block)) if context == Context::Server => {
                    snippet.locations.push(location(path, block)?);
                }
                (_, Some(_)) => return Err(unknown(&words)),
                (_, None) => snippet.add(&words, context)?,
            }
        }
        Ok(snippet)
    }

    fn add(&mut self, words: &[&str], context: Context) -> Result<(), String> {
        match *words {
            // The router passes on an upgrade unasked.
            ["proxy_set_header", name, _] if is_about_upgrade(name) => {}
            // Every location of ingress-nginx has such directives of its own, and so inherits none.
            ["proxy_set_header" | "grpc_set_header", _, _] if context == Context::Server => {}
            ["proxy_set_header" | "grpc_set_header", name, value] => {
                self.request_edits.push(edit(EditAction::Set, name, value)?);
            }
            ["more_set_input_headers", ref lines @ ..] => self.request_edits.extend(header_lines(lines)?),
            ["more_clear_input_headers", ref names @ ..] => self.request_edits.extend(removals(names)?),
            _ if context == Context::Auth => {
                return Err(format!("{:.64?} is not served; only request headers are", words[0]));
            }
            ["more_set_headers", ref lines @ ..] => self.response_edits.extend(header_lines(lines)?),
            ["more_clear_headers", ref names @ ..] => self.response_edits.extend(removals(names)?),
            ["add_header", name, value] => self.response_edits.push(edit(EditAction::AddOnSuccess, name, value)?),
            ["add_header", name, value, "always"] => self.response_edits.push(edit(EditAction::Add, name, value)?),
            // It hides the backend's header, and not one that the snippet adds.
            ["proxy_hide_header" | "grpc_hide_header", name] => {
                self.response_edits.insert(0, edit(EditAction::Set, name, "")?);
            }
            // nginx returns before it looks at an address, and the first `return` counts.
            ["return", ref arguments @ ..] => {
                let answer = returned(arguments)?;
                if self.answer.is_none() || self.is_denial {
                    (self.answer, self.is_denial) = (Some(answer), false);
                }
            }
            ["deny", "all"] if self.answer.is_none() => (self.answer, self.is_denial) = (Some(DENIAL), true),
            ["deny", "all"] => {}
            _ => return Err(unknown(words)),
        }
        Ok(())
    }
}

fn unknown(words: &[&str]) -> String {
    format!("{:.80?} is not served; only {SERVED} are", words.join(" "))
}

fn is_about_upgrade(header: &str) -> bool {
    header.eq_ignore_ascii_case("upgrade") || header.eq_ignore_ascii_case("connection")
}

fn edit(action: EditAction, name: &str, value: &str) -> Result<HeaderEdit, String> {
    Ok(HeaderEdit { action, name: values::header_name(name)?, value: values::header_template(value)? })
}

/// Each line is `NAME: VALUE`. With no value, the header is removed.
fn header_lines(lines: &[&str]) -> Result<Vec<HeaderEdit>, String> {
    if lines.is_empty() || lines.iter().any(|line| line.starts_with('-')) {
        return Err("a directive of headers-more needs a header, and is served with no option such as -s".into());
    }
    let pairs = lines.iter().map(|line| line.split_once(':').unwrap_or((line, "")));
    pairs.map(|(name, value)| edit(EditAction::Set, name.trim(), value.trim())).collect()
}

fn removals(names: &[&str]) -> Result<Vec<HeaderEdit>, String> {
    let edits = header_lines(names)?.into_iter();
    Ok(edits.map(|edit| HeaderEdit { value: Template::default(), ..edit }).collect())
}

fn returned(arguments: &[&str]) -> Result<Filter, String> {
    let redirect = |status: u16, url: &str| Ok(Filter::RedirectTo { status, url: values::template(url)? });
    match (arguments.first().and_then(|code| code.parse::<u16>().ok()), arguments) {
        (None, [url]) if ["http://", "https://", "$scheme"].iter().any(|it| url.starts_with(it)) => redirect(302, url),
        (Some(status @ (301..=303 | 307 | 308)), [_, url]) => redirect(status, url),
        // nginx closes the connection, which a visitor behind Cloudflare would see as an outage.
        (Some(444), [_]) => Ok(DENIAL),
        (Some(status @ 200..=599), [_]) => Ok(Filter::Respond(status)),
        (Some(200..=599), [_, text]) if text.contains('$') => Err("the text of a return cannot have variables".into()),
        (Some(status @ 200..=599), [_, text]) => Ok(Filter::RespondWith { status, html: values::short(text)?.into() }),
        _ => Err("a return takes a status from 200 to 599, and perhaps a URL or a text".into()),
    }
}

fn location(words: &[&str], block: &[Directive]) -> Result<Location, String> {
    let regex = |flags: &str, text: &str| {
        // The expression is checked alone first, or `a)|(b` would get out of its group.
        Pattern::checked(values::short(text)?.into())?;
        Ok::<_, String>(LocationPath::Regex(text.into(), Pattern::checked(format!("(?s:.*)(?{flags}:{text})(?s:.*)"))?))
    };
    let is_a_path =
        |text: &str| text.starts_with('/') && !text.contains(char::is_whitespace) && values::short(text).is_ok();
    let path = match *words {
        ["=", path] if is_a_path(path) => LocationPath::Exact(path.into()),
        [path] | ["^~", path] if is_a_path(path) => LocationPath::StartsWith(path.into()),
        ["~", text] => regex("", text)?,
        ["~*", text] => regex("i", text)?,
        _ => return Err(format!("location {:.80?} has no path that is served", words.join(" "))),
    };
    match Snippet::of(block, Context::Location)? {
        Snippet { answer: Some(answer), response_edits, .. } if response_edits.is_empty() => {
            Ok(Location { path, answer })
        }
        _ => Err("a location is served only with return or deny all, and with no headers".into()),
    }
}
