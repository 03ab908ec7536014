//! Parsers for the values of annotations.

use http::header::{CONNECTION, CONTENT_LENGTH, TE, TRAILER, TRANSFER_ENCODING, UPGRADE};
use ipnet::IpNet;

use crate::{
    annotations::items,
    net::visitor,
    routing::model,
    table::{Name, Piece, Template, Value},
};

const MAX_NETWORKS: usize = 1000;
const MAX_TEXT_BYTES: usize = 2048;

pub fn flag(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "true" | "t" | "1" | "on" | "yes" => Ok(true),
        "false" | "f" | "0" | "off" | "no" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

pub fn number(text: &str) -> Result<u32, String> {
    text.parse().map_err(|_| format!("{text:?} is not a whole number"))
}

/// Parses a number of seconds, or a duration such as `1m30s`.
pub fn milliseconds(text: &str) -> Result<u32, String> {
    let in_seconds = text.parse::<u32>().ok().map(|seconds| u64::from(seconds) * 1000);
    let length = in_seconds.or_else(|| model::milliseconds(text)).filter(|&length| length > 0);
    length
        .map(|it| it.try_into().unwrap_or(u32::MAX))
        .ok_or_else(|| format!("{text:?} is not a time, such as 30 or 2m"))
}

pub fn bytes(text: &str) -> Result<u64, String> {
    let lower = text.to_lowercase();
    let units = [("k", 10), ("m", 20), ("g", 30), ("b", 0), ("", 0)];
    let read = |(unit, shift): (&str, u32)| lower.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(1 << shift);
    units.into_iter().find_map(read).ok_or_else(|| format!("{text:?} is not a size, such as 8m or 2g"))
}

pub fn networks(list: &str) -> Result<Vec<IpNet>, String> {
    let all: Vec<IpNet> = items(list).map(visitor::network).collect::<Result<_, _>>()?;
    match all.len() {
        1..=MAX_NETWORKS => Ok(all),
        _ => Err(format!("list from 1 to {MAX_NETWORKS} networks")),
    }
}

pub fn header(text: &str) -> Result<Value, String> {
    short(text)?.to_owned().try_into()
}

pub fn server_name(text: &str) -> Result<String, String> {
    let name = rustls::pki_types::ServerName::try_from(text);
    name.map(|_| text.into()).map_err(|_| format!("{text:?} is not a hostname"))
}

/// A path or a URL, with nginx's variables.
pub fn template(text: &str) -> Result<Template, String> {
    if let Some(bad) = short(text)?.chars().find(|c| !c.is_ascii_graphic() || "\"<>\\`".contains(*c)) {
        return Err(format!("{bad:?} must be percent-encoded"));
    }
    with_variables(text, url_variable)
}

/// The value of a header, with nginx's variables.
pub fn header_template(text: &str) -> Result<Template, String> {
    header(text)?;
    with_variables(text, header_variable)
}

/// The name of a header that a route may change.
pub fn header_name(text: &str) -> Result<Name, String> {
    if text.contains(['*', '$']) {
        return Err(format!("{text:?} must name one header"));
    }
    let name = Name::try_from(short(text)?.to_owned())?;
    check_changeable(&name)?;
    Ok(name)
}

pub fn check_changeable(Name(name): &Name) -> Result<(), String> {
    if [CONNECTION, CONTENT_LENGTH, TE, TRAILER, TRANSFER_ENCODING, UPGRADE].contains(name) {
        return Err(format!("header {name} says where a message ends, and cannot be changed"));
    }
    Ok(())
}

fn with_variables(text: &str, variable: fn(&str) -> Result<Vec<Piece>, String>) -> Result<Template, String> {
    let mut pieces = vec![Piece::Text(text.split('$').next().unwrap_or_default().into())];
    for (name, rest) in variables(text) {
        pieces.extend(variable(name)?);
        pieces.push(Piece::Text(rest.into()));
    }
    pieces.retain(|piece| *piece != Piece::Text(String::new()));
    Ok(Template(pieces))
}

fn url_variable(name: &str) -> Result<Vec<Piece>, String> {
    Ok(match name {
        _ if let Ok(number @ 1..=9) = name.parse() => vec![Piece::Group(number)],
        "scheme" | "pass_access_scheme" => vec![Piece::Scheme],
        "host" | "http_host" | "best_http_host" | "server_name" => vec![Piece::Host],
        "server_port" | "pass_port" => vec![Piece::Port],
        "uri" => vec![Piece::Path],
        "is_args" => vec![Piece::QueryMark],
        "args" | "query_string" => vec![Piece::Query],
        "request_uri" => vec![Piece::Path, Piece::QueryMark, Piece::Query],
        "escaped_request_uri" => vec![Piece::EscapedTarget],
        "request_method" => vec![Piece::Method],
        _ => return Err(format!("${name} is not known; $1 to $9, $scheme, $host, $uri, $args and $request_uri are")),
    })
}

/// A header may hold what a visitor has written, which would be unsafe in a URL.
fn header_variable(name: &str) -> Result<Vec<Piece>, String> {
    let of_header = |name: &str| Ok(vec![Piece::Header(name.replace('_', "-").try_into()?)]);
    url_variable(name).or_else(|_| match (name, name.strip_prefix("http_")) {
        ("remote_addr" | "proxy_add_x_forwarded_for", _) => Ok(vec![Piece::VisitorAddress]),
        ("req_id" | "request_id", _) => of_header("x-request-id"),
        (_, Some(header)) => of_header(header),
        _ => Err(format!("${name} is not known; those of a URL, $remote_addr, $req_id and $http_* are")),
    })
}

/// The name of each of nginx's variables in a text, with the text that follows it.
pub fn variables(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split('$').skip(1).map(|part| {
        let length = match part.starts_with(|c: char| c.is_ascii_digit()) {
            true => 1,
            false => part.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(part.len()),
        };
        part.strip_prefix('{').and_then(|it| it.split_once('}')).unwrap_or(part.split_at(length))
    })
}

/// Limits a value's length, since the table has a copy of the value for each rule.
pub fn short(text: &str) -> Result<&str, String> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(format!("it is longer than {MAX_TEXT_BYTES} bytes"));
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_read_in_the_forms_that_people_write() {
        assert_eq!(["0", "512k", "8M", "4G"].map(bytes), [0, 512 << 10, 8 << 20, 4 << 30].map(Ok));
        assert_eq!(["30", "30s", "2m", "1m30s"].map(milliseconds), [30_000, 30_000, 120_000, 90_000].map(Ok));
        assert!(["8 MB", "-1", "m", "99999999999999g"].map(bytes).iter().all(Result::is_err));
        assert!(["0", "soon", "-1s", "1m30"].map(milliseconds).iter().all(Result::is_err));
    }

    #[test]
    fn an_address_list_is_whole_or_refused() {
        assert_eq!(networks("10.0.0.0/8,\n 2001:db8::1 ,").unwrap().len(), 2);
        assert!(["", ",", "10.0.0.0/8,office", "10.0.0.0/33"].map(networks).iter().all(Result::is_err));
    }
}
