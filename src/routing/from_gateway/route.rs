//! Lowers a route of the Gateway API. Its rules are put in the table's terms at once, so only its backends are left to
//! look up.

use std::sync::Arc;

use kube::ResourceExt;
use serde::Deserialize;

use super::{
    foreign_policy::ForeignPolicy,
    object::{Meta, Object, Spec},
    rules::{RuleReader, RuleSpec},
};
use crate::{
    annotations::{self, Classified, OURS},
    controller::Settings,
    resource::{Hostname, Reason, annotation},
    routing::{
        from_annotations::{Reader, RouteOptions},
        model::{API_GROUP, AccessAnnotation, Fault, Key, Kind, ObjectId, ParentRef, Reference, Route, Scope},
    },
};

pub struct GatewayRoute {
    pub meta: Meta,
    /// The `parentRefs` as written, which the status repeats.
    pub parent_refs: Vec<Reference>,
    pub route: Arc<Route>,
}

/// The fields that all kinds of route have in common.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RouteSpec {
    parent_refs: Vec<Reference>,
    hostnames: Vec<Hostname>,
    rules: Vec<RuleSpec>,
}

/// Gives a kind of route a type of its own, for its watch.
macro_rules! route_kind {
    ($spec:ident, $kind:literal, $plural:literal) => {
        #[derive(Clone, Debug, Default, Deserialize)]
        pub struct $spec {}

        impl Spec for $spec {
            const KIND: &str = $kind;
            const PLURAL: &str = $plural;
        }
    };
}

route_kind!(HttpRouteSpec, "HTTPRoute", "httproutes");
route_kind!(GrpcRouteSpec, "GRPCRoute", "grpcroutes");
route_kind!(TlsRouteSpec, "TLSRoute", "tlsroutes");
route_kind!(TcpRouteSpec, "TCPRoute", "tcproutes");
route_kind!(UdpRouteSpec, "UDPRoute", "udproutes");

impl Spec for RouteSpec {
    const KIND: &str = "route";
    const PLURAL: &str = "routes";
}

impl GatewayRoute {
    pub fn read(kind: Kind, object: Object<RouteSpec>, settings: &Settings) -> Self {
        if !Kind::SERVED_ROUTES.contains(&kind) {
            return Self::unserved(kind, object);
        }
        let key = Key::of(&object);
        let AccessAnnotation { login, exempt } = AccessAnnotation::among(object.annotations());
        let classified = Classified::new(object.annotations(), &settings.ingress_harmless_annotations);
        let restrictions = classified.foreign_restrictions();
        let closure = (!restrictions.is_empty()).then(|| annotations::unenforced(&restrictions));
        let mut without_effect = classified.without_effect();
        if object.annotations().contains_key(annotation::CONNECTOR) {
            without_effect.push(annotation::CONNECTOR);
        }
        let ignored = without_effect.iter().map(|key| format!("annotation {key}")).collect();
        let mut annotation_reader = Reader::new(object.annotations(), &classified, &key.namespace);
        let options = RouteOptions::read(annotation_reader.of(&[OURS]));
        let errors = annotation_reader.errors;

        let (meta, spec) = object.read();
        let mut route = bare_route(kind, &meta, &spec.parent_refs);
        let mut reader = RuleReader::new(&route.source, &options, ignored);
        let rules = reader.rules(spec.rules);
        let unusable_matches = reader.unusable_matches();
        let (backends, mut faults) = reader.finish();
        faults.extend(options.warning());
        // The lists are copied to shed their spare capacity, which adds up over thousands of routes.
        route = Route {
            hostnames: spec.hostnames.clone(),
            login,
            exempt,
            guard: options.has_guard().then(|| options.guard.clone().into()),
            passwords: options.passwords.clone().map(Box::new),
            header_sources: options.header_source().into_iter().collect(),
            rules: rules.as_slice().into(),
            unusable_matches,
            backends: backends.as_slice().into(),
            faults,
            ..route
        };
        for fault in errors.as_faults() {
            match fault.scope {
                Scope::Route => route = route.closed(fault),
                _ => route.faults.push(fault),
            }
        }
        if let Some(why) = closure {
            route =
                route.closed(restriction(&format!("{why}. For a login, add the annotation {}", annotation::ACCESS)));
        }
        Self { meta, parent_refs: spec.parent_refs.clone(), route: route.into() }
    }

    /// A route of a kind that no listener takes. It is kept so that its status can say so.
    fn unserved(kind: Kind, object: Object<RouteSpec>) -> Self {
        let (meta, RouteSpec { parent_refs, .. }) = object.read();
        let route = Route { is_closed: true, ..bare_route(kind, &meta, &parent_refs) };
        Self { meta, parent_refs, route: route.into() }
    }

    /// Drops everything that only the route's own controller needs.
    pub fn into_outline(mut self, controller: &str) -> Self {
        self.meta.keep_status_of(controller);
        Self { route: Arc::unwrap_or_clone(self.route).outline().into(), ..self }
    }

    /// `policy` is another controller's policy that targets the route.
    pub fn under(&self, policy: Option<&ForeignPolicy>) -> Arc<Route> {
        match policy {
            Some(policy) => self.route.closed(restriction(&policy.explanation())).into(),
            None => self.route.clone(),
        }
    }
}

/// A route with its names and its parents, and nothing to serve.
fn bare_route(kind: Kind, meta: &Meta, parent_refs: &[Reference]) -> Route {
    let parents = parent_refs.iter().enumerate().filter_map(|(index, parent)| {
        let kind = [Kind::Gateway, Kind::ListenerSet].into_iter().find(|kind| parent.is(API_GROUP, kind.as_str()))?;
        let target = Some(ObjectId::new(kind, parent.key(&meta.key)));
        Some(ParentRef { index, target, section_name: parent.section_name.clone(), port: parent.port })
    });
    let source = ObjectId::new(kind, meta.key.clone());
    Route {
        name: source.route_name(),
        source,
        generation: meta.generation,
        created_at: meta.created_at,
        parents: parents.collect::<Vec<ParentRef>>().as_slice().into(),
        ..Route::default()
    }
}

fn restriction(why: &str) -> Fault {
    Fault::new(Scope::Route, Reason::RestrictionNotSupported.as_str(), format!("the route is closed, since {why}"))
}
