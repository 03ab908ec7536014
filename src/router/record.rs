//! The facts of one request. They are counted and logged when the record is dropped, so that a request counts however
//! it ends.

use std::{sync::Arc, time::Instant};

use chrono::Utc;
use http::{Method, StatusCode, request::Parts};

use super::{
    access_log::{self, Line, Sender},
    backend::{Backend, Failure, Lease},
    budget::Reservation,
    rate_limit::InProgress,
    refusal::Refusal,
    traffic::{Ending, RouteName, Series, Traffic},
    visit::Visit,
};
use crate::{
    forward::Seen,
    wire::{self, Protocol},
};

const MAX_PATH_BYTES: usize = 256;

pub struct Record {
    traffic: Traffic,
    started: Instant,
    method: Method,
    /// `//HOST/PATH`
    place: String,
    host_bytes: usize,
    is_upgrade: bool,
    bytes: u64,
    is_cut_off: bool,
    refusal: Option<Refusal>,
    /// What went wrong with a backend.
    cause: Option<String>,
    /// None if the request is to have no line in the access log.
    pub sender: Option<Box<Sender>>,
    /// None until a route has taken the request.
    pub series: Option<Arc<Series>>,
    /// None until the request is sent to one.
    pub backend: Option<Arc<Backend>>,
    pub status: StatusCode,
    /// These three last as long as the response.
    pub reservation: Option<Reservation>,
    pub lease: Option<Lease>,
    pub in_progress: Option<InProgress>,
}

impl Record {
    /// `visit` is None for a request that names no host.
    pub fn start(traffic: &Traffic, visit: Option<&Visit>, request: &Parts, is_upgrade: bool) -> Self {
        let (host, path) = (visit.map_or("", |visit| &visit.host), request.uri.path());
        let sender = || visit.map(|visit| Sender::of(visit, &request.headers)).unwrap_or_default().into();
        Self {
            traffic: traffic.clone(),
            started: Instant::now(),
            method: request.method.clone(),
            place: ["//", host, &path[..path.floor_char_boundary(MAX_PATH_BYTES)]].concat(),
            host_bytes: host.len(),
            is_upgrade,
            bytes: 0,
            is_cut_off: false,
            refusal: None,
            cause: None,
            sender: traffic.access_log.is_some().then(sender),
            series: None,
            backend: None,
            // nginx's code for a visitor who left first. Any answer replaces it.
            status: StatusCode::from_u16(499).unwrap_or(StatusCode::BAD_REQUEST),
            reservation: None,
            lease: None,
            in_progress: None,
        }
    }

    pub fn is_answered_by_backend(&self) -> bool {
        self.lease.is_some()
    }

    pub fn see(&mut self, seen: Seen) {
        match seen {
            Ok((data, _)) => self.bytes += data.len() as u64,
            Err(_) => self.is_cut_off = true,
        }
    }

    /// `user` is called only if the request is logged.
    pub fn note_user(&mut self, user: impl FnOnce() -> Option<String>) {
        if let Some(sender) = &mut self.sender {
            sender.user = user().or(sender.user.take());
        }
    }

    /// For a request that the router answers itself. One that a limit of the pod's has refused is also counted as that.
    pub fn note_refusal(&mut self, refusal: Refusal) {
        self.refusal = Some(refusal);
        let (limit, why) = match refusal {
            Refusal::OutOfMemory => ("memory", "the route has used its share of the router's memory; raise its limit"),
            Refusal::OutOfStreams => {
                ("streams", "the pod is full: the namespace has used its share of HTTP/2's streams")
            }
            Refusal::UploadStalled => ("upload", "ended an upload that the backend does not read"),
            _ => return,
        };
        self.traffic.count_overload(limit);
        self.warn(why);
    }

    /// Logs the cause of a failure, and returns what the visitor is told.
    pub fn note_failure(&mut self, Failure { refusal, cause, .. }: Failure) -> Refusal {
        if let Some(cause) = &cause {
            self.warn(cause);
        }
        self.cause = cause;
        refusal
    }

    fn warn(&self, why: &str) {
        if let Some(series) = &self.series {
            self.traffic.warn(&series.name, why);
        }
    }

    fn line<'a>(&'a self, sender: &'a Sender, route: &'a RouteName, ending: Ending) -> Line<'a> {
        let (host, path) = self.place["//".len()..].split_at(self.host_bytes);
        let cut_off = self.is_cut_off.then_some("The response was cut off.");
        Line {
            time: Utc::now(),
            method: access_log::shortened(self.method.as_str()),
            host,
            path,
            status: ending.status,
            duration_ms: ending.took.as_micros() as f64 / 1000.0,
            bytes: ending.bytes,
            namespace: &route.namespace,
            route: &route.route,
            backend: self.backend.as_ref().map(|backend| &*backend.destination().host),
            pod: self.lease.as_ref().and_then(|lease| lease.endpoint.pod()).map(|pod| pod.address),
            error: self.cause.as_deref().or(self.refusal.map(Refusal::explanation)).or(cut_off),
            sender: sender.fields(),
        }
    }

    fn request(&self, Ending { status, took, bytes, is_error }: Ending) -> wire::Request {
        wire::Request {
            started_at_epoch_ms: (Utc::now() - took).into(),
            method: wire::Method(self.method.as_str().chars().take(wire::Method::MAX_CHARS).collect()),
            path: wire::Path::tidy(&self.place),
            status_code: wire::StatusCode(status.min(599).into()),
            duration_ms: took.into(),
            response_bytes: (status != 101).then(|| bytes.into()),
            error: is_error,
            protocol: if self.is_upgrade { Protocol::Ws } else { Protocol::Http },
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let (traffic, status) = (&self.traffic, self.status.as_u16());
        let ending = Ending {
            status,
            took: self.started.elapsed(),
            bytes: self.bytes,
            is_error: status >= 500 || self.is_cut_off,
        };
        let series = self.series.take().unwrap_or_else(|| traffic.series(&RouteName::default()));
        let service =
            self.backend.as_ref().map(|it| it.series.get_or_init(|| traffic.service_series(&it.destination().host)));
        traffic.count(&series, service.map(Box::as_ref), ending, || self.request(ending));
        if let Some((log, sender)) = traffic.access_log.as_ref().zip(self.sender.as_deref()) {
            log.write(&self.line(sender, &series.name, ending));
        }
    }
}
