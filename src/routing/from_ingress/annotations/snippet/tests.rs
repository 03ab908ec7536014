//! Snippets as people write them, and any text at all.

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const SERVED_LINES: [&str; 7] = [
    "more_set_headers \"X-Frame-Options: DENY\" 'Request-Id: $req_id';",
    "add_header Content-Security-Policy \"default-src 'self'; img-src *\" always;",
    "proxy_set_header X-Origin ${scheme}://${host};",
    "proxy_hide_header X-Powered-By; # and more; { }",
    "return 301 https://example.com$request_uri;",
    "deny all;",
    "location ~* \"^/a{2}\\.php$\" { deny all; }",
];
const OTHER_LINES: [&str; 12] = [
    "allow 192.0.2.0/24;",
    "deny 192.0.2.1;",
    "auth_request /check;",
    "internal;",
    "rewrite ^/a /b last;",
    "if ($http_x = 'a') { return 403; }",
    "limit_except GET { deny all; }",
    "access_by_lua_block { ngx.exit(403) }",
    "location /a { proxy_pass http://other; }",
    "more_set_headers -s 404 'A: b';",
    "more_clear_headers 'X-Hidden-*';",
    "add_header Content-Length 0;",
];

fn config() -> ProptestConfig {
    ProptestConfig { cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

fn quote(word: &str) -> String {
    format!("\"{}\"", word.replace('\\', r"\\").replace('"', "\\\""))
}

fn served_lines() -> impl Strategy<Value = Vec<&'static str>> {
    prop::collection::vec(prop::sample::select(&SERVED_LINES[..]), 0..6)
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn what_is_quoted_is_one_word_whatever_it_holds(
        all in prop::collection::vec(prop::collection::vec(r#"[a;{}#'"\\$ \né]{0,8}"#, 1..4), 0..4),
        gap in "[ \t\r\n]{1,3}(#[a;{}'\"]{0,5}\n)?",
    ) {
        let line = |words: &Vec<String>| words.iter().map(|word| quote(word) + &gap).collect::<String>() + ";";
        let expected = all.iter().map(|words| Directive { words: words.clone(), block: None }).collect();
        prop_assert_eq!(syntax::parse(&all.iter().map(line).collect::<String>()), Ok(expected));
    }

    #[test]
    fn served_directives_read_the_same_with_any_line_end_and_indent(lines in served_lines(), end in "\r?\n[ \t]{0,4}") {
        let clean = Snippet::parse(&lines.join("\n"), Context::Server);
        prop_assert!(clean.is_ok(), "{clean:?}");
        prop_assert_eq!(Snippet::parse(&lines.join(&end), Context::Server), clean);
    }

    #[test]
    fn one_other_directive_refuses_the_whole_snippet(
        before in served_lines(),
        other in prop::sample::select(&OTHER_LINES[..]),
        after in served_lines(),
    ) {
        let text = [before, vec![other], after].concat().join("\n");
        prop_assert!(Snippet::parse(&text, Context::Server).is_err());
    }

    #[test]
    fn no_text_puts_a_line_break_in_a_header(value in r#"([a:;{}#'"\\$ \r\nrn]|\$host){0,12}"#) {
        if let Ok(snippet) = Snippet::parse(&format!("add_header A {value};"), Context::Location) {
            let edits = serde_json::to_value(&snippet.response_edits).unwrap();
            let mut texts = edits.as_array().unwrap().iter().flat_map(|edit| edit["value"].as_array().unwrap());
            prop_assert!(!texts.any(|piece| piece["text"].as_str().is_some_and(|text| text.contains(['\r', '\n']))));
        }
    }
}

#[test]
fn a_mistake_is_named() {
    for (text, cause) in [
        ("deny all", "does not end with a semicolon"),
        ("add_header A \"b;", "never closed"),
        ("location /a { deny all;", "never closed"),
        ("deny all; }", "stray"),
        ("add_header A $upstream_addr;", "$upstream_addr is not known"),
        ("return 200 $args;", "cannot have variables"),
        ("location /a { }", "only with return or deny all"),
        ("location ~ (?!a) { deny all; }", "look-around"),
        ("expires 1h;", "\"expires 1h\" is not served"),
    ] {
        let why = Snippet::parse(text, Context::Server).unwrap_err();
        assert!(why.contains(cause), "{text}: {why}");
    }
}
