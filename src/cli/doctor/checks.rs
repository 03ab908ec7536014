//! The checks, each with the way to fix what it finds.

use chrono::Utc;
use futures::future::try_join_all;
use kube::Resource;

use super::{INSTALL, operator};
use crate::wire::{Check, Finding};
use crate::{
    cli::{
        account::Account,
        cloudflared::Location,
        cluster::{ApiError, Cluster, Connection, call},
        login::{Login, SavedLogin},
        text::span,
    },
    resource::{InstallReport, Tunnel},
};

const TRY_AGAIN: &str = "Try again, and tell an admin if it lasts.";
const LOG_IN_AGAIN: &str = "Check your network, or log in again. To use a kubeconfig, log out or add --context NAME.";
const VERBS: [&str; 6] = ["create", "get", "list", "watch", "patch", "delete"];

pub async fn all(connection: &Connection, location: &Location) -> Vec<Check> {
    let (mut checks, report) = match Account::open(connection).await {
        Ok(Account::Login(login)) => with_login(&login).await,
        Ok(Account::Cluster(cluster)) => match cluster.username().await {
            Ok(user) => with_cluster(&cluster, &user).await,
            Err(error) => (without_cluster(&error), None),
        },
        Err(error) if !connection.names_a_cluster() && !matches!(SavedLogin::read(), Ok(None)) => {
            (vec![Finding::failed(format!("{error:#}"), LOG_IN_AGAIN).of("session")], None)
        }
        Err(error) => (without_cluster(&error), None),
    };
    let reported = |check: fn(&InstallReport) -> Finding| report.as_ref().map_or(Finding::Skipped, check);
    checks.extend([
        reported(cloudflare).of("cloudflare"),
        reported(cache).of("cache"),
        reported(zone).of("zone"),
        reported(certificate).of("certificate"),
        reported(login).of("login"),
        cloudflared(location).await.of("cloudflared"),
    ]);
    checks
}

async fn with_login(login: &Login) -> (Vec<Check>, Option<InstallReport>) {
    let identity = login.identity();
    let time_left = span((identity.expires_at - Utc::now()).to_std().unwrap_or_default());
    let session = Finding::ok(format!("{} as {}, for {time_left} more", login.url(), identity.email));
    let report = login.report().await;
    let operator = match &report {
        Ok(Some(report)) => Finding::ok(format!("{}, {} tunnels per owner", report.version, report.max_active_tunnels)),
        Ok(None) => Finding::failed("running, but it has not reported yet", TRY_AGAIN),
        Err(error) => Finding::failed(error, TRY_AGAIN),
    };
    (vec![session.of("session"), operator.of("operator")], report.ok().flatten())
}

async fn with_cluster(cluster: &Cluster, user: &str) -> (Vec<Check>, Option<InstallReport>) {
    let signed_in = Finding::ok(format!("{} as {user}", cluster.server));
    let (crd, (operator, report), permissions) =
        tokio::join!(crd(cluster), operator::check(cluster), permissions(cluster, user));
    (vec![signed_in.of("cluster"), crd.of("crd"), operator.of("operator"), permissions.of("permissions")], report)
}

fn without_cluster(error: &anyhow::Error) -> Vec<Check> {
    let fix = "Make `kubectl auth whoami` work, or choose another --context or --kubeconfig. \
               With no kubeconfig, ask an admin for the URL to give to `kubectl tunnel login`.";
    let skipped = ["crd", "operator", "permissions"].map(|check| Finding::Skipped.of(check));
    [Finding::failed(format!("{error:#}"), fix).of("cluster")].into_iter().chain(skipped).collect()
}

async fn crd(cluster: &Cluster) -> Finding {
    let version = Tunnel::api_version(&());
    match call(cluster.client.list_api_group_resources(&version)).await {
        Ok(served) if served.resources.iter().any(|resource| resource.kind == Tunnel::kind(&())) => {
            Finding::ok(version)
        }
        Ok(_) | Err(ApiError::NotInstalled) => {
            Finding::failed(format!("the cluster serves no Tunnel in {version}"), INSTALL)
        }
        Err(error) => Finding::failed(error, TRY_AGAIN),
    }
}

async fn permissions(cluster: &Cluster, user: &str) -> Finding {
    let namespace = &cluster.namespace;
    let allowed = match try_join_all(VERBS.map(|verb| cluster.may::<Tunnel>(verb))).await {
        Ok(allowed) => allowed,
        Err(error) => return Finding::failed(error, TRY_AGAIN),
    };
    let missing: Vec<_> =
        VERBS.into_iter().zip(allowed).filter(|(_, allowed)| !allowed).map(|(verb, _)| verb).collect();
    if missing.is_empty() {
        return Finding::ok(format!("you may run tunnels in namespace {namespace}"));
    }
    let grant = format!(
        "kubectl -n {namespace} create rolebinding NAME --clusterrole=tunnel-operator-developer --user='{}'",
        user.replace('\'', r"'\''")
    );
    Finding::failed(
        format!("you may not {} tunnels in namespace {namespace}", missing.join(", ")),
        format!("Choose another namespace with -n, or ask an admin for: {grant}"),
    )
}

fn cloudflare(report: &InstallReport) -> Finding {
    match (&report.cloudflare_error, &report.held_back) {
        (None, None) => Finding::ok(format!("the operator can publish under {}", report.base_domain)),
        (None, Some(held_back)) => Finding::Warning {
            detail: held_back.clone(),
            fix: "Until then those Tunnels are served as they were.".into(),
        },
        (Some(error), _) => Finding::failed(
            error,
            "An admin must check the operator's account id, base domain and API token, \
             which needs Cloudflare Tunnel Write, DNS Write, Zone Read and Cache Purge.",
        ),
    }
}

fn cache(report: &InstallReport) -> Finding {
    match report.may_purge {
None => Finding::Skipped,
Some(true) => Finding::ok("the operator can purge Cloudflare's cache"),
Some(false) => Finding::Warning {
detail: "the operator cannot purge Cloudflare's cache, so cached files outlast a new password or a stopped tunnel".into(),
fix: "An admin must give its API token the zone permission Cache Purge.".into(),
},
}
}

fn zone(report: &InstallReport) -> Finding {
    match (report.zone_error.as_deref().map(|error| error.split_once(": ").unwrap_or((error, ""))), &report.zone) {
        (Some((cause, remedy)), _) => Finding::failed(cause, format!("An admin must {remedy}.")),
        (None, Some(zone)) => Finding::ok(format!("Cloudflare answers for {zone}")),
        (None, None) => Finding::Skipped,
    }
}

fn login(report: &InstallReport) -> Finding {
    match report.admits_guests {
        None => Finding::Skipped,
        Some(true) => Finding::ok("guests have a way to log in"),
        Some(false) => Finding::Warning {
            detail: "guests have no way to log in, so --allow and spec.access work only for the company's own people"
                .into(),
            fix: "An admin can add One-time PIN to the login methods in Cloudflare's Zero Trust dashboard.".into(),
        },
    }
}

fn certificate(InstallReport { base_domain, zone, .. }: &InstallReport) -> Finding {
    match zone {
        None => Finding::Skipped,
        Some(zone) if zone == base_domain => {
            Finding::ok(format!("Cloudflare's free certificate covers *.{base_domain}"))
        }
        // Not a failure: the zone may have a certificate that the operator cannot see.
        Some(zone) => Finding::Warning {
            detail: format!("Cloudflare's free certificate covers *.{zone}, but not *.{base_domain}"),
            fix: format!(
                "If HTTPS fails, an admin must order an advanced certificate, or make {zone} the base domain."
            ),
        },
    }
}

async fn cloudflared(location: &Location) -> Finding {
    let program = match location.find() {
        Ok(program) => program,
        Err(missing) => return Finding::failed(&missing, missing.remedy()),
    };
    match program.version().await {
        Ok(version) => Finding::ok(format!("{version} at {}", program.path().display())),
        Err(error) => {
            Finding::failed(format!("{} does not work: {error:#}", program.path().display()), "Install it again.")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_base_domain_below_its_zone_is_too_deep_for_the_free_certificate() {
        let under = |base_domain: &str| {
            certificate(&InstallReport {
                version: "1".into(),
                base_domain: base_domain.parse().unwrap(),
                zone: "example.com".parse().ok(),
                max_active_tunnels: 5,
                cloudflare_error: None,
                held_back: None,
                zone_error: None,
                admits_guests: None,
                may_purge: None,
                leftovers: Vec::new(),
                routing_flags: Default::default(),
            })
        };
        assert!(matches!(under("example.com"), Finding::Ok { .. }));
        assert!(
            matches!(under("dev.example.com"), Finding::Warning { detail, .. } if detail.ends_with("*.dev.example.com"))
        );
    }
}
