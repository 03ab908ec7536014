//! Sits in front of an API: logs each call, and makes it go wrong if a fault says so.

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::{self, Body, Bytes},
    extract::Request,
    http::{HeaderMap, StatusCode, header},
    middleware::{self, Next},
    response::{Html, IntoResponse, Response},
};
use base64::prelude::*;
use parking_lot::Mutex;
use regex::Regex;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{
    Call, Effect, Fault, FaultId, Target,
    cloudflare::{ApiError, is_api_call},
    node::Processes,
};

const LARGEST_BODY: usize = 8 << 20;
const MOST_CALLS_LOGGED: usize = 1_000_000;
const LONGEST_HANG: Duration = Duration::from_secs(3600);

pub struct Interceptor {
    processes: Arc<Processes>,
    calls: Mutex<Vec<(Target, Call)>>,
    faults: Mutex<Faults>,
}

#[derive(Default)]
struct Faults {
    last_id: FaultId,
    armed: BTreeMap<FaultId, Armed>,
}

struct Armed {
    fault: Fault,
    path: Option<Regex>,
    skipped: u64,
    hits: u64,
}

impl Armed {
    /// Counts the call if it matches, and says whether the fault takes it.
    fn takes(&mut self, target: Target, call: &Call, body: &[u8]) -> bool {
        let fault = &self.fault;
        let matches = fault.target == target
            && fault.times.is_none_or(|times| self.hits < times)
            && (call.is_write() || !fault.writes_only)
            && fault.method.as_ref().is_none_or(|method| method.eq_ignore_ascii_case(&call.method))
            && self.path.as_ref().is_none_or(|path| path.is_match(&call.path))
            && fault.body.as_ref().is_none_or(|text| String::from_utf8_lossy(body).contains(text));
        if !matches {
            return false;
        }
        let due = self.skipped == fault.skip;
        if due {
            self.hits += 1;
        } else {
            self.skipped += 1;
        }
        due
    }
}

impl Interceptor {
    pub fn new(processes: Arc<Processes>) -> Self {
        Self { processes, calls: Mutex::default(), faults: Mutex::default() }
    }

    pub fn calls(&self, target: Target) -> Vec<Call> {
        self.calls.lock().iter().filter(|(to, _)| *to == target).map(|(_, call)| call.clone()).collect()
    }

    pub fn add(&self, fault: Fault) -> Result<FaultId, regex::Error> {
        let path = fault.path.as_deref().map(Regex::new).transpose()?;
        let mut faults = self.faults.lock();
        faults.last_id += 1;
        let id = faults.last_id;
        faults.armed.insert(id, Armed { fault, path, skipped: 0, hits: 0 });
        Ok(id)
    }

    pub fn hits(&self, id: FaultId) -> Option<u64> {
        self.faults.lock().armed.get(&id).map(|armed| armed.hits)
    }

    pub fn remove(&self, id: FaultId) -> Option<u64> {
        self.faults.lock().armed.remove(&id).map(|armed| armed.hits)
    }

    pub fn before_cloudflare(self: Arc<Self>, api: Router) -> Router {
        api.layer(middleware::from_fn(move |request: Request, next: Next| {
            let interceptor = self.clone();
            async move {
                match is_api_call(&request) {
                    true => interceptor.handle(Target::Cloudflare, request, next).await,
                    false => next.run(request).await,
                }
            }
        }))
    }

    pub async fn handle(self: Arc<Self>, target: Target, request: Request, next: Next) -> Response {
        let (head, body) = request.into_parts();
        let Ok(body) = body::to_bytes(body, LARGEST_BODY).await else {
            return StatusCode::PAYLOAD_TOO_LARGE.into_response();
        };
        let call = Call {
            method: head.method.to_string(),
            path: head.uri.path().into(),
            query: head.uri.query().unwrap_or_default().into(),
            status: 0,
            pod: calling_pod(&head.headers),
        };
        let effect = self.effect_on(target, &call, &body);
        let entry = self.log(target, call.clone());
        if effect == Some(Effect::Hang) {
            sleep(LONGEST_HANG).await;
        }
        // A task of its own, because a call that has arrived takes effect even if its caller leaves.
        let reply = tokio::spawn(async move {
            let real = next.run(Request::from_parts(head, body.into()));
            let reply = self.apply(effect, target, &call, real).await?;
            if let Some((_, call)) = self.calls.lock().get_mut(entry) {
                call.status = reply.status().as_u16();
            }
            Some(reply)
        });
        reply.await.ok().flatten().unwrap_or_else(cut_connection)
    }

    fn effect_on(&self, target: Target, call: &Call, body: &[u8]) -> Option<Effect> {
        let mut faults = self.faults.lock();
        faults.armed.values_mut().find_map(|armed| armed.takes(target, call, body).then(|| armed.fault.effect.clone()))
    }

    /// Returns the call's place in the log, which is past the end once the log is full.
    fn log(&self, target: Target, call: Call) -> usize {
        let mut calls = self.calls.lock();
        let entry = calls.len();
        if entry < MOST_CALLS_LOGGED {
            calls.push((target, call));
        }
        entry
    }

    /// The reply that the caller gets, if any.
    async fn apply(
        &self,
        effect: Option<Effect>,
        target: Target,
        call: &Call,
        real: impl Future<Output = Response>,
    ) -> Option<Response> {
        match effect {
            None => return Some(real.await),
            Some(Effect::Status { status, code, retry_after }) => {
                return Some(with_retry_after(refusal(target, status_code(status), code), retry_after));
            }
            Some(Effect::Html { status, retry_after }) => {
                let page = Html(format!("<!DOCTYPE html>\n<html><body><h1>Error {status}</h1></body></html>\n"));
                return Some(with_retry_after((status_code(status), page).into_response(), retry_after));
            }
            Some(Effect::Delay { ms }) => {
                sleep(Duration::from_millis(ms)).await;
                return Some(real.await);
            }
            Some(Effect::Hang) => {}
            Some(Effect::LoseReply) => drop(real.await),
            Some(Effect::CrashBefore) => self.processes.kill_operator(call.pod.as_deref()),
            Some(Effect::CrashAfter) => {
                real.await;
                self.processes.kill_operator(call.pod.as_deref());
            }
        }
        None
    }
}

fn status_code(status: u16) -> StatusCode {
    StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

fn refusal(target: Target, status: StatusCode, code: Option<u32>) -> Response {
    const MESSAGE: &str = "a fault injected by the sandbox";
    match target {
        Target::Cloudflare => ApiError::new(status.as_u16(), code.unwrap_or(10001), MESSAGE).into_response(),
        Target::Kubernetes => {
            let reason = status.canonical_reason().unwrap_or_default().replace(' ', "");
            let body = json!({
                "kind": "Status", "apiVersion": "v1", "status": "Failure",
                "message": MESSAGE, "reason": reason, "code": status.as_u16(),
            });
            (status, Json(body)).into_response()
        }
    }
}

fn with_retry_after(mut reply: Response, seconds: Option<u32>) -> Response {
    reply.headers_mut().extend(seconds.map(|seconds| (header::RETRY_AFTER, seconds.into())));
    reply
}

/// A body that fails at once makes the server close the connection with nothing sent.
pub fn cut_connection() -> Response {
    let failure = futures::stream::iter([Err::<Bytes, _>(io::Error::from(io::ErrorKind::ConnectionAborted))]);
    (StatusCode::BAD_GATEWAY, Body::from_stream(failure)).into_response()
}

/// `NAMESPACE/NAME`, from the claims of a service account token.
fn calling_pod(headers: &HeaderMap) -> Option<String> {
    let payload = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split('.').nth(1)?;
    let claims: Value = serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(payload).ok()?).ok()?;
    let claims = &claims["kubernetes.io"];
    Some(format!("{}/{}", claims["namespace"].as_str()?, claims["pod"]["name"].as_str()?))
}
