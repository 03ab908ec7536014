//! Forward authentication: `auth-url` and the annotations that go with it.

use http::{Method, header::HOST};

use super::{
    reader::Reader,
    url::Url,
    values::{self, flag},
};
use crate::{
    annotations::items,
    table::{AuthProtocol, HeaderEdit, Name, Piece, Template},
};

const MAX_RETURNED: usize = 64;
/// With ingress-nginx these may rely on a URL in the controller's own settings, so alone they are an error.
const NEED_THE_URL: [&str; 8] = [
    "auth-always-set-cookie",
    "auth-method",
    "auth-proxy-set-headers",
    "auth-request-redirect",
    "auth-response-headers",
    "auth-signin",
    "auth-signin-redirect-param",
    "auth-snippet",
];

/// A forward authentication whose service is yet to be looked up.
#[derive(Clone, Debug, PartialEq)]
pub struct AuthOptions {
    pub url: Url,
    pub protocol: AuthProtocol,
    pub edits: Vec<HeaderEdit>,
    /// The name of a ConfigMap with more headers for the check.
    pub config_map: Option<String>,
    pub returned: Vec<Name>,
}

pub fn read(reader: &mut Reader) -> Option<AuthOptions> {
    let Some(text) = reader.written("auth-url") else {
        let stray = NEED_THE_URL.into_iter().find(|name| reader.text(name).is_some())?;
        reader.fault(stray, "it needs auth-url");
        return None;
    };
    let url = Url::read(text, reader.namespace).map_err(|why| reader.fault("auth-url", &why)).ok()?;
    let method = reader.needed("auth-method", |text| {
        let method = text.to_ascii_uppercase().parse::<Method>().ok().filter(|it| it != Method::CONNECT);
        method.filter(|_| text.len() <= 32).ok_or_else(|| format!("{text:?} is not a method, such as GET"))
    });
    let protocol = AuthProtocol::AuthRequest {
        method: method.unwrap_or_default().to_string(),
        sign_in: sign_in(reader),
        always_sets_cookies: reader.optional("auth-always-set-cookie", flag) == Some(true),
    };
    let mut edits = vec![HeaderEdit::set("host", url.host.clone())];
    let way_back = reader.needed("auth-request-redirect", values::template);
    edits.extend(way_back.map(|url| HeaderEdit::set("x-auth-request-redirect", url)));
    Some(AuthOptions {
        url,
        protocol,
        edits,
        config_map: reader.needed("auth-proxy-set-headers", reader.own_object("ConfigMap")),
        returned: reader.needed("auth-response-headers", returned).unwrap_or_default(),
    })
}

/// The sign-in page's URL. It gets the visitor's URL as a parameter, unless it has that parameter already.
fn sign_in(reader: &mut Reader) -> Option<Template> {
    let parameter = reader.text("auth-signin-redirect-param").unwrap_or("rd");
    reader.needed("auth-signin", |text| {
        let query = text.split_once('?').map(|(_, query)| query);
        let names = query.into_iter().flat_map(|query| query.split('&')).filter_map(|pair| pair.split_once('='));
        if names.into_iter().any(|(name, value)| name == parameter && !value.is_empty()) {
            return values::template(text);
        }
        let separator = if query.is_some() { '&' } else { '?' };
        let Template(mut pieces) = values::template(&format!("{text}{separator}{parameter}=$scheme://$host"))?;
        pieces.push(Piece::EscapedTarget);
        Ok(Template(pieces))
    })
}

fn returned(list: &str) -> Result<Vec<Name>, String> {
    let mut names: Vec<Name> = Vec::new();
    for name in items(list).map(values::header_name) {
        let name = name?;
        if name.0 == HOST || names.len() == MAX_RETURNED {
            return Err(format!("name up to {MAX_RETURNED} headers, and not Host"));
        }
        if !names.contains(&name) {
            names.push(name);
        }
    }
    Ok(names)
}
