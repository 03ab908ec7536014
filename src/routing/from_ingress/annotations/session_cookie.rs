//! The cookie that keeps a visitor with one pod, as an Ingress describes it.

use crate::table::{Carrier, PathMatch, Session};

#[derive(Debug, PartialEq)]
pub struct SessionCookie {
    pub name: String,
    /// None for the path of each rule.
    pub path: Option<String>,
    /// The other attributes, each after a semicolon.
    pub attributes: String,
    pub moves_on_failure: bool,
}

impl SessionCookie {
    pub fn session_at(&self, matched: &PathMatch) -> Option<Session> {
        let of_rule = match matched {
            PathMatch::Regex(_) => None,
            literal => attribute(literal.text()).ok().filter(|path| !path.is_empty()),
        };
        let path = self.path.as_deref().or(of_rule).unwrap_or("/");
        let attributes = format!("; Path={path}{}", self.attributes).try_into().ok()?;
        let carrier = Carrier::Cookie { name: self.name.clone(), attributes };
        Some(Session { carrier, lifetime_seconds: None, moves_on_failure: self.moves_on_failure })
    }
}

/// Checks that the text stays one attribute in Set-Cookie.
pub fn attribute(text: &str) -> Result<&str, String> {
    match text.len() <= 256 && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b';') {
        true => Ok(text),
        false => Err("it must be at most 256 letters, digits and signs, with no space or semicolon".into()),
    }
}
