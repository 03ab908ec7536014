//! A request as a curl command. A stranger wrote the request and the user pastes the command, so
//! nothing in it may mean anything to a shell or a terminal.

use bytes::Bytes;
use http::{
    Method, Request,
    header::{ACCEPT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE},
};

use crate::{cli::target::Target, forward::query, resource::Scheme};

/// A longer body goes through a pipe: Linux refuses an argument of 128 KiB.
const MAX_ARGUMENT_BYTES: usize = 64 << 10;

/// A command that sends `request` straight to the app. None for a folder, which has no address of its own.
pub fn command(request: &Request<Bytes>, target: &Target) -> Option<String> {
    let transport_flags = match target {
        Target::Folder(_) => return None,
        Target::Socket(path) => format!(" --unix-socket {}", shell_word(path.as_os_str().as_encoded_bytes())),
        Target::Address { scheme: Scheme::Https, .. } => " --insecure".into(),
        Target::Address { .. } => String::new(),
    };
    let (headers, body) = (request.headers(), request.body());
    let method = match request.method() {
        &Method::GET if body.is_empty() => String::new(),
        &Method::HEAD if body.is_empty() => "--head ".into(),
        method => format!("-X {} ", shell_word(method.as_str().as_bytes())),
    };
    let url = format!("{}://{}{}", target.scheme().as_str(), target.authority(), request.uri());
    // To curl, a raw # begins a fragment.
    let url = if query::restore(&url).contains(&b'#') { query::encoded(&url).into() } else { url };
    let url_flags =
        if url.contains(['[', ']', '{', '}']) || url.contains("/.") { " --globoff --path-as-is" } else { "" };
    let mut lines = vec![format!("curl {method}{}{url_flags}{transport_flags}", shell_word(&query::restore(&url)))];

    for (name, value) in headers.iter().filter(|&(name, _)| name != CONTENT_LENGTH || body.is_empty()) {
        // To curl, `name:` removes a header and `name;` sends an empty one.
        let separator: &[u8] = if value.is_empty() { b";" } else { b": " };
        lines.push(format!("-H {}", shell_word(&[name.as_ref(), separator, value.as_bytes()].concat())));
    }
    if headers.contains_key(ACCEPT_ENCODING) {
        lines.push("--compressed".into());
    }
    if !body.is_empty() {
        if !headers.contains_key(CONTENT_TYPE) {
            // Otherwise curl adds a Content-Type of its own.
            lines.push("-H content-type:".into());
        }
        add_body(&mut lines, body);
    }
    Some(lines.join(" \\\n  "))
}

/// Short text becomes an argument. Any other body is piped in.
fn add_body(lines: &mut Vec<String>, body: &[u8]) {
    if let Some(text) = printable_text(body).filter(|text| text.len() <= MAX_ARGUMENT_BYTES) {
        lines.push(format!("--data-raw {}", single_quoted(text)));
    } else {
        lines[0].insert_str(0, &format!("{} | ", printf(body)));
        lines.push("--data-binary @-".into());
    }
}

/// One shell word that stands for exactly these bytes.
fn shell_word(bytes: &[u8]) -> String {
    match printable_text(bytes) {
        Some(text) if text.bytes().all(|byte| byte.is_ascii_alphabetic()) => text.into(),
        Some(text) => single_quoted(text),
        None => format!("\"$({})\"", printf(bytes)),
    }
}

fn printable_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains(|c: char| c.is_control() && c != '\n'))
}

fn single_quoted(text: &str) -> String {
    let mut word = String::from('\'');
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        // Inside single quotes, fish treats a backslash before a quote or a backslash as an escape.
        if c == '\'' || c == '\\' && matches!(chars.peek(), None | Some('\'' | '\\')) {
            word.extend(['\'', '\\', c, '\'']);
        } else {
            word.push(c);
        }
    }
    word + "'"
}

/// A `printf` command that writes exactly these bytes. A leading `-` is escaped, or it would be read as an option.
fn printf(bytes: &[u8]) -> String {
    let escape = |(index, &byte): (usize, &u8)| match byte {
        b' '..=b'~' if !b"'\"\\%!".contains(&byte) && (index, byte) != (0, b'-') => char::from(byte).to_string(),
        _ => format!("\\{byte:03o}"),
    };
    format!("printf '{}'", bytes.iter().enumerate().map(escape).collect::<String>())
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_usual_request_reads_as_a_person_would_write_it() {
        let request =
            Request::post("/hook?a=1&b=2").header("content-type", "application/json").header("content-length", 15);
        let expected = r#"curl -X POST 'http://localhost:3000/hook?a=1&b=2' \
  -H 'content-type: application/json' \
  --data-raw '{"it'\''s": "\n"}'"#;
        assert_eq!(command(&request.body(r#"{"it's": "\n"}"#.into()).unwrap(), &Target::port(3000)).unwrap(), expected);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..ProptestConfig::default() })]

        #[test]
        fn a_shell_hands_curl_the_very_bytes(
            header in r#"[-'"\\$`(){};&|%!@a \té\u{9b}]{1,12}"#,
            body in prop_oneof![
                r#"[-'"\\$`(){};&|%!@a \né]{1,12}"#.prop_map(String::into_bytes),
                prop::collection::vec(any::<u8>(), 1..12),
            ],
        ) {
            let request = Request::put("/").header("x", header.as_bytes()).header("content-type", "a/b");
            let command = command(&request.body(body.clone().into()).unwrap(), &Target::port(3000)).unwrap();
            prop_assert!(!command.contains(|c: char| c.is_control() && c != '\n'));

            let stand_in = r#"curl() { printf %s "$5"; if [ "$8" = --data-raw ]; then printf %s "$9"; else cat; fi; }"#;
            let shell = Command::new("sh").args(["-c", &format!("{stand_in}\n{command}")]).output().unwrap();
            prop_assert_eq!(shell.stdout, [b"x: ", header.as_bytes(), &body].concat());
        }
    }
}
