//! Where the chart keeps history: on a volume, in PostgreSQL, or nowhere.

use super::helm::{bare, helm};
use crate::{
    cli::support::assert_has,
    support::{chart::*, *},
};

const CLAIM: &str = "PersistentVolumeClaim";

#[test]
fn there_is_a_volume_unless_there_is_postgres_or_the_admin_says_no() {
    let claims = |values: &str| of_kind(&template(&["--set", values]), CLAIM).len();
    assert_eq!(claims("replicas=1"), 1);
    for values in ["database.existingSecret=a", "database.url=postgres://a", "database.persistence.enabled=false"] {
        assert_eq!(claims(values), 0, "{values}");
    }
}

#[test]
fn openshift_chooses_the_volumes_group() {
    let group = |flags: &[&str]| {
        of_kind(&template(flags), "Deployment")[0]["spec"]["template"]["spec"]["securityContext"]["fsGroup"].clone()
    };
    assert_eq!(group(&[]), 65532);
    assert_eq!(group(&["--api-versions=security.openshift.io/v1"]), Value::Null);
}

#[test]
fn a_database_that_cannot_work_is_refused_and_a_password_is_not_shown() {
    for (values, expected) in [
        ("replicas=2", "cannot share SQLite"),
        ("replicas=2,database.persistence.enabled=false", "cannot share SQLite"),
        ("replicas=2,database.url=sqlite://a.db", "must start with postgres://"),
        ("database.url=postgres://a,database.existingSecret=b", "not both"),
    ] {
        assert_has(&template(&["--set", values]).stderr, expected);
    }
    let rendered = template(&["--set=replicas=2,database.url=postgres://a:hush@db/a"]).ok().unwrap();
    assert!(!rendered.contains("hush"));
}

#[test]
fn with_no_default_storage_class_an_install_stops_and_names_each_way_out() {
    isolated_with(bare(None), async |world| {
        let no_default = "storageclass.kubernetes.io/is-default-class-";
        world.run_kubectl(&["annotate", "storageclass", fixed::STORAGE_CLASS, no_default]).await;
        let refusal = helm(&world, &["install", "--create-namespace"], json!({})).await.stderr;
        assert_has(&refusal, "no default StorageClass");
        assert_eq!(world.object("crd/tunnels.tunnel-operator.dev").await, None);

        for (setting, database, loses_history) in [
            ("database.persistence.existingClaim", json!({"persistence": {"existingClaim": "mine"}}), false),
            ("database.existingSecret", json!({"existingSecret": "postgres"}), false),
            ("database.persistence.enabled=false", json!({"persistence": {"enabled": false}}), true),
        ] {
            assert_has(&refusal, setting);
            let notes =
                helm(&world, &["install", "--dry-run=server"], json!({"database": database})).await.ok().unwrap();
            assert_eq!(notes.contains("History is not durable"), loses_history, "{setting}");
        }
        let named_class = json!({"database": {"persistence": {"storageClass": fixed::STORAGE_CLASS}}});
        let notes = helm(&world, &["install", "--create-namespace", "--wait"], named_class).await.ok().unwrap();
        assert!(!notes.contains("History is not durable"));

        // A claim that is bound needs no default class, in an upgrade or in a new install.
        let volume = world.history_volume().await;
        helm(&world, &["upgrade", "--reset-values"], json!({})).await.ok().unwrap();
        world.run_helm(&["uninstall", fixed::RELEASE, "--namespace", fixed::RELEASE_NAMESPACE, "--no-hooks"]).await;
        helm(&world, &["install"], json!({})).await.ok().unwrap();
        assert_eq!(world.history_volume().await, volume);
        assert!(volume.join("history.db").exists());
    });
}
