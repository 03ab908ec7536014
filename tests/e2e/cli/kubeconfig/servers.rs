//! A cluster's address, its certificate and the proxy on the way.

use base64::{Engine, prelude::BASE64_STANDARD};
use sandbox::test::shared;
use serde_json::{Value, json};

use super::{
    case::{Case, DEV_A, SECRET, api_server, assert_agreement, cluster, kubeconfig},
    stand_ins::{authority, plain_echo, proxy, tls_echo},
};
use crate::cli::support::certificate::sandbox_file;

fn case(name: &'static str, changes: Value) -> Case {
    Case::of(name, cluster(changes), json!({"token": DEV_A}))
}

#[test]
fn a_server_is_reached_and_verified_as_kubectl_does() {
    shared(async |_| {
        let (plain, (secure, own)) = (plain_echo(), tls_echo());
        let data =
            |name, data: String| case(name, json!({"certificate-authority": "", "certificate-authority-data": data}));
        let wrapped: String =
            authority().as_bytes().chunks(57).map(|line| BASE64_STANDARD.encode(line) + "\r\n").collect();
        let damaged = "-----BEGIN CERTIFICATE-----\n!\n-----END CERTIFICATE-----\n";
        let echo = |name, server: String| {
            case(name, json!({"server": server, "certificate-authority": "ca"})).file("kube/ca", &own)
        };
        let bearer = format!("authorization=Bearer {DEV_A}");
        let mut no_user = kubeconfig(json!({"server": format!("http://{plain}")}), json!({}));
        no_user["contexts"][0]["context"] = json!({"cluster": "main"});
        let no_authority = |name| case(name, json!({"certificate-authority": null}));
        assert_agreement([
            case("a trailing slash", json!({"server": api_server() + "/"})),
            echo("a server that is its own authority", secure.clone()).sends(&format!("/ {bearer}")),
            echo("a path prefix", format!("{secure}/k8s//c-1/")).sends(&format!("/k8s/c-1/ {bearer}")),
            echo("a password in the address", secure.replace("//", "//a:b@")).sends("/ authorization=Basic YTpi"),
            echo("no token over plain HTTP", format!("http://{plain}")).sends("/"),
            echo("no scheme", plain.clone()).sends("/"),
            Case::new("a context with no user").file("kube/config", no_user.to_string()).sends("/"),
            Case::new("KUBERNETES_MASTER").env("KUBERNETES_MASTER", &format!("http://{plain}")).sends("/"),
            data("an authority as data", BASE64_STANDARD.encode(authority())),
            data("wrapped base64", wrapped),
            data("a bundle with notes", BASE64_STANDARD.encode(format!("Notes\n{damaged}{own}{}", authority()))),
            no_authority("the system's authorities").env("SSL_CERT_FILE", sandbox_file("ca.crt").to_str().unwrap()),
            case("no verification", json!({"certificate-authority": "", "insecure-skip-tls-verify": true})),
            data("another authority", BASE64_STANDARD.encode(&own)).refused("signed by an unknown authority"),
            data("data that is not base64", format!("{SECRET}!")).refused("certificate-authority-data is not base64"),
            data("data that is not PEM", BASE64_STANDARD.encode(SECRET)).refused("no certificate in PEM form"),
            case("another name", json!({"tls-server-name": "other.test"}))
                .refused(r#"not valid for name "other.test""#),
            case("a missing authority", json!({"certificate-authority": "gone"})).refused("kube/gone: No such file"),
            case("an authority twice", json!({"certificate-authority-data": "eA=="})).refused("both set"),
            case("an authority and no verification", json!({"insecure-skip-tls-verify": true})).refused("both set"),
        ])
        .await;
    });
}

#[test]
fn a_proxy_is_used_when_kubectl_uses_it() {
    shared(async |_| {
        let (proxy, dead) = (format!("me:p%40ss@{}", proxy().await), format!("http://me:{SECRET}@127.0.0.1:1"));
        let server = api_server();
        let (host, port) = server.trim_start_matches("https://").split_once(':').unwrap();
        // Only the proxy can reach this name.
        let hidden = |name, url: String| {
            case(name, json!({"server": "https://cluster.invalid", "tls-server-name": host, "proxy-url": url}))
        };
        let direct = |name| case(name, json!({})).env("HTTPS_PROXY", &dead);
        assert_agreement([
            hidden("proxy-url comes first", format!("http://{proxy}")).env("HTTPS_PROXY", &dead).env("NO_PROXY", "*"),
            hidden("SOCKS5", format!("socks5://{proxy}")),
            hidden("HTTPS_PROXY", String::new()).env("HTTPS_PROXY", &format!("http://{proxy}")),
            hidden("https_proxy with no scheme", String::new()).env("HTTPS_PROXY", "").env("https_proxy", &proxy),
            case("other variables", json!({})).env("HTTP_PROXY", &dead).env("ALL_PROXY", &dead),
            direct("NO_PROXY with a network").env("NO_PROXY", "example.com, 10.0.0.0/8"),
            direct("NO_PROXY with a trailing comma").env("NO_PROXY", "10.0.0.0/8,"),
            direct("no_proxy with a port").env("no_proxy", &format!("{host}:{port}")),
            direct("NO_PROXY with another port").env("NO_PROXY", &format!("{host}:1")).refused("through the proxy"),
            hidden("an unknown scheme", dead.replace("http", "ftp")).refused("cannot use proxy-url"),
        ])
        .await;
    });
}
