//! `doctor`, with each thing that it checks broken in turn.

use sandbox::{
    Signal,
    test::{eventually, isolated, shared},
};
use serde_json::{Value, json};

use super::support::{App, Developer, Running, assert_has};
use crate::support::Cluster;

/// The one check with this name, from a run that must fail.
async fn failure(mut doctor: Running, name: &str) -> Value {
    doctor.fails().await;
    let checks: Vec<Value> = serde_json::from_str(&doctor.stdout()).unwrap();
    checks.into_iter().find(|check| check["check"] == name).unwrap()
}

async fn assert_fails(doctor: Running, name: &str, fix: &str) {
    let check = failure(doctor, name).await;
    assert_eq!(check["result"], "failed", "{check}");
    assert_has(check["fix"].as_str().unwrap(), fix);
}

#[test]
fn all_is_well_for_a_developer_and_each_fault_on_their_side_has_a_fix() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        assert_eq!(dev.run("doctor").await.matches('✓').count(), 9);

        assert_fails(dev.start("doctor -o json -n kube-system"), "permissions", "create rolebinding").await;
        assert_fails(dev.start("doctor -o json --class other"), "operator", "Check --class").await;
        assert_fails(dev.start("doctor -o json --context nowhere"), "cluster", "--context").await;
        let no_path = Running::start(dev.command("doctor -o json").env("PATH", dev.home.path()));
        assert_fails(no_path, "cloudflared", "Install it with").await;

        dev.edit_kubeconfig(|config| config["users"][0]["user"] = json!({"token": "expired"}));
        let cluster = failure(dev.start("doctor -o json"), "cluster").await;
        assert_has(cluster["detail"].as_str().unwrap(), "does not accept your credentials");
    });
}

#[test]
fn each_fault_on_the_admins_side_has_a_fix() {
    isolated(&["cloudflare.baseDomain=dev.example.com"], async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let kubectl = async |line: &str| world.run_kubectl(&line.split(' ').collect::<Vec<_>>()).await;
        let until_failed = async |name: &str| {
            let probe = async || {
                let doctor = dev.command("doctor -o json").output().await.unwrap();
                let checks: Vec<Value> = serde_json::from_slice(&doctor.stdout).unwrap();
                checks.iter().any(|check| check["check"] == name && check["result"] == "failed").then_some(())
            };
            eventually(&format!("the {name} check to fail"), probe).await;
        };

        let mut up = dev.start(&format!("up --port {}", app.port));
        up.says("certificate").await;
        up.interrupt().await;
        assert_has(&dev.run("doctor").await, "but not *.dev.example.com");

        // A firewall drops the API server's packets, or rejects them. Here the Service leads to a port
        // that never answers, and then to one that is closed.
        let lead_to = async |port: u16| {
            let patch = json!([{"op": "replace", "path": "/spec/ports/1/targetPort", "value": port}]);
            kubectl(&format!("-n tunnel-system patch service tunnel-operator --type=json -p {patch}")).await;
            let ports = "-n tunnel-system get endpoints tunnel-operator -o=jsonpath={..port}";
            eventually("its endpoints", async || kubectl(ports).await.contains(&port.to_string()).then_some(())).await;
        };
        let _silent = std::net::TcpListener::bind("0.0.0.0:19001").unwrap();
        for port in [19001, 19002] {
            lead_to(port).await;
            assert_fails(dev.start("doctor -o json"), "operator", "allow TCP 8081 from the control plane").await;
        }
        lead_to(8081).await;

        // A pod that hangs gives no answer either, until it is found to be unready.
        let pod = world.operator_pods().await.unwrap().remove(0);
        world.control.signal_pod("tunnel-system", &pod, Signal::Stop).await.unwrap();
        assert_fails(dev.start("doctor -o json"), "operator", "kubectl -n tunnel-system get pods").await;
        world.control.signal_pod("tunnel-system", &pod, Signal::Continue).await.unwrap();

        world.control.configure(|cloudflare| cloudflare.tokens.clear()).await.unwrap();
        kubectl("-n tunnel-system delete pods --all").await;
        until_failed("cloudflare").await;
        assert_fails(dev.start("doctor -o json"), "cloudflare", "API token").await;

        kubectl("-n tunnel-system scale deployment tunnel-operator --replicas=0").await;
        until_failed("operator").await;
        assert_fails(dev.start("doctor -o json"), "operator", "kubectl -n tunnel-system get pods").await;

        kubectl("delete crd tunnels.tunnel-operator.dev").await;
        until_failed("crd").await;
        assert_has(&dev.refused("list").await, "must install the tunnel-operator chart");
    });
}
