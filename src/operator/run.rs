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
use tokio::{net::TcpListener, runtime::Handle};
use tokio_util::sync::CancellationToken;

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
    let cloudflare_config = settings.cloudflare.into_config()?;
    let mut registry = Registry::default();
    let store = Arc::new(Store::new(&settings.store, &mut registry)?);
    let shutdown = shutdown_on_signal()?;
    let clients = Clients::infer().await.context("cannot find a Kubernetes cluster")?;
    let login_port = settings.controller.login.hostname.is_some().then_some(settings.login_port);
    let listeners = Listeners::bind(settings.host.as_deref(), settings.port, settings.proxy_port, login_port)?;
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

    let controller_config =
        controller::Config::new(settings.controller, cloudflare_config.base_domain.clone(), install, namespace);
    let may_call = {
        let leadership = leadership.clone();
        move || leadership.is_held()
    };
    let cloudflare = Cloudflare::new(cloudflare_config, cloudflare::Metrics::register(&mut registry), may_call);
    let (tunnels, watch_tunnels) = Tunnels::watch(clients.client()?, class);
    let operator = Arc::new(Operator {
        config: controller_config.into(),
        cloudflare: cloudflare.context("cannot set up HTTPS")?,
        metrics: controller::Metrics::register(&mut registry),
        translator_client: clients.client()?,
        lease_client: clients.client()?,
        tunnels,
        store,
        failing_routes: Default::default(),
        client,
        leadership,
        cluster_uid,
    });

    let api_thread = threads::start("api")?;
    let (api, listeners) = {
        // Clients and sockets belong to the runtime that they are made in.
        let _api_runtime = api_thread.enter();
        let config = api_config(&operator.config, settings.api_namespace);
        let api = Api::new(config, &clients, operator.tunnels.clone(), operator.store.clone())?;
        (Arc::new(api), listeners.into_tokio()?)
    };
    let http_api = HttpApi { api, listeners, thread: api_thread, registry };
    serve_until_shutdown(&operator, election, http_api, watch_tunnels, &shutdown).await
}

/// The HTTP API, set up but not yet serving.
struct HttpApi {
    api: Arc<Api>,
    listeners: Listeners<TcpListener>,
    thread: Handle,
    registry: Registry,
}

/// Runs every part until one ends, which the controller does on shutdown. Then drains the API and flushes the store.
async fn serve_until_shutdown(
    operator: &Arc<Operator>,
    election: Option<Election>,
    http_api: HttpApi,
    watch_tunnels: impl Future<Output = ()> + Send + 'static,
    shutdown: &CancellationToken,
) -> anyhow::Result<()> {
    let HttpApi { api, listeners, thread: api_thread, registry } = http_api;
    let scraper = scraper(operator);
    tokio::spawn({
        let store = operator.store.clone();
        async move { store.maintain().await }
    });

    let started = Arc::new(AtomicBool::new(false));
    let routers = api.routers(probes(operator, started.clone(), registry));
    let servers = listeners
        .with_routers(routers)
        .into_iter()
        .map(|(listener, router)| net::serve(listener, router, api::MAX_CONNECTIONS, shutdown.clone()));
    let serve = api_thread.spawn(join_all(servers));
    let upkeep = api_thread.spawn(api::Upkeep { api, leadership: operator.leadership.clone() }.run());

    tokio::select! {
        ended = upkeep => ended.context("the upkeep of logins failed")?,
        () = lead_when_elected(operator, election, shutdown, || started.store(true, Ordering::Relaxed)) => {}
        () = operator.cloudflare.token().follow() => {}
        ended = tokio::spawn(watch_tunnels) => ended.context("the watch on Tunnels failed")?,
        ended = tokio::spawn(scraper.run()) => ended.context("the scraper failed")??,
    }
    tokio::time::timeout(SHUTDOWN_LIMIT, serve).await.ok();
    operator.store.flush().await;
    tracing::info!("stopped");
    Ok(())
}

/// The HTTP API's sockets.
struct Listeners<Socket> {
    /// Serves the API, the probes and the metrics.
    main: Socket,
    /// Serves the API and the probes, without the metrics.
    proxy: Option<Socket>,
    /// Serves the public routes of `login.hostname`.
    login: Option<Socket>,
}

impl Listeners<std::net::TcpListener> {
    fn bind(host: Option<&str>, port: u16, proxy_port: Option<u16>, login_port: Option<u16>) -> anyhow::Result<Self> {
        let listen_if_set = |port: Option<u16>| port.map(|port| net::listen(host, port)).transpose();
        Ok(Self {
            main: net::listen(host, port).context("bad HOST or PORT")?,
            proxy: listen_if_set(proxy_port).context("bad HOST or PROXY_PORT")?,
            login: listen_if_set(login_port).context("bad HOST or LOGIN_PORT")?,
        })
    }

    /// Registers the sockets with the current runtime.
    fn into_tokio(self) -> std::io::Result<Listeners<TcpListener>> {
        Ok(Listeners {
            main: TcpListener::from_std(self.main)?,
            proxy: self.proxy.map(TcpListener::from_std).transpose()?,
            login: self.login.map(TcpListener::from_std).transpose()?,
        })
    }
}

impl Listeners<TcpListener> {
    /// Pairs each socket with the routes that it serves.
    fn with_routers(self, routers: api::Routers) -> Vec<(TcpListener, axum::Router)> {
        let mut pairs = vec![(self.main, routers.with_metrics)];
        if let Some(listener) = self.proxy {
            pairs.push((listener, routers.without_metrics));
        }
        if let (Some(listener), Some(router)) = (self.login, routers.public) {
            pairs.push((listener, router));
        }
        pairs
    }
}

fn scraper(operator: &Operator) -> Scraper {
    Scraper {
        client: operator.client.clone(),
        class: operator.config.settings.class_name.clone(),
        leadership: operator.leadership.clone(),
        tunnels: operator.tunnels.clone(),
        store: operator.store.clone(),
        failing_routes: operator.failing_routes.clone(),
    }
}

/// A replica is ready once it has listed the Tunnels, and has `started` as the leader or as a follower.
fn probes(operator: &Arc<Operator>, started: Arc<AtomicBool>, registry: Registry) -> api::Probes {
    let tunnels = operator.tunnels.clone();
    let operator = operator.clone();
    api::Probes {
        is_ready: Box::new(move || started.load(Ordering::Relaxed) && tunnels.is_synced()),
        before_scrape: Box::new(move || operator.refresh_metrics()),
        registry,
    }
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

/// The UID of kube-system, which identifies the cluster. Retries while the API server is down, and fails if it denies
/// access.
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
