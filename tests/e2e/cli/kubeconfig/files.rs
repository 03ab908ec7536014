//! Which files are read, how they merge, and what they may look like.

use std::fs;

use sandbox::test::shared;
use serde_json::{Value, json};

use super::case::{Case, DEV_A, DEV_B, SECRET, api_server, assert_agreement, cluster, kubeconfig};
use crate::cli::support::certificate::sandbox_file;

fn with_token(token: &str) -> String {
    kubeconfig(cluster(json!({})), json!({"token": token})).to_string()
}

fn edited(edit: impl FnOnce(&mut Value)) -> String {
    let mut config = kubeconfig(cluster(json!({})), json!({"token": DEV_A}));
    edit(&mut config);
    config.to_string()
}

#[test]
fn files_are_found_and_merged_as_kubectl_does() {
    shared(async |_| {
        let both = |name| Case::new(name).file("a", with_token(DEV_A)).file("b", with_token(DEV_B));
        let list = |name, list| both(name).env("KUBECONFIG", list);
        let elsewhere = json!({
            "current-context": "two",
            "contexts": [{"name": "two", "context": {"cluster": "main", "user": "me", "namespace": "two"}}],
        });
        let no_namespace = edited(|config| config["contexts"][0]["context"]["namespace"] = json!(""));
        let near = kubeconfig(cluster(json!({"certificate-authority": "ca.crt"})), json!({"token": DEV_B}));
        let far = json!({"users": [{"name": "me", "user": {"tokenFile": "absent/../token"}}]});
        assert_agreement([
            list("missing, empty and repeated files", "gone::empty:a:a:").file("empty", ""),
            list("a file of comments", "notes:a").file("notes", "# nothing yet\n"),
            list("the first entry of a name wins", "b:a").is("dev-b@example.com", "one"),
            list("the first current-context wins", "c:a")
                .file("c", elsewhere.to_string())
                .is("dev-a@example.com", "two"),
            list("an empty current-context yields", "c:a").file("c", "current-context: ''"),
            list("--context", "a:c")
                .file("c", elsewhere.to_string())
                .flags(&["--context=two"])
                .is("dev-a@example.com", "two"),
            list("-n", "a").flags(&["-n", "three"]).is("dev-a@example.com", "three"),
            list("empty flags", "a").flags(&["--context=", "--kubeconfig="]),
            list("--kubeconfig alone counts", "b").flags(&["--kubeconfig=a"]),
            list("no namespace", "c").file("c", &no_namespace).is("dev-a@example.com", "default"),
            list("paths are relative to their own file", "far/config:near/config")
                .file("far/config", far.to_string())
                .file("far/token", DEV_A)
                .file("near/config", near.to_string())
                .file("near/ca.crt", fs::read(sandbox_file("ca.crt")).unwrap()),
            list("the home folder", "").file(".kube/config", with_token(DEV_A)),
            list("its old name there", "").file(".kube/.kubeconfig", with_token(DEV_A)),
            list("a missing --kubeconfig", "a").flags(&["--kubeconfig=gone"]).refused("gone: No such file"),
            list("a folder in the list", "kube:a").file("kube/x", "").refused("kube: Is a directory"),
            list("a broken file in the list", "a:c")
                .file("c", format!("users: [{SECRET}"))
                .refused("c: it is not valid"),
            list("a missing context", "a").flags(&["--context=gone"]).refused(r#"no context "gone""#),
            list("a pod with no file", "gone").in_a_pod().is("dev-b@example.com", "pod"),
            list("a pod with an empty file", "c").file("c", "").in_a_pod().is("dev-b@example.com", "pod"),
            list("POD_NAMESPACE", "").in_a_pod().env("POD_NAMESPACE", "set").is("dev-b@example.com", "set"),
            list("a pod with a file", "a").in_a_pod(),
            list("a pod lends its namespace", "c").file("c", &no_namespace).in_a_pod().is("dev-a@example.com", "pod"),
            list("a pod with a broken file", "c").file("c", "[").in_a_pod().refused("not valid YAML"),
        ])
        .await;
    });
}

#[test]
fn a_file_may_be_written_in_any_way_that_kubectl_reads() {
    shared(async |_| {
        let yaml = format!(
            "current-context: work\n\
             contexts:\n- name: work\n  context: {{cluster: main, user: me, namespace: one}}\n\
             clusters:\n- name: main\n  cluster:\n    server: {}\n    insecure-skip-tls-verify: true\n\
             users:\n- name: me\n  user:\n    token: {DEV_A}\n",
            api_server()
        );
        let text = |name, text: String| Case::new(name).file("kube/config", text);
        let utf16 = |name, unit: fn(u16) -> [u8; 2]| {
            let bytes: Vec<_> = format!("\u{feff}{yaml}").encode_utf16().flat_map(unit).collect();
            Case::new(name).file("kube/config", bytes)
        };
        let pretty = serde_json::to_string_pretty(&kubeconfig(cluster(json!({})), json!({"token": DEV_A}))).unwrap();
        let token = format!("token: {DEV_A}");
        let unused = "- name: other\n  user: {client-certificate: gone, exec: {}, auth-provider: {name: gcp}}\n";
        assert_agreement([
            text("no kind or apiVersion", yaml.clone()),
            text("a byte order mark", format!("\u{feff}{yaml}")),
            text("JSON with a byte order mark and tabs", format!("\u{feff}{}", pretty.replace("  ", "\t"))),
            utf16("UTF-16, little-endian", u16::to_le_bytes),
            utf16("UTF-16, big-endian", u16::to_be_bytes),
            text("CRLF", yaml.replace('\n', "\r\n")),
            text("tabs around values", yaml.replace(&token, &format!("token:\t{DEV_A}\t# mine"))),
            text("YAML 1.1's yes", yaml.replace("true", "yes")),
            text("anchors", format!("x: &base {{{token}}}\n{}", yaml.replace(&token, "<<: *base"))),
            text("a repeated key", yaml.replace(&token, &format!("token: {DEV_B}\n    {token}"))),
            text("a second document", format!("---\n{yaml}---\ncurrent-context: other\n")),
            text("nulls", format!("{yaml}    exec: null\n    as-groups:\n    as: ~\npreferences:\nextensions: null\n")),
            text("empty fields", format!("{yaml}    client-key-data: ''\n    tokenFile: ''\n    username: ''\n")),
            text("unknown fields", format!("{yaml}    Token: other\n    colour: [1, {{2: .5}}]\nkind: Config\n")),
            text("a name of digits", yaml.replace("name: me", "name: '7'").replace("user: me", "user: '7'")),
            text("a token in a block", yaml.replace(&token, &format!("token: >-\n      {DEV_A}"))),
            text("a broken entry that is not used", format!("{yaml}{unused}- name: bare\n")),
            text("null lists", "clusters: null\nusers:\ncontexts: []".into())
                .file("a", &yaml)
                .env("KUBECONFIG", "kube/config:a"),
            text("a repeated name", format!("{yaml}- name: me\n")).refused(r#"two users have the name "me""#),
            text("another kind", format!("{yaml}kind: Pod\n")).refused("not of kind Config"),
            text("a wrong type", format!("{yaml}    as-groups: {SECRET}\n")).refused("as-groups has the wrong type"),
            text("a token and nothing else", SECRET.into()).refused("it is not a kubeconfig"),
        ])
        .await;
    });
}
