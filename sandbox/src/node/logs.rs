//! The one route of the kubelet's API that is served: a pod's output, for `kubectl logs` and for Helm.

use std::fs::{self, File};

use anyhow::Result;
use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    routing::get,
};
use tokio::net::TcpListener;

use crate::{
    cluster::pki::Identity,
    fixed,
    layout::{self, Layout},
    net,
};

pub async fn serve(layout: Layout, identity: Identity) -> Result<()> {
    let tls = net::tls_acceptor(&fs::read(identity.certificate)?, &fs::read(identity.key)?)?;
    let app = Router::new().route("/containerLogs/{namespace}/{pod}/{container}", get(output)).with_state(layout);
    let listener = TcpListener::bind(fixed::KUBELET).await?;
    loop {
        let (socket, _) = listener.accept().await?;
        tokio::spawn(net::serve_tls(socket, tls.clone(), app.clone()));
    }
}

async fn output(
    State(layout): State<Layout>,
    Path((namespace, pod, container)): Path<(String, String, String)>,
) -> Result<String, (StatusCode, String)> {
    let output = File::open(layout.log(&namespace, &pod)).and_then(layout::read_end);
    output.map_err(|_| (StatusCode::BAD_REQUEST, format!("container {container:?} in pod {pod:?} is waiting to start")))
}
