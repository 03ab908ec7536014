//! The operator's addresses, its way out through a proxy, and its NetworkPolicies.

use std::process::Stdio;

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
    process::Command,
};
use tokio_rustls::TlsAcceptor;

use super::helm::{bare, helm, serve_example};
use crate::support::*;

#[test]
fn the_operator_listens_on_ipv6_and_ipv4_without_being_told() {
    shared(async |world| {
        let pods = ["get", "pods", "-n", fixed::RELEASE_NAMESPACE, "-o=jsonpath={..env[*].name}"];
        assert!(!world.run_kubectl(&pods).await.split(' ').any(|variable| variable == "HOST"));

        // Pods share the sandbox's network, so this one runs beside them, for a class that has no Tunnels.
        let mut operator = Command::new(env!("CARGO_BIN_EXE_tunnel-operator"));
        operator.args([
            "--class-name",
            &world.namespace,
            "--leader-election=false",
            "--port=19080",
            "--proxy-port=19081",
        ]);
        let _running = operator.stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();
        for address in ["[::1]:19080", "127.0.0.1:19080", "[::1]:19081", "127.0.0.1:19081"] {
            let health = async || world.http.get(format!("http://{address}/healthz")).send().await.ok();
            assert_eq!(eventually(address, health).await.status(), 200);
        }
    });
}

/// A company's proxy, which opens TLS with a certificate of its own. Whatever is asked for, it leads to the simulated API.
async fn inspecting_proxy(authority: &Authority) -> String {
    let (certificate, key) = authority.issue("cloudflare.test");
    let tls = TlsAcceptor::from(tls_config(&certificate, &key));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let tls = tls.clone();
            tokio::spawn(async move {
                let mut client = BufReader::new(client);
                while client.read_line(&mut String::new()).await? > "\r\n".len() {}
                client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
                let mut api = TcpStream::connect(fixed::cloudflare_url().split('/').nth(2).unwrap()).await?;
                copy_bidirectional(&mut tls.accept(client).await?, &mut api).await
            });
        }
    });
    url
}

#[test]
fn it_works_behind_a_proxy_with_a_private_authority_and_its_policies_select_the_right_pods() {
    isolated_with(bare(None), async |world| {
        let authority = Authority::new("company");
        world.create_namespace(fixed::RELEASE_NAMESPACE).await.unwrap();
        let pem = format!("--from-literal=ca.crt={}", authority.pem());
        world.run_kubectl(&["create", "configmap", "proxy-ca", "-n", fixed::RELEASE_NAMESPACE, &pem]).await;
        let values = json!({
            "extraEnv": [
                {"name": "CLOUDFLARE_BASE_URL", "value": "https://cloudflare.test/client/v4"},
                {"name": "HTTPS_PROXY", "value": inspecting_proxy(&authority).await},
                {"name": "SSL_CERT_FILE", "value": "/etc/proxy-ca/ca.crt"},
            ],
            "extraVolumes": [{"name": "proxy-ca", "configMap": {"name": "proxy-ca"}}],
            "extraVolumeMounts": [{"name": "proxy-ca", "mountPath": "/etc/proxy-ca", "readOnly": true}],
            "networkPolicy": {"enabled": true, "from": [{"podSelector": {}}], "connectorNamespaces": [world.namespace]},
        });
        helm(&world, &["install", "--wait"], values).await.ok().unwrap();
        serve_example(&world).await;

        // The sandbox enforces no policy, so this is as far as they can be checked.
        let policies = world.run_kubectl(&["get", "networkpolicies", "-A", "-o=json"]).await;
        let policies: Value = serde_json::from_str(&policies).unwrap();
        let [of_connectors, of_routers, of_operator] = [0, 1, 2].map(|index| &policies["items"][index]["spec"]);
        let selected = async |selector: &Value| {
            let selector: k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector =
                serde_json::from_value(selector.clone()).unwrap();
            let selector = kube::core::Selector::try_from(selector).unwrap().to_string();
            world.run_kubectl(&["get", "pods", "-A", "-l", &selector, "-o=jsonpath={..containers[*].name}"]).await
        };
        assert_eq!(selected(&of_operator["podSelector"]).await, "operator");
        assert_eq!(selected(&of_operator["egress"][2]["to"][0]["podSelector"]).await, "cloudflared");
        assert_eq!(selected(&of_connectors["podSelector"]).await, "cloudflared");
        assert_eq!(selected(&of_routers["podSelector"]).await, "");
        assert_eq!(selected(&of_connectors["ingress"][0]["from"][0]["podSelector"]).await, "operator");
        let namespace = json!({"matchLabels": {"kubernetes.io/metadata.name": fixed::RELEASE_NAMESPACE}});
        let scrapers = json!([{"podSelector": {}, "namespaceSelector": namespace}]);
        assert_eq!(
            of_connectors["ingress"][1],
            json!({"ports": [{"port": 2001, "protocol": "TCP"}], "from": scrapers})
        );
        assert_eq!([0, 1].map(|rule| &of_operator["ingress"][rule]["ports"][0]["port"]), [8081, 8080]);
    });
}
