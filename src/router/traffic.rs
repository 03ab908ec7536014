//! Counts requests: metrics for each route and each Service, and the latest requests for `kubectl tunnel logs`.

use std::{
    collections::HashSet,
    sync::{Arc, OnceLock, atomic::AtomicU64},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus_client::{
    encoding::EncodeLabelSet,
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::{Registry, Unit},
};

use super::{access_log::AccessLog, budget::Budget, sample::Sample};
use crate::wire::{Recent, Request};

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
struct ServiceName {
    namespace: Arc<str>,
    service: Arc<str>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct AnsweredByService {
    code: &'static str,
    #[prometheus(flatten)]
    service: ServiceName,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Limit {
    limit: &'static str,
}

/// One route's metrics. Looking them up by their labels would cost each request more than counting it does.
pub struct Series {
    pub name: RouteName,
    durations: Histogram,
    bytes: Counter,
    /// For each of the [`CLASSES`].
    requests: [OnceLock<Counter>; 5],
}

/// One Service's metrics. Every class has a series from the start, so that a canary's share of errors is 0 and not
/// absent.
pub struct ServiceSeries {
    durations: Histogram,
    requests: [Counter; 5],
}

/// How a request has ended.
#[derive(Clone, Copy)]
pub struct Ending {
    pub status: u16,
    pub took: Duration,
    pub bytes: u64,
    pub is_error: bool,
}

impl Ending {
    fn class(self) -> usize {
        usize::from(self.status.clamp(100, 599) / 100 - 1)
    }
}

#[derive(Clone)]
pub struct Traffic(Arc<Counters>);

pub struct Counters {
    requests: Family<Answered, Counter>,
    durations: Family<RouteName, Histogram, fn() -> Histogram>,
    bytes: Family<RouteName, Counter>,
    service_requests: Family<AnsweredByService, Counter>,
    service_durations: Family<ServiceName, Histogram, fn() -> Histogram>,
    routes: Gauge,
    pub refused_tables: Counter,
    pub retries: Counter,
    /// The number of namespaces whose endpoints cannot be read.
    pub unreadable: Gauge,
    overloads: Family<Limit, Counter>,
    pub access_log: Option<AccessLog>,
    recent: Mutex<(Recent, Sample)>,
    warned_at: Mutex<Option<Instant>>,
}

impl Traffic {
    pub fn new(access_log: Option<AccessLog>) -> Self {
        Self(Arc::new(Counters {
            requests: Family::default(),
            durations: Family::new_with_constructor(|| Histogram::new(SECONDS)),
            bytes: Family::default(),
            service_requests: Family::default(),
            service_durations: Family::new_with_constructor(|| Histogram::new(SECONDS)),
            access_log,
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
        all.register("backend_requests", "Requests, by Service and class of status", self.service_requests.clone());
        let durations = self.service_durations.clone();
        all.register_with_unit("backend_request_duration", "To the end of the response", Unit::Seconds, durations);
        let dropped_lines: Counter = Counter::default();
        dropped_lines.inc_by(self.access_log.as_ref().map_or(0, AccessLog::dropped_lines));
        all.register("access_log_dropped", "Lines for which the output was too slow", dropped_lines);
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
        let (totals, sample) = std::mem::take(&mut *self.recent.lock());
        Recent { samples: sample.into_requests(), ..totals }
    }

    /// `request` is called only if the request is kept for `kubectl tunnel logs`.
    pub fn count(
        &self,
        series: &Series,
        service: Option<&ServiceSeries>,
        ending: Ending,
        request: impl FnOnce() -> Request,
    ) {
        series.durations.observe(ending.took.as_secs_f64());
        series.bytes.inc_by(ending.bytes);
        let labels = || Answered { code: CLASSES[ending.class()], route: series.name.clone() };
        series.requests[ending.class()].get_or_init(|| self.requests.get_or_create_owned(&labels())).inc();
        if let Some(series) = service {
            series.durations.observe(ending.took.as_secs_f64());
            series.requests[ending.class()].inc();
        }

        let (totals, sample) = &mut *self.recent.lock();
        totals.requests += 1;
        totals.errors += u64::from(ending.is_error);
        totals.bytes += ending.bytes;
        sample.offer(&series.name.namespace, ending.is_error, request);
    }

    pub fn count_overload(&self, limit: &'static str) {
        self.overloads.get_or_create(&Limit { limit }).inc();
    }

    /// Logs a warning, unless there has just been one.
    pub fn warn(&self, route: &RouteName, why: &str) {
        let mut last = self.warned_at.lock();
        if last.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(namespace = &*route.namespace, route = &*route.route, "{why}");
        }
    }

    /// Drops the series of the Services that no route names any more.
    pub fn forget_services<'a>(&self, old: impl Iterator<Item = &'a str>, new: impl Iterator<Item = &'a str>) {
        let kept: HashSet<&str> = new.collect();
        for service in old.filter(|host| !kept.contains(host)).map(service_name) {
            self.service_durations.remove(&service);
            for code in CLASSES {
                self.service_requests.remove(&AnsweredByService { code, service: service.clone() });
            }
        }
    }

    pub fn service_series(&self, host: &str) -> Box<ServiceSeries> {
        let service = &service_name(host);
        let labels = |code: &'static str| AnsweredByService { code, service: service.clone() };
        Box::new(ServiceSeries {
            durations: self.service_durations.get_or_create_owned(service),
            requests: CLASSES.map(|code| self.service_requests.get_or_create_owned(&labels(code))),
        })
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

/// `host` is `SERVICE.NAMESPACE.svc`.
fn service_name(host: &str) -> ServiceName {
    let mut labels = host.split('.');
    let (service, namespace) = (labels.next().unwrap_or_default(), labels.next().unwrap_or_default());
    ServiceName { namespace: namespace.into(), service: service.into() }
}
