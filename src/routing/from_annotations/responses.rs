//! What becomes of a backend's redirects, cookies and errors.

use super::{
    reader::Reader,
    values::{self, flag},
};
use crate::{
    annotations::items,
    table::{Relocation, Replacement},
};

/// Error pages whose Service is yet to be looked up.
#[derive(Clone, Debug, PartialEq)]
pub struct ErrorOptions {
    pub service: String,
    pub statuses: Vec<u16>,
    pub spares_backend: bool,
}

pub fn relocation(reader: &mut Reader) -> Option<Relocation> {
    let relocation = Relocation {
        redirect: redirect(reader),
        cookie_domain: reader.optional("proxy-cookie-domain", two_words).flatten(),
        cookie_path: reader.optional("proxy-cookie-path", two_words).flatten(),
    };
    (relocation != Relocation::default()).then_some(relocation)
}

pub fn error_pages(reader: &mut Reader) -> Option<ErrorOptions> {
    let statuses = reader.optional("custom-http-errors", statuses).unwrap_or_default();
    if !statuses.is_empty() && reader.text("default-backend").is_none() {
        reader.warn("custom-http-errors", "it needs default-backend, the Service that has the pages");
    }
    Some(ErrorOptions {
        service: reader.optional("default-backend", reader.own_object("Service"))?,
        statuses,
        spares_backend: reader.optional("disable-proxy-intercept-errors", flag) == Some(true),
    })
}

/// Under ingress-nginx, `default` replaces a name of nginx's own, which no backend sends.
fn redirect(reader: &mut Reader) -> Option<Replacement> {
    let [from, to] =
        ["proxy-redirect-from", "proxy-redirect-to"].map(|it| reader.text(it).filter(|text| *text != "off"));
    match (from, to) {
        (Some("default"), _) | (None, None) => None,
        (Some(from), Some(to)) => reader.optional("proxy-redirect-from", |_| replacement(from, to)),
        (Some(_), None) => reader.optional("proxy-redirect-from", |_| Err("it needs proxy-redirect-to".into())),
        (None, Some(_)) => reader.optional("proxy-redirect-to", |_| Err("it needs proxy-redirect-from".into())),
    }
}

fn two_words(text: &str) -> Result<Option<Replacement>, String> {
    match text.split_whitespace().map(|word| word.trim_matches(['"', '\''])).collect::<Vec<&str>>()[..] {
        ["off"] => Ok(None),
        [from, to] => replacement(from, to).map(Some),
        _ => Err(format!("{text:?} is not the old text, a space and the new text")),
    }
}

fn replacement(from: &str, to: &str) -> Result<Replacement, String> {
    if from.starts_with('~') {
        return Err("a regular expression is not served here".into());
    }
    Ok(Replacement { from: values::template(from)?, to: values::template(to)? })
}

fn statuses(list: &str) -> Result<Vec<u16>, String> {
    let status = |text: &str| match text.parse() {
        Ok(status @ 300..=599) => Ok(status),
        _ => Err(format!("{text:?} is not a status from 300 to 599")),
    };
    let mut statuses: Vec<u16> = items(list).map(status).collect::<Result<_, _>>()?;
    statuses.sort();
    statuses.dedup();
    Ok(statuses)
}
