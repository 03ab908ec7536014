//! Starts the operator's parts, and stops them in order.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::Context;
use futures::future::join_all;
use k8s_openapi::api::core::v1::Namespace;
use kube::Client;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use super::{
    leader::lead_when_elected,
    settings::Settings,
    shutdown::{SHUTDOWN_LIMIT, shutdown_on_signal},
    threads,
};
use crate::{
    api::{self, Api},
    cloudflare::{self, Cloudflare},
    cluster::{self, Clients, Election, Leadership, Tunnels},
    controller::{self, Operator},
    net,
    resource::{InstallId, Slug},
    scraper::Scraper,
    store::Store,
};

pub async fn run(settings: Settings) -> anyhow::Result<()> {
    let config = settings.cloudflare.into_config()?;
    let mut registry = Registry::default();
    let store = Arc::new(Store::new(&settings.store, &mut registry)?);
    let shutdown = shutdown_on_signal()?;
    let clients = Clients::infer().await.context("cannot find a Kubernetes cluster")?;
    let host = settings.host.as_deref();
    let listener = net::listen(host, settings.port).context("bad HOST or PORT")?;
    let proxy_listener = settings.proxy_port.map(|port| net::listen(host, port)).transpose();
    let proxy_listener = proxy_listener.context("bad HOST or PROXY_PORT")?;
    let login_port = settings.controller.login.hostname.as_ref().map(|_| settings.login_port);
    let login_listener =
        login_port.map(|port| net::listen(host, port)).transpose().context("bad HOST or LOGIN_PORT")?;
    let client = clients.client()?;

    let class = settings.controller.class_name.clone();
    let namespace = settings.pod_namespace.unwrap_or_else(|| client.default_namespace().to_owned());
    let (install, cluster_uid) = match settings.install_id {
        Some(install) => (install, None),
        None => match shutdown.run_until_cancelled(cluster_uid(client.clone())).await.transpose()? {
            Some(uid) => (InstallId::derive(&class, &uid), Some(uid)),
            None => return Ok(()),
        },
    };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), class, %install, "starting");

    let identity = settings.pod_name.unwrap_or_else(|| Slug::random().to_string());
    let election = Election::new(clients.client()?, &namespace, format!("tunnel-operator-{class}"), identity);
    let election = settings.leader_election.then_some(election);
    let leadership = election.as_ref().map_or_else(Leadership::unopposed, Election::leadership);

    let controller = controller::Config::new(settings.controller, config.base_domain.clone(), install, namespace);
    let may_call = {
        let leadership = leadership.clone();
        move || leadership.is_held()
    };
    let cloudflare = Cloudflare::new(config, cloudflare::Metrics::register(&mut registry), may_call);
    let (tunnels, watch_tunnels) = Tunnels::watch(clients.client()?, class);
    let operator = Arc::new(Operator {
        config: controller.into(),
        cloudflare: cloudflare.context("cannot set up HTTPS")?,
        metrics: controller::Metrics::register(&mut registry),
        translator_client: clients.client()?,
        lease_client: clients.client()?,
        tunnels: tunnels.clone(),
        store: store.clone(),
        failing_routes: Default::default(),
        client,
        leadership,
        cluster_uid,
    });

    let api_thread = threads::start("api")?;
    let (api, listener, proxy_listener, login_listener) = {
        // Clients and sockets belong to the runtime that they are made in.
        let _inside = api_thread.enter();
        let config = api_config(&operator.config, settings.api_namespace);
        let api = Api::new(config, &clients, tunnels.clone(), store.clone())?;
        let adopt = |listener: Option<std::net::TcpListener>| listener.map(TcpListener::from_std).transpose();
        (Arc::new(api), TcpListener::from_std(listener)?, adopt(proxy_listener)?, adopt(login_listener)?)
    };
    let scraper = Scraper {
        client: operator.client.clone(),
        class: operator.config.settings.class_name.clone(),
        leadership: operator.leadership.clone(),
        tunnels: tunnels.clone(),
        store: store.clone(),
        failing_routes: operator.failing_routes.clone(),
    };
    tokio::spawn({
        let store = store.clone();
        async move { store.maintain().await }
    });

    let started = Arc::new(AtomicBool::new(false));
    let routers = api.routers(api::Probes {
        is_ready: Box::new({
            let started = started.clone();
            move || started.load(Ordering::Relaxed) && tunnels.is_synced()
        }),
        before_scrape: Box::new({
            let operator = operator.clone();
            move || operator.refresh_metrics()
        }),
        registry,
    });
    let ports = [(listener, routers.with_metrics)].into_iter().chain(proxy_listener.zip(Some(routers.without_metrics)));
    let ports = ports.chain(login_listener.zip(routers.public));
    let servers = ports.map(|(listener, router)| net::serve(listener, router, api::MAX_CONNECTIONS, shutdown.clone()));
    let serve = api_thread.spawn(join_all(servers));
    let upkeep = api_thread.spawn(api::Upkeep { api, leadership: operator.leadership.clone() }.run());

    tokio::select! {
        ended = upkeep => ended.context("the upkeep of logins failed")?,
        () = lead_when_elected(&operator, election, &shutdown, || started.store(true, Ordering::Relaxed)) => {}
        () = operator.cloudflare.token().follow() => {}
        ended = tokio::spawn(watch_tunnels) => ended.context("the watch on Tunnels failed")?,
        ended = tokio::spawn(scraper.run()) => ended.context("the scraper failed")??,
    }
    tokio::time::timeout(SHUTDOWN_LIMIT, serve).await.ok();
    store.flush().await;
    tracing::info!("stopped");
    Ok(())
}

fn api_config(config: &controller::Config, api_namespace: String) -> api::Config {
    api::Config {
        class: config.settings.class_name.clone(),
        install: config.install.clone(),
        base_domain: config.domains.base.clone(),
        operator_namespace: config.namespace.clone(),
        max_active_tunnels: config.settings.max_active_tunnels,
        lease_timeout: Duration::from_secs(config.settings.lease_timeout_sec.into()),
        login: config.settings.login.clone(),
        api_namespace,
    }
}

/// Waits out an API server that is down, but not one that refuses.
async fn cluster_uid(client: Client) -> anyhow::Result<String> {
    let namespaces: kube::Api<Namespace> = kube::Api::all(client);
    loop {
        match namespaces.get_metadata("kube-system").await {
            Ok(namespace) => return namespace.metadata.uid.context("kube-system has no UID; set INSTALL_ID"),
            Err(kube::Error::Api(status)) if matches!(status.code, 401 | 403) => {
                anyhow::bail!("cannot derive INSTALL_ID from the namespace kube-system: {}", status.message)
            }
            Err(error) => tracing::warn!(error = cluster::describe(&error), "waiting for the API server"),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
