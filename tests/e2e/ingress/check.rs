//! What is said of an Ingress before it is served: by `kubectl tunnel check`, and by `kubectl apply`.

use std::process::Command;

use sandbox::test::Output;

use super::support::*;
use crate::{
    cli::support::assert_has,
    support::{chart::output_of, *},
};

const PRINTED_BY_HELM: &str = "Pulled: registry.example.com/shop:1.0.0
---
# Source: shop/templates/empty.yaml
---
# Source: shop/templates/ingress.yaml
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: shop
  labels:
  annotations:
    nginx.ingress.kubernetes.io/ANNOTATION
spec:
  ingressClassName: nginx
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: web, port: {name: http}}}}
";

/// With no cluster.
fn check(content: &[u8], flags: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("all.yaml"), content).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_kubectl-tunnel"));
    output_of(
        command.env("KUBECONFIG", folder.path().join("none")).args(["check", "-f"]).arg(folder.path()).args(flags),
    )
}

#[test]
fn a_file_gets_the_same_verdict_however_it_was_saved() {
    for (annotation, verdict, passes) in [
        ("proxy-body-size: 8m", "served as written", true),
        ("ssl-ciphers: HIGH", "served with a difference", true),
        ("auth-type: digest", "closed", false),
    ] {
        let text = PRINTED_BY_HELM.replace("ANNOTATION", annotation);
        let clean = check(text.as_bytes(), &[]);
        assert_has(&clean.stdout, &format!("Ingress default/shop: {verdict}"));
        assert_eq!(clean.success, passes);
        let on_windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let by_powershell: Vec<u8> = on_windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [on_windows.as_bytes(), &by_powershell] {
            assert_eq!(check(saved, &[]).stdout, clean.stdout);
        }
    }
    let closed = check(PRINTED_BY_HELM.replace("ANNOTATION", "auth-type: digest").as_bytes(), &["-o=json"]);
    let outcome: Value = serde_json::from_str(&closed.stdout).unwrap();
    assert_eq!(outcome["objects"][0]["verdict"], "closed");
    assert_has(outcome["objects"][0]["findings"][0]["cause"].as_str().unwrap(), "auth-type");
}

#[test]
fn a_file_that_cannot_be_judged_is_refused_with_the_cause() {
    for (text, cause) in [
        (PRINTED_BY_HELM.replace("ANNOTATION", "ssl-redirect: true"), "must be in quotes"),
        (PRINTED_BY_HELM.replace("ANNOTATION", "a: b\n{{- end }}"), "helm template"),
        (PRINTED_BY_HELM.replace("ANNOTATION", "a: b").replace("io/v1", "io/v1beta1"), "no longer serves"),
        (String::new(), "no Ingress or route"),
    ] {
        let refused = check(text.as_bytes(), &[]);
        assert!(!refused.success && refused.stderr.contains(cause), "{refused:?}");
    }
}

#[test]
fn kubectl_warns_of_an_annotation_that_will_close_its_object() {
    shared(async |world| {
        let warnings = async |object: &Value| {
            let output =
                world.kubectl_with_input(&["apply", "--dry-run=server", "-f-"], &object.to_string()).await.unwrap();
            assert!(output.success, "{output:?}");
            output.stderr
        };
        let with = |annotations: &[(&str, &str)]| nginx("shop", "shop.example.com", ("/", "web"), annotations);
        let closed = with(&[("auth-type", "digest"), ("proxy-body-size", "8m")]);
        assert_has(
            &warnings(&closed).await,
            "keep this Ingress closed, since it cannot enforce nginx.ingress.kubernetes.io/auth-type.",
        );
        let tunnel = Tunnel::manifest("shop", &json!({"service": {"name": "web"}}));
        assert_has(
            &warnings(&annotated(tunnel, NGINX, &[("auth-url", "https://a.example")])).await,
            "keep this Tunnel closed",
        );

        let mut of_nginx = closed.clone();
        of_nginx["spec"]["ingressClassName"] = json!("nginx");
        let waived = annotated(closed, OURS, &[("ignore-annotations", "nginx.ingress.kubernetes.io/auth-type")]);
        for open in [with(&[]), with(&[("auth-type", "basic"), ("auth-secret", "users")]), of_nginx, waived] {
            assert_eq!(warnings(&open).await, "", "{open}");
        }
    });
}
