//! A Service whose pods are servers in this process, so that each can be made to fail.
//!
//! The Service has no selector, so the chart needs `allowSelectorlessServices`.
//!
//! | Path | A pod that is well |
//! |---|---|
//! | `/hang` | reads no body and never answers |
//! | `/endless`, `/ticks` | sends bytes for ever: as fast as it can, or a few each second |
//! | `/flaky/KEY/COUNT/HOW` | fails the fleet's first COUNT such requests: with the status HOW, or by `reset` or `hang` |
//! | any, with an upgrade | sends back what it gets; at `/deaf` it reads nothing |
//! | any other | answers `SERVICE-INDEX LENGTH`, with the length of the request's body |

use std::{
    collections::HashMap,
    convert::Infallible,
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicU16, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, bail};
use axum::body::Body;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{Request, Response, StatusCode, header::UPGRADE};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::json;
use tokio::{net::TcpListener, sync::watch, task::JoinSet, time::sleep};

use super::World;
use crate::fixed::NODE_IP;

/// Below the range from which the kernel draws, so that a pod that has closed its port can open it again.
static NEXT_PORT: AtomicU16 = AtomicU16::new(9000);
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// Kubernetes takes the pod for ready in each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    Well,
    Refuses,
    Resets,
    Hangs,
}

pub struct Fleet {
    pods: Vec<Arc<Pod>>,
    _servers: JoinSet<Result<()>>,
}

struct Pod {
    name: String,
    port: u16,
    condition: watch::Sender<Condition>,
    requests: AtomicUsize,
    /// How often the fleet has had each flaky path.
    flaky: Arc<Mutex<HashMap<String, usize>>>,
}

impl Fleet {
    pub async fn start(world: &World, service: &str, count: usize) -> Result<Self> {
        let (mut pods, mut servers, flaky) = (Vec::new(), JoinSet::new(), Arc::default());
        let spec = json!({"ports": [{"port": 80}]});
        let mut objects =
            vec![json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": service}, "spec": spec})];
        for index in 0..count {
            let pod = Arc::new(Pod {
                name: format!("{service}-{index}"),
                port: NEXT_PORT.fetch_add(1, Relaxed),
                condition: watch::Sender::new(Condition::Well),
                requests: 0.into(),
                flaky: Arc::clone(&flaky),
            });
            objects.push(json!({
                "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "addressType": "IPv4",
                "metadata": {"name": pod.name, "labels": {"kubernetes.io/service-name": service}},
                "endpoints": [{"addresses": [NODE_IP], "targetRef": {"uid": pod.name}}], "ports": [{"port": pod.port}],
            }));
            servers.spawn(pod.clone().serve());
            pods.push(pod);
        }
        world.apply(&json!({"apiVersion": "v1", "kind": "List", "items": objects}).to_string()).await?.ok()?;
        Ok(Self { pods, _servers: servers })
    }

    /// The pod's connections end.
    pub async fn set(&self, index: usize, condition: Condition) {
        self.pods[index].condition.send_replace(condition);
        tokio::task::yield_now().await;
    }

    /// How many requests the pods have had in all.
    pub fn requests(&self) -> usize {
        self.pods.iter().map(|pod| pod.requests.load(Relaxed)).sum()
    }
}

impl Pod {
    async fn serve(self: Arc<Self>) -> Result<()> {
        let mut changes = self.condition.subscribe();
        loop {
            let condition = *changes.borrow_and_update();
            tokio::select! {
                failed = self.clone().listen(condition), if condition != Condition::Refuses => failed?,
                changed = changes.changed() => changed?,
            }
        }
    }

    async fn listen(self: Arc<Self>, condition: Condition) -> Result<()> {
        let (listener, mut connections) = (TcpListener::bind((NODE_IP, self.port)).await?, JoinSet::new());
        loop {
            let ((stream, _), pod) = (listener.accept().await?, self.clone());
            let service = service_fn(move |request| pod.clone().answer(condition, request));
            connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service).with_upgrades());
        }
    }

    async fn answer(self: Arc<Self>, condition: Condition, request: Request<Incoming>) -> Result<Response<Body>> {
        self.requests.fetch_add(1, Relaxed);
        let path = request.uri().path().to_owned();
        let failure = match (condition, &path.split('/').collect::<Vec<&str>>()[..]) {
            (Condition::Resets, _) => Some("reset"),
            (Condition::Hangs, _) | (_, [_, "hang"]) => Some("hang"),
            (_, &[_, "flaky", _, count, how]) => {
                let seen = *self.flaky.lock().entry(path.clone()).and_modify(|seen| *seen += 1).or_default();
                (seen < count.parse()?).then_some(how)
            }
            _ => None,
        };
        let body = match (failure, path.as_str()) {
            (Some("reset"), _) => bail!("the connection ends here"),
            (Some("hang"), _) => pending().await,
            (Some(status), _) => return Ok(Response::builder().status(status).body(Body::empty())?),
            _ if request.headers().contains_key(UPGRADE) => return accept_upgrade(request),
            (_, "/endless") => Body::from_stream(stream::repeat(Ok::<Bytes, Infallible>(Bytes::from_static(&ZEROS)))),
            (_, "/ticks") => Body::from_stream(stream::repeat(()).then(async |()| {
                sleep(Duration::from_millis(100)).await;
                Ok::<&str, Infallible>("tick\n")
            })),
            _ => {
                let pieces = Body::new(request.into_body()).into_data_stream();
                let length = pieces.try_fold(0, async |sum, data| Ok(sum + data.len())).await?;
                format!("{} {length}", self.name).into()
            }
        };
        Ok(Response::builder().header("content-type", "text/event-stream").body(body)?)
    }
}

/// Nothing on the way looks at a WebSocket's frames, so any bytes will do.
fn accept_upgrade(request: Request<Incoming>) -> Result<Response<Body>> {
    let is_deaf = request.uri().path() == "/deaf";
    tokio::spawn(async move {
        let (mut reader, mut writer) = tokio::io::split(TokioIo::new(hyper::upgrade::on(request).await?));
        if is_deaf {
            pending::<()>().await;
        }
        tokio::io::copy(&mut reader, &mut writer).await.context("the echo broke")
    });
    let response = Response::builder().status(StatusCode::SWITCHING_PROTOCOLS).header("connection", "upgrade");
    Ok(response.header(UPGRADE, "websocket").header("sec-websocket-accept", "any").body(Body::empty())?)
}
