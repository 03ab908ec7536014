//! Counts requests: metrics for each route, and the latest requests for `kubectl tunnel logs`.

use std::{
    collections::HashSet,
    sync::{Arc, OnceLock, atomic::AtomicU64},
    time::{Duration, Instant},
};

use chrono::Utc;
use http::{Method, StatusCode, request::Parts};
use parking_lot::Mutex;
use prometheus_client::{
    encoding::EncodeLabelSet,
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::{Registry, Unit},
};

use super::{
    backend::{Failure, Lease},
    budget::{Budget, Reservation},
    rate_limit::InProgress,
    refusal::Refusal,
};
use crate::{
    forward::Seen,
    wire::{self, Batch, Protocol, Recent},
};

const SECONDS: [f64; 8] = [0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];
const CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];
/// A backend that is down must not fill the log.
const WARNING_INTERVAL: Duration = Duration::from_millis(200);

/// Both fields are empty for a request that no route took.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, EncodeLabelSet)]
pub struct RouteName {
    pub namespace: Arc<str>,
    pub route: Arc<str>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Answered {
    code: &'static str,
    #[prometheus(flatten)]
    route: RouteName,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Limit {
    limit: &'static str,
}

/// One route's metrics. Looking them up by their labels would cost each request more than counting it does.
pub struct Series {
    name: RouteName,
    durations: Histogram,
    bytes: Counter,
    /// For each of the [`CLASSES`].
    requests: [OnceLock<Counter>; 5],
}

#[derive(Clone)]
pub struct Traffic(Arc<Counters>);

pub struct Counters {
    requests: Family<Answered, Counter>,
    durations: Family<RouteName, Histogram, fn() -> Histogram>,
    bytes: Family<RouteName, Counter>,
    routes: Gauge,
    pub refused_tables: Counter,
    pub retries: Counter,
    /// The number of namespaces whose endpoints cannot be read.
    pub unreadable: Gauge,
    overloads: Family<Limit, Counter>,
    recent: Mutex<Recent>,
    warned_at: Mutex<Option<Instant>>,
}

impl Default for Traffic {
    fn default() -> Self {
        Self(Arc::new(Counters {
            requests: Family::default(),
            durations: Family::new_with_constructor(|| Histogram::new(SECONDS)),
            bytes: Family::default(),
            routes: Gauge::default(),
            refused_tables: Counter::default(),
            retries: Counter::default(),
            unreadable: Gauge::default(),
            overloads: Family::default(),
            recent: Mutex::default(),
            warned_at: Mutex::default(),
        }))
    }
}

impl std::ops::Deref for Traffic {
    type Target = Counters;

    fn deref(&self) -> &Counters {
        &self.0
    }
}

impl Counters {
    pub fn registry(&self, budget: &Budget) -> Registry {
        let saturation: Family<Limit, Gauge<f64, AtomicU64>> = Family::default();
        for (limit, ratio) in ["memory", "streams"].into_iter().zip(budget.saturation()) {
            saturation.get_or_create(&Limit { limit }).set(ratio);
        }
        let mut all = Registry::with_prefix("tunnel_router");
        all.register("requests", "Requests, by route and class of status", self.requests.clone());
        all.register_with_unit("request_duration", "To the end of the response", Unit::Seconds, self.durations.clone());
        all.register_with_unit("response", "In the bodies of responses", Unit::Bytes, self.bytes.clone());
        all.register("routes", "In the table that is served", self.routes.clone());
        all.register("refused_tables", "Tables that could not be read", self.refused_tables.clone());
        all.register("retries", "Tries after a request's first", self.retries.clone());
        all.register("unreadable_namespaces", "Those whose endpoints cannot be read", self.unreadable.clone());
        all.register("overloads", "Requests that a limit refused or ended", self.overloads.clone());
        all.register("saturation", "How much of a limit is taken, from 0 to 1", saturation);
        all
    }

    pub fn series(&self, name: &RouteName) -> Arc<Series> {
        Arc::new(Series {
            name: name.clone(),
            durations: self.durations.get_or_create_owned(name),
            bytes: self.bytes.get_or_create_owned(name),
            requests: Default::default(),
        })
    }

    /// The requests since the last call.
    pub fn take_recent(&self) -> Recent {
        std::mem::take(&mut self.recent.lock())
    }

    /// Drops the series of the routes that have gone.
    pub fn swapped<'a>(&self, old: impl Iterator<Item = &'a RouteName>, new: impl Iterator<Item = &'a RouteName>) {
        let kept: HashSet<&RouteName> = new.collect();
        self.routes.set(kept.len() as i64);
        for route in old.filter(|route| !kept.contains(route)) {
            self.durations.remove(route);
            self.bytes.remove(route);
            for code in CLASSES {
                self.requests.remove(&Answered { code, route: route.clone() });
            }
        }
    }
}

/// The facts of one request. They are counted when this is dropped, so that a request counts however it ends.
pub struct Record {
    traffic: Traffic,
    started: Instant,
    method: Method,
    /// `//HOST/PATH`
    place: String,
    is_upgrade: bool,
    bytes: u64,
    is_cut_off: bool,
    /// None until a route has taken the request.
    pub series: Option<Arc<Series>>,
    pub status: StatusCode,
    /// These three last as long as the response.
    pub reservation: Option<Reservation>,
    pub lease: Option<Lease>,
    pub in_progress: Option<InProgress>,
}

impl Record {
    pub fn start(traffic: &Traffic, host: &str, request: &Parts, is_upgrade: bool) -> Self {
        let path = request.uri.path();
        Self {
            traffic: traffic.clone(),
            started: Instant::now(),
            method: request.method.clone(),
            place: ["//", host, &path[..path.floor_char_boundary(256)]].concat(),
            is_upgrade,
            bytes: 0,
            is_cut_off: false,
            series: None,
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

    /// Counts and logs a refusal, if a limit of the pod's is its cause.
    pub fn note_overload(&self, refusal: Refusal) {
        let (limit, why) = match refusal {
            Refusal::OutOfMemory => ("memory", "the route has used its share of the router's memory; raise its limit"),
            Refusal::OutOfStreams => {
                ("streams", "the pod is full: the namespace has used its share of HTTP/2's streams")
            }
            Refusal::UploadStalled => ("upload", "ended an upload that the backend does not read"),
            _ => return,
        };
        self.traffic.overloads.get_or_create(&Limit { limit }).inc();
        self.warn(why);
    }

    /// Logs the cause of a failure, and returns what the visitor is told.
    pub fn note_failure(&self, Failure { refusal, cause, .. }: Failure) -> Refusal {
        if let Some(cause) = cause {
            self.warn(&cause);
        }
        refusal
    }

    fn warn(&self, why: &str) {
        let mut last = self.traffic.warned_at.lock();
        let is_due = last.is_none_or(|at| at.elapsed() > WARNING_INTERVAL);
        if let Some(Series { name, .. }) = self.series.as_deref().filter(|_| is_due) {
            *last = Some(Instant::now());
            tracing::warn!(namespace = &*name.namespace, route = &*name.route, "{why}");
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let traffic = &self.traffic;
        let took = self.started.elapsed();
        let status = self.status.as_u16().min(599);
        let series = self.series.take().unwrap_or_else(|| traffic.series(&RouteName::default()));
        series.durations.observe(took.as_secs_f64());
        series.bytes.inc_by(self.bytes);
        let class = usize::from(status / 100 - 1);
        let labels = || Answered { code: CLASSES[class], route: series.name.clone() };
        series.requests[class].get_or_init(|| traffic.requests.get_or_create_owned(&labels())).inc();

        let error = status >= 500 || self.is_cut_off;
        let mut recent = traffic.recent.lock();
        recent.requests += 1;
        recent.errors += u64::from(error);
        recent.bytes += self.bytes;
        if recent.sample.len() < Batch::MAX_REQUESTS {
            recent.sample.push(wire::Request {
                started_at_epoch_ms: (Utc::now() - took).into(),
                method: wire::Method(self.method.as_str().chars().take(wire::Method::MAX_CHARS).collect()),
                path: wire::Path::tidy(&self.place),
                status_code: wire::StatusCode(status.into()),
                duration_ms: took.into(),
                response_bytes: (status != 101).then(|| self.bytes.into()),
                error,
                protocol: if self.is_upgrade { Protocol::Ws } else { Protocol::Http },
            });
        }
    }
}
