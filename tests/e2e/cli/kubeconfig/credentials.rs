//! Tokens, passwords, certificates, impersonation and helpers.

use std::fs;

use base64::{Engine, prelude::BASE64_STANDARD};
use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256, PKCS_ECDSA_P384_SHA384, PKCS_ED25519, PKCS_RSA_SHA256};
use sandbox::test::shared;
use serde_json::{Value, json};

use super::{
    case::{Case, DEV_A, DEV_B, SECRET, assert_agreement, cluster},
    stand_ins::tls_echo,
};
use crate::{
    cli::support::{
        Developer, Helper,
        certificate::{issue, pkcs1, sandbox_file, sec1},
    },
    support::Cluster,
};

const V1: &str = "client.authentication.k8s.io/v1";

fn case(name: &'static str, user: Value) -> Case {
    Case::of(name, cluster(json!({})), user)
}

#[test]
fn written_credentials_count_as_they_do_for_kubectl() {
    shared(async |_| {
        let (server, own) = tls_echo();
        let echo = |name, user| {
            Case::of(name, json!({"server": server, "certificate-authority": "ca"}), user).file("kube/ca", &own)
        };
        let files = |name, key: &KeyPair, pem: String| {
            let user = json!({"client-certificate": "crt", "client-key": "key"});
            case(name, user).file("kube/crt", issue(key, "ada", "staff", 600)).file("kube/key", pem).is("ada", "one")
        };
        let pkcs8 = |name, key: KeyPair| files(name, &key, key.serialize_pem());
        let (ec, rsa) =
            (KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap(), KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap());
        let both = BASE64_STANDARD.encode((sec1(&ec) + &issue(&ec, "ada", "staff", 600)).replace('\n', "\r\n"));
        let v3 = |extension| sandbox_file(&format!("dev-cert@example.com.{extension}"));
        let acting = json!({
            "token": "t", "as": "zoë", "as-uid": "7", "as-groups": ["a", "b"], "as-user-extra": {"x.io/k y": ["1", "2"]},
        });
        assert_agreement([
            case("a token file", json!({"tokenFile": "token"})).file("kube/token", format!(" {DEV_A}\r\n")),
            case("the file before the token", json!({"token": DEV_B, "tokenFile": "token"})).file("kube/token", DEV_A),
            case("the token if the file is missing", json!({"token": DEV_A, "tokenFile": "gone"})),
            case("a missing token file", json!({"tokenFile": "gone"})).refused("cannot read tokenFile"),
            case("a wrong token", json!({"token": SECRET})).refused("does not accept your credentials"),
            case("a token of two lines", json!({"token": format!("{SECRET}\nx")})).refused("line break"),
            echo("a password", json!({"username": "a", "password": "b"})).sends("/ authorization=Basic YTpi"),
            case("a token and a password", json!({"token": DEV_A, "username": "a"})).refused("both set"),
            case("as", json!({"token": "sandbox-admin-token", "as": "ada", "as-uid": "7"})).is("ada", "one"),
            echo("every part of as", acting).sends(
                "/ authorization=Bearer t impersonate-extra-x.io%2fk%20y=1 impersonate-extra-x.io%2fk%20y=2 \
                 impersonate-group=a impersonate-group=b impersonate-uid=7 impersonate-user=zoë",
            ),
            case("groups without as", json!({"token": DEV_A, "as-groups": ["a"]})).refused("need `as`"),
            case("X.509 v3", json!({"client-certificate": v3("crt"), "client-key": v3("key")}))
                .is("dev-cert@example.com", "one"),
            files("X.509 v1 with RSA in PKCS#1", &rsa, pkcs1(&rsa)),
            files("RSA in PKCS#8", &rsa, rsa.serialize_pem()),
            files("a key with the wrong label", &rsa, pkcs1(&rsa).replace("RSA PRIVATE", "PRIVATE")),
            files("EC in SEC1", &ec, sec1(&ec)),
            pkcs8("P-384", KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384).unwrap()),
            pkcs8("Ed25519", KeyPair::generate_for(&PKCS_ED25519).unwrap()),
            case("both in one", json!({"client-certificate-data": both, "client-key-data": both})).is("ada", "one"),
            case("a key alone is ignored", json!({"token": DEV_A, "client-key": "gone"})),
            case("a certificate alone", json!({"client-certificate": v3("crt")})).refused("no client-key"),
            files("another's key", &ec, pkcs1(&rsa)).refused("does not belong to the client certificate"),
            files("no key at all", &ec, SECRET.into()).refused("not an unencrypted key"),
            case("a provider that has gone", json!({"auth-provider": {"name": "gcp"}})).refused("use an exec helper"),
        ])
        .await;
    });
}

#[test]
fn a_helper_is_run_and_believed_as_kubectl_does() {
    shared(async |_| {
        let exec = |changes: Value| {
            let mut exec = json!({"apiVersion": V1, "command": "./helper", "interactiveMode": "IfAvailable"});
            exec.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
            json!({"exec": exec})
        };
        let say =
            |status| format!("printf %s '{}'", json!({"apiVersion": V1, "kind": "ExecCredential", "status": status}));
        let runs =
            |name, changes, script: &str| case(name, exec(changes)).file("kube/helper", format!("#!/bin/sh\n{script}"));
        let plain = |name, script: &str| runs(name, json!({}), script);
        let (token, key) = (say(json!({"token": DEV_A})), KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap());
        let certificate =
            json!({"clientCertificateData": issue(&key, "ada", "staff", 600), "clientKeyData": sec1(&key)});
        let given = json!({"args": ["two words", ""], "env": [{"name": "HOME", "value": "there"}, {"name": "EMPTY"}]});
        let mut overruled = exec(json!({}));
        overruled["token"] = json!(DEV_A);
        assert_agreement([
            plain("v1, beside the kubeconfig", &format!("echo Welcome >&2; {token}")).shows("Welcome"),
            runs(
                "v1beta1",
                json!({"apiVersion": format!("{V1}beta1"), "interactiveMode": null}),
                &token.replace(V1, &format!("{V1}beta1")),
            ),
            case("on PATH", exec(json!({"command": "sh", "args": ["-c", token]}))),
            runs(
                "args and env",
                given,
                &format!(r#"[ "$1|$#|$HOME|${{EMPTY-x}}" = "two words|2|there|" ] && {token}"#),
            ),
            plain("a certificate", &say(certificate)).is("ada", "one"),
            plain("YAML", &format!("printf 'apiVersion: {V1}\\nkind: ExecCredential\\nstatus:\\n  token: {DEV_A}'")),
            plain(
                "an expiry in the past",
                &say(json!({"token": DEV_A, "expirationTimestamp": "2001-01-01T00:00:00+02:00"})),
            ),
            case("a token comes first", overruled),
            plain("a failure", "echo Log in first >&2; exit 3")
                .refused("failed with exit status: 3")
                .shows("Log in first"),
            case("not installed", exec(json!({"command": "absent", "installHint": "Ask IT"})))
                .refused("absent is not installed")
                .shows("Ask IT"),
            runs("no terminal", json!({"interactiveMode": "Always"}), &token).refused("needs a terminal"),
            runs("v1alpha1", json!({"apiVersion": format!("{V1}alpha1")}), &token).refused("exec.apiVersion must be"),
            plain("another version", &token.replace(V1, &format!("{V1}beta1"))).refused("is not the kubeconfig's"),
            plain("a bare token", &format!("echo {SECRET}")).refused("not an ExecCredential"),
            plain("an empty status", &say(json!({}))).refused("neither a token nor a certificate"),
            plain("a key alone", &say(json!({"clientKeyData": SECRET})))
                .refused("client certificate is not in PEM form"),
        ])
        .await;
    });
}

#[test]
fn a_helper_runs_once_for_a_command_and_is_told_what_kubectl_tells_it() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let helper = Helper::install(&dev, json!({"token": world.token_of("admin").unwrap()}));
        helper.first(r#"printf %s "$KUBERNETES_EXEC_INFO" > info"#);
        dev.edit_kubeconfig(|config| {
            config["users"][0]["user"]["exec"]["provideClusterInfo"] = json!(true);
            let extension = json!({"name": "client.authentication.k8s.io/exec", "extension": {"n": 1, "on": true}});
            config["clusters"][0]["cluster"]["extensions"] = json!([extension]);
        });
        let told = || serde_json::from_slice::<Value>(&fs::read(dev.home.path().join("info")).unwrap()).unwrap();

        dev.run("list --all").await;
        let by_the_plugin = told();
        assert_eq!(helper.runs(), 1);
        let whoami = ["auth", "whoami", "--kubeconfig", &dev.kubeconfig().display().to_string()];
        world.run_kubectl(&whoami).await;
        assert_eq!((helper.runs(), by_the_plugin), (2, told()));
    });
}

#[test]
fn a_refused_token_is_replaced_even_if_the_login_outlasts_the_deadline_of_a_call() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let helper = Helper::install(&dev, json!({"token": "revoked"}));
        helper.first("[ $(wc -l < runs) = 1 ] || { sleep 11; sed -i s/revoked/sandbox-admin-token/ status; }");
        assert_eq!((dev.run("list -o json").await.as_str(), helper.runs()), ("[]\n", 2));
    });
}
