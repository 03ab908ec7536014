//! Moves a response's redirect and cookies to the app's public URL.

use http::{
    HeaderMap, HeaderValue,
    header::{LOCATION, REFRESH, SET_COOKIE},
    request::Parts,
};

use super::{refusal::Refusal, template::Source};
use crate::table::{Relocation, Replacement};

/// A relocation with its templates filled in. Each pair is the old text and the new.
pub struct Relocator {
    redirect: Option<(String, String)>,
    cookie_domain: Option<(String, String)>,
    cookie_path: Option<(String, String)>,
}

impl Relocator {
    pub fn new(relocation: &Relocation, source: &Source, request: &Parts) -> Result<Self, Refusal> {
        let fill = |replacement: &Option<Replacement>| match replacement {
            Some(Replacement { from, to }) => Ok(Some((source.fill(from, request)?, source.fill(to, request)?))),
            None => Ok::<_, Refusal>(None),
        };
        Ok(Self {
            redirect: fill(&relocation.redirect)?,
            cookie_domain: fill(&relocation.cookie_domain)?,
            cookie_path: fill(&relocation.cookie_path)?,
        })
    }

    pub fn apply_to(&self, headers: &mut HeaderMap) {
        for (name, value) in headers.iter_mut() {
            let Ok(text) = str::from_utf8(value.as_bytes()) else { continue };
            let changed = match *name {
                LOCATION => self.url(text),
                REFRESH => self.refresh(text),
                SET_COOKIE => Some(self.cookie(text)),
                _ => None,
            };
            if let Some(Ok(changed)) = changed.map(HeaderValue::try_from) {
                *value = changed;
            }
        }
    }

    fn url(&self, url: &str) -> Option<String> {
        let (from, to) = self.redirect.as_ref()?;
        Some([to, url.strip_prefix(from)?].concat())
    }

    /// The value is `SECONDS; url=URL`.
    fn refresh(&self, value: &str) -> Option<String> {
        let (delay, url) = value.split_once('=')?;
        Some(format!("{delay}={}", self.url(url)?))
    }

    fn cookie(&self, cookie: &str) -> String {
        let mut parts = cookie.split(';');
        let mut changed = parts.next().unwrap_or_default().to_owned();
        for attribute in parts {
            changed.push(';');
            changed += self.attribute(attribute).as_deref().unwrap_or(attribute);
        }
        changed
    }

    fn attribute(&self, attribute: &str) -> Option<String> {
        let (name, value) = attribute.split_once('=')?;
        let new = match name.trim().to_ascii_lowercase().as_str() {
            "domain" => {
                let (from, to) = self.cookie_domain.as_ref()?;
                let is_same = value.trim().trim_start_matches('.').eq_ignore_ascii_case(from.trim_start_matches('.'));
                is_same.then(|| to.clone())?
            }
            "path" => {
                let (from, to) = self.cookie_path.as_ref()?;
                [to, value.trim().strip_prefix(from)?].concat()
            }
            _ => return None,
        };
        Some(format!("{name}={new}"))
    }
}
