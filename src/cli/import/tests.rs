//! Which routes and warnings a cloudflared configuration turns into.

use serde_json::{Value, json};

use super::*;

/// The routes of each hostname that is imported, and the notes.
fn import(rules: Value) -> (Value, String) {
    let mut rules = rules.as_array().unwrap().clone();
    rules.push(json!({"service": "http_status:404"}));
    let (config, mut notes) = (Config::parse(&json!({"ingress": rules}).to_string()).unwrap(), Vec::new());
    let hosts = routes::by_hostname(&config, None, &mut notes);
    (hosts.iter().flat_map(|host| &host.routes).map(|route| json!(route)).collect(), notes.join("\n"))
}

fn rule(hostname: &str, path: &str, service: &str) -> Value {
    json!({"hostname": hostname, "path": path, "service": service})
}

#[test]
fn a_pattern_becomes_the_path_that_was_meant() {
    let read =
        |pattern| path::translate(pattern).map(|it| format!("{} {:?} {}", it.path.path, it.path.kind, it.is_exact));
    for pattern in ["/api/*", "/api", "^/api", "^/api/", "/api/.*", "/api(/|$)"] {
        assert_eq!(read(pattern).unwrap(), "/api Prefix false", "{pattern}");
    }
    for pattern in ["", "/", "/*", ".*", "^/.*$"] {
        assert_eq!(read(pattern).unwrap(), " Prefix true", "{pattern}");
    }
    assert_eq!(read("^/api(/|$)").unwrap(), "/api Prefix true");
    assert_eq!(read(r"^/robots\.txt$").unwrap(), "/robots.txt Exact true");
    for pattern in [r"\.(jpg|png)$", "^/(a|b)", r"/v\d", "api", "/a/*/b", "/a%20b"] {
        assert_eq!(read(pattern), None, "{pattern}");
    }
}

#[test]
fn a_hostname_gets_the_rules_that_its_requests_reached() {
    let (routes, notes) = import(json!([
        rule("a.example.com", "^/api(/|$)", "http://api"),
        rule("a.example.com", "^/api/v2(/|$)", "http://never"),
        rule("*.example.com", "", "http://web"),
        rule("b.example.com", "", "http://never"),
    ]));
    let brief = |route: &Value| json!([route["hostname"], route["path"], route["service"]["name"]]);
    let expected = json!([
        ["a.example.com", "/api", "api"],
        ["a.example.com", null, "web"],
        ["*.example.com", null, "web"],
        ["b.example.com", null, "web"],
    ]);
    assert_eq!(routes.as_array().unwrap().iter().map(brief).collect::<Value>(), expected);
    assert!(notes.contains("rule 2 is left out") && notes.contains("rule 4 is left out"), "{notes}");
}

#[test]
fn a_hostname_is_left_out_whole_if_one_rule_is() {
    let guarded = json!({"hostname": "a.example.com", "path": "^/x$", "service": "http://web", "originRequest": {"access": {"required": true}}});
    for (first, why) in [
        (rule("a.example.com", "/admin", "http_status:403"), "write ^/admin(/|$)"),
        (rule("a.example.com", r"\.php$", "http://php"), "is a pattern"),
        (rule("a.example.com", "/x", "http://localhost:8080"), "no Service of the cluster"),
        (rule("a.example.com", "/x", "tcp://10.0.0.1:22"), "no Service of the cluster"),
        (rule("a.example.com", "/x", "http://nas.local"), "no Service of the cluster"),
        (rule("a.example.com", "/x", "unix:/run/app.sock"), "not the address of a Service"),
        (rule("a.example.com", "/x", "http://api.other.svc"), "several namespaces"),
        (guarded, "Access tokens"),
    ] {
        let (routes, notes) = import(json!([first, rule("a.example.com", "", "http://web.shop")]));
        assert!(routes == json!([]) && notes.contains("a.example.com is left out") && notes.contains(why), "{notes}");
    }
}

#[test]
fn options_are_inherited_and_the_certificates_name_is_kept() {
    let text = "originRequest: {connectTimeout: 1m30s, noTLSVerify: true, tcpKeepAlive: 5s}\n\
        ingress: [{hostname: A.example.com., service: 'https://web.shop.svc.cluster.local', originRequest: {noTLSVerify: false}}]";
    let wrapped = json!({"kind": "ConfigMap", "data": {"config.yaml": text}}).to_string();
    for text in [text, &wrapped] {
        let mut notes = Vec::new();
        let host = routes::by_hostname(&Config::parse(text).unwrap(), None, &mut notes).remove(0);
        let expected = json!([{
            "hostname": "a.example.com", "service": {"name": "web", "port": 443, "scheme": "https"},
            "origin": {"connectTimeoutSeconds": 90, "serverName": "web.shop.svc.cluster.local"},
        }]);
        assert_eq!((host.namespace.as_deref(), json!(host.routes)), (Some("shop"), expected));
        assert!(notes[0].contains("tcpKeepAlive is left out"));
    }
}

#[test]
fn a_wildcard_as_the_certificates_name_becomes_a_name_that_it_covers() {
    let mut wildcard = rule("*.example.com", "", "https://web.shop.svc:443");
    wildcard["originRequest"] = json!({"originServerName": "*.example.com"});
    let (routes, notes) = import(json!([wildcard]));
    assert!(routes.to_string().contains(r#""serverName":"any.example.com""#), "{routes} {notes}");
}

#[test]
fn what_is_no_configuration_is_refused_with_the_cause() {
    for (text, cause) in [
        ("", "not a cloudflared configuration"),
        ("tunnel: a", "no ingress rules"),
        ("```yaml\ntunnel: a\n```", "line 1 is a Markdown fence"),
        ("tunnel:\u{a0}a", "line 1 has a no-break space"),
        ("ingress:\n\t- service: http://a", "line 2 is indented with a tab"),
        ("ingress: [{hostname: a.example.com}]", "rule 1: it has no service"),
        ("ingress: [{service: 'http://a', pth: /a}]", "rule 1: \"pth\" is none of"),
    ] {
        let error = format!("{:#}", Config::parse(text).err().unwrap());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn routes_that_do_not_fit_one_tunnel_get_another() {
    let hosts = (0..101).map(|_| HostRoutes { namespace: None, routes: vec![Route::default()] }).collect();
    let sizes: Vec<_> = tunnels("old", "default", hosts)
        .into_iter()
        .map(|tunnel| (tunnel.metadata.name.unwrap(), tunnel.spec.routes.len()))
        .collect();
    assert_eq!(sizes, [("old".into(), 100), ("old-2".into(), 1)]);
}
